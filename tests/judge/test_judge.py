"""Each of the judge's guards, on an estimate that nothing else speaks against."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.engine.correction import Correction
from pymc_vbdiag.engine.stopping import wanted_growth
from pymc_vbdiag.judge.assessment import assess
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import judge
from pymc_vbdiag.judge.verdicts import is_shown_by
from pymc_vbdiag.methods import Target
from pymc_vbdiag.numerics.profile import trace_profile
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.probes.tails import Reached, Tail
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.weighted import Sample
from pymc_vbdiag.samplers.chains.sampler import ChainSampler
from pymc_vbdiag.samplers.importance import ImportanceSampler
from tests.problems import normal, with_quantities

POINTS = np.random.default_rng(0).standard_normal((4000, 3))
FIRST = np.array([0])
ONE_LARGE = np.r_[30.0, np.ones(3999)]
NESTED = {"min_efficiency": 0.1}


def judged(
    points=POINTS,
    weights=None,
    *,
    chains=0,
    tails=(),
    reached=None,
    governing=(),
    quantities=None,
    **evidence,
):
    dim, weights = points.shape[1], np.ones(len(points)) if weights is None else weights
    hints = Hints(np.array(governing, dtype=int))
    problem = Problem(Target(normal, grad=True), dim, hints)
    hyper = evidence.get("hyper", [])
    untraced = np.setdiff1d(governing if chains else np.arange(dim), hyper).astype(int)
    evidence = {"min_efficiency": 0.5, "untraced": untraced} | evidence
    drawn = Drawn(
        "psis",
        Sample(points, weights / weights.sum(), chains=chains),
        lambda _: (None, None),
        **evidence,
    )
    findings = Findings(np.zeros(dim, dtype=bool), tails, reached=reached)
    with np.errstate(all="ignore"):
        return judge(with_quantities(problem, quantities), drawn, findings)


def reliable(*points, **options):
    found = judged(*points, **options)
    return list(found.params.is_precise & (not found.doubts))


def growth(found, capacity, spare=2):
    """Ask the kind of sampler that would have made a sample, with room for so many more."""
    kind = ChainSampler if found.drawn.sample.chains else ImportanceSampler
    sampler = SimpleNamespace(
        capacity=capacity, fewest_draws=kind.fewest_draws, _problem=found.problem
    )
    sampler.may_pass = partial(kind.may_pass, sampler)
    return wanted_growth(found, Settings(), sampler, spare)


def tail(logp, **options):
    return Tail(0, 0.0, 1.0, trace_profile(logp), **options)


def wide_tail(t):
    return np.logaddexp(-(t**2) / 2, -6 - (t / 10) ** 2 / 2)


def with_first_at(value):
    return np.vstack([[value, 0.0, 0.0], POINTS[1:]])


def with_one_chain_apart(shift, scale=1.0, points=POINTS):
    points = points.copy()
    points[:1000] = points[:1000] * scale + shift
    return points


@pytest.mark.parametrize(
    ("passes", "fails", "doubt"),
    [
        ({"efficiency": 0.6}, {"efficiency": 0.4}, Doubt.UNEVEN),
        ({"efficiency": 0.4, **NESTED}, {"efficiency": 0.08, **NESTED}, Doubt.UNEVEN),
        ({"khat": 0.9}, {"khat": 0.9, "weights": ONE_LARGE}, Doubt.HEAVY),
        (
            {"khat": 0.65, "weights": ONE_LARGE},
            {"khat": 0.65, "weights": ONE_LARGE[:300], "points": POINTS[:300]},
            Doubt.HEAVY,
        ),
        (
            {"weights": ONE_LARGE, "points": with_first_at(1.0), "hyper": FIRST, **NESTED},
            {"weights": ONE_LARGE, "points": with_first_at(3.5), "hyper": FIRST, **NESTED},
            Doubt.HEAVY,
        ),
        ({"lost": 0.01}, {"lost": 0.03}, Doubt.LOST),
        ({"divergent": 0.001}, {"divergent": 0.01}, Doubt.DIVERGED),
        ({"chains": 4}, {"chains": 4, "points": with_one_chain_apart(1.0)}, Doubt.UNMIXED),
        # Only the folded R-hat sees a chain that is wider.
        ({"chains": 4}, {"chains": 4, "points": with_one_chain_apart(0.0, 3.0)}, Doubt.UNMIXED),
        ({}, {"points": POINTS[:50]}, Doubt.FEW_DRAWS),
    ],
)
def test_a_samples_own_evidence(passes, fails, doubt):
    assert all(reliable(**passes))
    assert doubt in judged(**fails).doubts


def test_the_returned_draws_show_the_variance_of_rare_events():
    points = np.random.default_rng(1).standard_normal((60_000, 20))
    found = judged(points, quantities={"rare": lambda x: 1.0 * (x > 2.4)})
    moments = found.variables["rare"].moments
    drawn = Correction.of(found, 1000, np.random.default_rng(0)).draws
    # Counting eight events by chance would leave a log sd an error of 0.18.
    assert np.log((drawn > 2.4).std(axis=0) / moments.sd).std() < 0.1


@pytest.mark.parametrize(("place", "is_reliable"), [(-2.5, True), (-7.0, False)])
def test_chains_must_reach_the_mass_that_weights_have_found(place, is_reliable):
    reached = Reached(FIRST, np.array([[0.0], [place]]), np.array([0.997, 0.003]))
    assert reliable(chains=4, reached=reached) == [is_reliable, True, True]


@pytest.mark.parametrize(
    ("count", "place", "missed"), [(1, -7.3, 0.0), (1, -9.0, 0.81), (10, -7.3, 0.5329)]
)
def test_one_heavy_draw_just_beyond_the_chains_does_not_contradict_them(count, place, missed):
    # A hundredth of the mass lies on one draw of a thousand, or on ten.
    values = np.r_[np.full(count, place), np.zeros(1000 - count)][:, None]
    weights = np.r_[np.full(count, 0.01 / count), np.full(1000 - count, 0.99 / (1000 - count))]
    found = Reached(FIRST, values, weights).missed(np.zeros(1), np.ones(1), np.array([[-7], [3]]))
    assert found == pytest.approx([missed])


def test_chains_in_doubt_go_on_for_a_quantity_although_no_parameter_can_settle():
    found = judged(chains=4, divergent=0.01, quantities={"size": lambda x: (x**2).sum(axis=1)})
    found = replace(found, params=found.params.unidentified(np.ones(3, dtype=bool)))
    assert growth(found, 10, spare=1) > 1


def test_rhat_counts_from_the_usual_threshold_and_only_against_its_own_element():
    points = with_one_chain_apart([0.45, 0.1, 0])
    assert 1.01 < judged(points, chains=4).params.rhat[0] < 1.03
    assert reliable(points, chains=4) == [False, True, True]


def test_chains_that_disagree_on_one_effect_vouch_for_the_rest_unless_it_is_a_scale():
    points = with_one_chain_apart(
        np.eye(8)[0], points=np.random.default_rng(0).normal(size=(4000, 8))
    )
    assert reliable(points, chains=4) == [False, *[True] * 7]
    assert Doubt.UNMIXED in judged(points, chains=4, governing=FIRST).doubts


def test_a_blind_spot_needs_a_closed_marginal():
    for line in (
        tail(lambda t: np.where(t < -1, np.nan, -(t**2) / 2)),
        tail(lambda t: -(t**2) / 2, is_marginal=False),
    ):
        assert Doubt.BLIND in judged(blind=FIRST, tails=[line]).doubts
    assert all(reliable(blind=FIRST, tails=[tail(lambda t: -(t**2) / 2)]))


@pytest.mark.parametrize("chains", [0, 4])
def test_mass_beyond_the_draws_is_part_of_the_error_without_a_cap(chains):
    found = judged(chains=chains, tails=[line := tail(wide_tail, is_marginal=False)])
    assert list(found.contradicted) == [0]
    assert Doubt.CONTRADICTED in found.doubts
    assert found.params.moments.mcse_sd[0] > line.sd - 1


def test_a_slight_miss_costs_only_that_parameter_and_what_moves_with_it():
    tails = [tail(lambda t: wide_tail(t) - 2.9 * (np.abs(t) > 3), is_marginal=False)]
    tied = POINTS @ [[1, 0.99, 0], [0, 0.14, 0], [0, 0, 1]]
    assert reliable(tied, tails=tails) == [False, False, True]
    found = judged(tails=tails, quantities={"twice": lambda x: 2 * x})
    assert list(found.variables["twice"].is_precise) == [False, True, True]


@pytest.mark.parametrize(
    "logp", [lambda t: -((t / 1.12) ** 2) / 2, lambda t: -((t - 0.2) ** 2) / 2]
)
def test_a_marginal_contradicts_only_what_could_be_wrong_without_a_sign(logp):
    tails = [tail(logp, error=0.015)]
    assert list(judged(tails=tails).contradicted) == [0]
    assert list(judged(tails=tails, chains=4, governing=FIRST).contradicted) == [0]
    assert all(reliable(tails=tails, hyper=FIRST))
    assert all(reliable(tails=tails, chains=4))
    assert all(reliable(tails=[tail(logp, error=0.1)]))


def test_a_marginal_that_missed_mass_has_no_say_on_the_mean():
    assert all(reliable(tails=[tail(lambda t: -(((t - 0.3) / 0.6) ** 2) / 2, error=0.015)]))


def test_a_marginal_with_a_large_error_counts_only_if_it_is_far_wider():
    assert all(reliable(tails=[tail(wide_tail, error=0.2)]))
    assert list(judged(tails=[tail(lambda t: -((t / 4) ** 2) / 2, error=0.2)]).contradicted) == [0]


def test_divergences_count_against_a_parameter_in_whose_tail_they_gather():
    assert all(reliable(divergent=0.002, divergent_at=POINTS[:8]))
    assert reliable(divergent=0.002, divergent_at=POINTS[:8] - [0, 3, 0]) == [True, False, True]


def test_a_few_divergences_at_a_funnel_that_the_map_has_not_opened_are_enough():
    options = {"divergent": 0.0005, "divergent_at": POINTS[:8] - [2.2, 0, 0], "blind": FIRST}
    options["tails"] = [tail(lambda t: -(t**2) / 2)]
    assert reliable(**options) == [False, True, True]
    assert all(reliable(**options, hyper=FIRST))


def test_a_variance_that_does_not_exist_is_never_precise():
    # Each column is an independent repetition.
    points = np.random.default_rng(0).standard_t([2] * 300 + [8] * 100, size=(20_000, 400))
    is_precise = judged(points).params.is_precise
    assert not is_precise[:300].any()
    assert is_precise[300:].all()


def test_returned_draws_that_lack_the_rare_values_do_not_show_the_sd():
    points = POINTS.copy()
    points[2000::100, 0] *= 12
    assert list(is_shown_by(points[:1000], judged(points).params.moments)) == [False, True, True]


@pytest.mark.parametrize(
    ("options", "enough"),
    [({"points": with_one_chain_apart(3.0), "chains": 4}, 100), ({"lost": 0.05}, None)],
)
def test_what_more_draws_cannot_mend_is_not_pursued(options, enough):
    found = judged(**options)
    assert growth(found, 2) == 0
    assert (growth(found, enough or 1000) > 1) == bool(enough)


def test_a_burst_of_divergences_is_pursued_if_the_budget_can_outnumber_it():
    found = judged(chains=4, divergent=0.015, divergent_at=POINTS[:60] / 10 + 4)
    assert Doubt.DIVERGED in found.doubts
    assert growth(found, 2) == 0
    assert growth(found, 7) > 1


@pytest.mark.parametrize(
    ("chains", "periods", "is_long"),
    [
        (4, [60, 150], True),
        (4, [60, 60], False),
        (0, [60, 150], False),
        # Beyond what NUTS would settle, but only if such elements are few.
        (4, [25, 150, *[4] * 200], True),
        (4, [25, 150, *[4] * 20], False),
        (4, [12, 150, *[4] * 200], False),
    ],
)
def test_chains_wait_less_for_a_variable_that_stays_open_anyway(chains, periods, is_long):
    # A value that is not zero in one draw of n has a kurtosis of about n.
    rare = np.column_stack([2.0 * (np.arange(6000) % period == 0) for period in periods])
    values = np.random.default_rng(0).permuted(rare, axis=0)
    assert assess(Sample.unweighted(values, chains), values).has_long_tails[0] == is_long
