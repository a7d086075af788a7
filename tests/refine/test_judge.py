"""Each of the judge's guards, on an estimate that nothing else speaks against."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem, Progress, Settings
from pymc_vbdiag.diagnosis import diagnose
from pymc_vbdiag.methods import Fit, Target
from pymc_vbdiag.methods.survey import locate, survey
from pymc_vbdiag.numerics.profile import trace_profile
from pymc_vbdiag.refine import ladder
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.estimate import Estimate, Evidence
from pymc_vbdiag.refine.judge import is_within_reach, judge
from pymc_vbdiag.refine.sample import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.probes.directions import Direction
from pymc_vbdiag.refine.probes.gradients import Chords, chord_ends
from pymc_vbdiag.refine.probes.tails import Tail
from tests.refine.problems import beside, funnel, log_gamma, normal, run

POINTS = np.random.default_rng(0).standard_normal((4000, 3))
HELD = np.array([0])


@pytest.fixture
def context():
    rng, settings = np.random.default_rng(0), Settings(methods=())
    problem = Problem(Target(normal, grad=True, max_evals=9000), Fit.normal([0, 0, 0], [1, 1, 1]))
    return Context(problem, settings, survey(problem, settings, locate(problem, rng), rng), rng)


def estimate(points=POINTS, weights=None, controls=None, **evidence):
    weights = np.ones(len(points)) if weights is None else weights
    sample = Sample(points, weights / weights.sum(), np.arange(len(points)), controls)
    plain, assisted = estimate_moments(sample)
    return Estimate("planted", plain, sample, Evidence(sample.span(), **evidence), assisted)


def tail(logp, **options):
    return Tail(0, 0.0, 1.0, trace_profile(logp), **options)


def wide_tail(t):
    return np.logaddexp(-(t**2) / 2, -6 - (t / 10) ** 2 / 2)


ONE_LARGE = np.r_[30.0, np.ones(3999)]


@pytest.mark.parametrize(
    ("passes", "fails", "doubt"),
    [
        ({"efficiency": 0.6}, {"efficiency": 0.4}, "too uneven"),
        ({"efficiency": 0.4, "held": HELD}, {"efficiency": 0.1, "held": HELD}, "too uneven"),
        ({"khat": 0.9}, {"khat": 0.9, "weights": ONE_LARGE}, "too heavy a tail"),
        (
            {"khat": 0.65, "weights": ONE_LARGE},
            {"khat": 0.65, "weights": ONE_LARGE[:300], "points": POINTS[:300]},
            "too heavy a tail",
        ),
        ({"lost": 0.01}, {"lost": 0.03}, "could not be fitted"),
        ({"divergent": 0.001}, {"divergent": 0.01}, "diverged"),
        ({"rhat": np.array([1, 1.02, 1])}, {"rhat": np.array([1, 1.08, 1])}, "disagree"),
        ({}, {"rhat": np.array([1, np.nan, 1])}, "disagree"),
        ({}, {"points": POINTS[:50]}, "budget"),
    ],
)
def test_a_rungs_own_evidence(context, passes, fails, doubt):
    assert judge(estimate(**passes), context).reliable.all()
    assert doubt in judge(estimate(**fails), context).doubt


def test_a_blind_spot_needs_a_closed_marginal(context):
    for witness in (
        tail(lambda t: np.where(t < -1, np.nan, -(t**2) / 2)),
        tail(lambda t: -(t**2) / 2, is_marginal=False),
    ):
        context.tails = [witness]
        assert "followed into their tails" in judge(estimate(blind=HELD), context).doubt
    context.tails = [tail(lambda t: -(t**2) / 2)]
    assert judge(estimate(blind=HELD), context).reliable.all()


def test_mass_beyond_the_draws_is_part_of_the_error_without_a_cap(context):
    context.tails = [witness := tail(wide_tail, is_marginal=False)]
    found = judge(estimate(), context)
    assert list(found.contradicted) == [0]
    assert not found.reliable.any()
    assert found.moments.mcse_sd[0] > witness.sd - 1


def test_a_slight_miss_costs_only_that_parameter_and_its_dependants(context):
    context.tails = [tail(lambda t: wide_tail(t) - 2.9 * (np.abs(t) > 3), is_marginal=False)]
    tied = POINTS @ [[1, 0.99, 0], [0, 0.14, 0], [0, 0, 1]]
    assert list(judge(estimate(tied), context).reliable) == [False, False, True]


@pytest.mark.parametrize(
    "logp", [lambda t: -((t / 1.12) ** 2) / 2, lambda t: -((t - 0.2) ** 2) / 2]
)
def test_a_marginal_contradicts_only_beyond_its_own_error(context, logp):
    context.tails = [tail(logp, error=0.015)]
    assert list(judge(estimate(), context).contradicted) == [0]
    assert judge(estimate(held=HELD), context).reliable.all()
    context.tails = [tail(logp, error=0.1)]
    assert judge(estimate(), context).reliable.all()


def test_a_marginal_that_missed_mass_has_no_say_on_the_mean_of_weighted_draws(context):
    context.tails = [tail(lambda t: -(((t - 0.3) / 0.6) ** 2) / 2, error=0.015)]
    assert judge(estimate(), context).reliable.all()
    assert list(judge(estimate(rhat=np.ones(3)), context).contradicted) == [0]


def test_remote_mass_in_any_direction_counts_against_all_that_move_along_it(context):
    gaussian, profile = Gaussian(np.zeros(3), np.eye(3)), trace_profile(wide_tail)
    context.directions = [Direction(gaussian, np.array([0.6, 0.8, 0.0]), profile)]
    found = judge(estimate(), context)
    assert list(found.contradicted) == [1]
    assert list(found.moments.noise > 0.2) == [True, True, False]


def test_a_marginal_with_a_large_error_counts_only_if_it_is_far_wider(context):
    context.tails = [tail(wide_tail, error=0.2)]
    assert judge(estimate(), context).reliable.all()
    context.tails = [tail(lambda t: -((t / 4) ** 2) / 2, error=0.2)]
    assert list(judge(estimate(), context).contradicted) == [0]


def test_an_earlier_rung_that_saw_more_is_remembered(context):
    wider = judge(estimate(POINTS * [1.4, 1, 1]), context)
    context.judgements = [wider]
    narrower = judge(estimate(), context)
    assert list(narrower.reliable) == [False, True, True]
    context.judgements = [wider, narrower]
    assert ladder.best_judgement(context).estimate is wider.estimate


def test_a_later_rung_can_refute_an_earlier_one(context):
    context.judgements = [judge(estimate(), context)]
    context.judgements.append(judge(estimate(POINTS[:1500] * [1.5, 1, 1]), context))
    assert ladder.best_judgement(context).moments.sd[0] > 1.4


def test_what_is_cut_off_counts_but_asks_for_no_more_draws(context):
    found = judge(estimate(cut_off=np.array([0, 0.3, 0])), context)
    assert list(found.reliable) == [True, False, True]
    assert found.noise < 0.02


def test_divergences_count_against_a_parameter_in_whose_tail_they_gather(context):
    scattered = judge(estimate(divergent=0.001, divergent_at=POINTS[:4]), context)
    assert scattered.reliable.all()
    gathered = judge(estimate(divergent=0.001, divergent_at=POINTS[:4] - [0, 3, 0]), context)
    assert list(gathered.reliable) == [True, False, True]


def test_chains_that_disagree_on_one_effect_still_vouch_for_the_rest():
    problem = Problem(Target(normal, grad=True, max_evals=9000), Fit.normal([0] * 8, [1] * 8))
    rng, settings = np.random.default_rng(0), Settings(methods=())
    context = Context(problem, settings, survey(problem, settings, locate(problem, rng), rng), rng)
    points, rhat = rng.standard_normal((4000, 8)), np.r_[1.06, np.ones(7)]
    assert list(judge(estimate(points, rhat=rhat), context).reliable) == [False, *[True] * 7]
    assert "disagree" in judge(estimate(points, rhat=rhat, held=HELD), context).doubt


def test_a_quadratures_error_counts(context):
    errors = np.array([[0, 0.1, 0], [0, 0, 0.05]])
    assert list(judge(estimate(quadrature=errors), context).reliable) == [True, False, False]


@pytest.mark.parametrize(
    ("evidence", "enough"),
    [
        ({"rhat": np.array([1.5, 1.5, 1.5])}, 100),
        ({"points": POINTS[:10]}, 30),
        ({"divergent": 0.05, "held": HELD}, None),
    ],
)
def test_what_more_draws_cannot_mend_is_out_of_reach(context, evidence, enough):
    found = judge(estimate(**evidence), context)
    assert not is_within_reach(found, 2)
    assert is_within_reach(found, enough or 1000) == bool(enough)


def test_chains_do_not_vouch_for_a_high_kurtosis(context):
    points = np.random.default_rng(1).standard_normal((100_000, 3))
    points[::100, 0] *= 8
    assert judge(estimate(points), context).reliable.all()
    assert list(judge(estimate(points, rhat=np.ones(3)), context).reliable) == [False, True, True]


def test_a_sample_that_breaks_steins_identity_has_missed_a_region(context):
    half = np.abs(POINTS[:, :1]) * [1, 0, 0] + POINTS * [0, 1, 1]
    found = estimate(half, controls=Controls(-half, 1 - half**2, np.zeros(3)))
    target = context.problem.target
    found = judge(
        replace(found, chords=Chords(target, half, chord_ends(half, *target(half[:600])), 100)),
        context,
    )
    assert found.moments.mean[0] == pytest.approx(np.sqrt(2 / np.pi), abs=0.05)
    assert list(found.reliable) == [False, True, True]


class Independent:
    """A kernel that draws standard normals: exact for a whitened normal."""

    def __init__(self, evaluate, dim, depth, rng):
        self.evaluate, self.rng, self.dim, self.steps, self.size = evaluate, rng, dim, 0, 1.0

    def step(self, position):
        self.steps += 1
        return self.rng.standard_normal(self.dim), False

    def tune(self):
        pass

    def fix_step(self, factor):
        self.size *= factor

    def lengthen(self, doublings):
        pass


class Diverging(Independent):
    def step(self, position):
        return super().step(position)[0], self.steps % 100 == 0


class Hasty(Independent):
    def step(self, position):
        return super().step(position)[0], self.size > 0.5 and self.steps % 10 == 0


class Lopsided(Independent):
    """One chain in four is wider, which only the folded R-hat sees."""

    def step(self, position):
        is_wide = self.steps // 8 % 4 == 0
        return super().step(position)[0] * (3 if is_wide else 1), False


@pytest.mark.parametrize(
    ("kernel", "doubt"),
    [
        (Independent, ""),
        (Hasty, ""),
        (Diverging, "its chains diverged"),
        (Lopsided, "its chains disagree"),
    ],
)
def test_chains_report_their_evidence(monkeypatch, kernel, doubt):
    monkeypatch.setattr(ladder, "RUNGS", {"chains": ladder.RUNGS["chains"]})
    assert run(normal, 6, kernel=kernel, max_evals=6000).correction.doubt == doubt


def test_resumed_chains_keep_their_draws_and_skip_the_lower_rungs():
    past = POINTS[:2000].reshape(4, -1, 3)
    fit, progress = Fit.normal([0, 0, 0], [1, 1, 1]), Progress(chains=np.array([past, -past]))
    problem = Problem(
        Target(normal, grad=True, max_evals=9000), fit, kernel=Independent, progress=progress
    )
    found = diagnose(problem, Settings(methods=()), np.random.default_rng(1))
    assert found.correction.source == "chains"
    assert found.progress.chains.shape[2] > past.shape[1]
    np.testing.assert_array_equal(found.progress.chains[0, :, : past.shape[1]], past)


class Stuck(Independent):
    """Each step costs ten evaluations, and the chains never meet."""

    def step(self, position):
        for _ in range(10):
            self.evaluate(moved := position + 1e-3 * super().step(position)[0])
        return moved, False


def test_a_hopeless_check_ends_early_and_names_the_reason(monkeypatch):
    monkeypatch.setattr(ladder, "RUNGS", {"chains": ladder.RUNGS["chains"]})
    found = run(normal, 6, kernel=Stuck, methods=(), max_evals=200_000)
    assert found.evals < 40_000
    assert found.correction.doubt == "its chains disagree"
    assert not found.out_of_budget


def test_more_funnels_than_can_be_held_are_not_reliable():
    def funnels(x):
        parts = [funnel(part) for part in x.reshape(10, 4)]
        return sum(value for value, _ in parts), np.concatenate([slope for _, slope in parts])

    found = run(funnels, 40, governing=range(0, 40, 4), kernel=Independent, methods=()).correction
    assert "followed into their tails" in found.doubt


def test_the_nested_rung_reports_conditionals_that_it_could_not_fit(monkeypatch):
    def with_a_hole(x):
        value, gradient = beside(log_gamma(2.0), 1)(x)
        return (np.nan if 0.4 < x[0] < 0.55 and abs(x[1]) < 0.5 else value), gradient

    monkeypatch.setattr(ladder, "RUNGS", {"nested": ladder.RUNGS["nested Laplace"]})
    found = run(with_a_hole, 3, bounded=(0,), max_evals=9000).correction
    assert "could not be fitted" in found.doubt


def test_a_variance_that_the_remotest_mass_owns_is_not_reliable():
    def deep_funnel(x):
        value, gradient = funnel(x)
        return value + x[0] ** 2 * 3 / 8, gradient + np.eye(len(x))[0] * x[0] * 3 / 4

    found = run(deep_funnel, 5, governing=(0,), kernel=None).correction
    assert list(found.reliable) == [True, False, False, False, False]
