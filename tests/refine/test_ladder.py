from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.calibration import run_case
from benchmarks.generated.cases import FAMILIES
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem, Progress, Settings
from pymc_vbdiag.methods import Fit, Target
from pymc_vbdiag.methods.survey import locate, survey
from pymc_vbdiag.refine import ladder
from pymc_vbdiag.refine.estimate import Estimate, Evidence
from pymc_vbdiag.refine.maps.exploration import explore
from pymc_vbdiag.refine.maps.mode import choose_axes
from pymc_vbdiag.refine.maps.transport import Straightening
from pymc_vbdiag.refine.sample import Sample, estimate_moments
from pymc_vbdiag.refine.rungs.chains.runner import Record
from tests.refine.problems import funnel, log_gamma, normal, run


def test_a_normal_posterior_stops_at_the_first_rung():
    estimate = run(lambda x: (-x @ x / 8, -x / 4), 3).correction
    assert estimate.source == "psis"
    np.testing.assert_allclose(estimate.moments.sd, 2, rtol=1e-6)


@pytest.mark.parametrize("governing", [(0,), ()])
def test_a_funnel_is_opened_with_or_without_a_hint(governing):
    found = run(funnel, 9, governing=governing)
    estimate = found.correction
    assert estimate.source == "nested_laplace"
    assert estimate.reliable.all()
    assert list(found.funnels) == [0]
    np.testing.assert_allclose(estimate.moments.sd, [1, *[np.e] * 8], rtol=0.06)
    draws, ess = estimate.draw(1000, np.random.default_rng(0))
    assert np.corrcoef(draws[:, 0], np.log(np.abs(draws[:, 1:]).mean(axis=1)))[0, 1] > 0.9
    assert 300 < ess <= len(np.unique(draws[:, 0]))


def test_without_refinement_a_funnel_is_not_reliable():
    estimate = run(funnel, 9, governing=(0,), refine=False).correction
    assert estimate.source == "affine"
    assert not estimate.reliable.any()


def test_skew_shows_in_the_draws():
    estimate = run(log_gamma(1.0), 2).correction
    draws, _ = estimate.draw(1000, np.random.default_rng(0))
    assert stats.skew(draws).mean() == pytest.approx(-1.14, abs=0.25)
    np.testing.assert_allclose(draws.mean(axis=0), estimate.moments.mean, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0), estimate.moments.sd, rtol=0.08)
    np.testing.assert_allclose(estimate.moments.sd, np.pi / 6**0.5, rtol=0.04)


def test_many_skewed_parameters_need_chains():
    estimate = run(log_gamma(1.5), 60).correction
    assert estimate.source == "chains"
    assert np.isnan(estimate.khat)
    assert estimate.reliable.all()
    np.testing.assert_allclose(estimate.moments.sd, special.polygamma(1, 1.5) ** 0.5, rtol=0.1)
    errors = (estimate.moments.mean - special.digamma(1.5)) / estimate.moments.mcse_mean
    # The errors include what the check of the gradients cannot rule out.
    assert errors.std() < 1.5
    assert np.median(estimate.moments.mcse_mean / estimate.moments.sd) < 0.04


def test_a_hard_wall_turns_the_control_variates_off():
    def truncated(x):
        return (-x @ x / 2 if x[0] > -1 else -np.inf), -x

    estimate = run(truncated, 2).correction
    law = stats.truncnorm(-1, np.inf)
    np.testing.assert_allclose(estimate.moments.mean, [law.mean(), 0], atol=0.06)
    np.testing.assert_allclose(estimate.moments.sd, [law.std(), 1], rtol=0.05)
    assert estimate.draw(1000, np.random.default_rng(0))[0][:, 0].min() > -1


def test_straightened_coordinates_have_the_right_gradient_and_no_funnel():
    def two_funnels(x):
        (first, slope), (second, other) = funnel(x[:7]), funnel(x[7:])
        return first + second, np.r_[slope, other]

    rng, hints = np.random.default_rng(0), Hints(np.array([0, 7]))
    target = Target(two_funnels, grad=True, max_evals=50_000)
    problem, none = Problem(target, Fit.normal(np.zeros(14), np.ones(14)), hints), np.arange(0)
    found = survey(problem, Settings(methods=()), locate(problem, rng), rng)
    density = Straightening(explore(problem, found, none, none, rng))
    points = rng.normal(size=(50, 14))
    rises = [density(points[0] + h).value - density(points[0] - h).value for h in 1e-5 * np.eye(14)]
    np.testing.assert_allclose(density(points[0]).slope, np.array(rises) / 2e-5, atol=1e-5)
    slopes = np.array([density(point).slope for point in points])
    np.testing.assert_allclose(slopes[:, 2:], -points[:, 2:], atol=0.1)


def test_a_fit_that_no_optimiser_brings_back_is_left_for_the_origin():
    def noncentred(x):
        scale = np.exp(x[0])
        error = 2 - scale * x[1:]
        value = -(x @ x + error @ error) / 2
        return value, np.r_[scale * error @ x[1:], scale * error] - x

    near, far = (run(noncentred, 9, bounded=(0,), mean=[start, *[0] * 8]) for start in (0, 45))
    assert far.correction.reliable.all()
    np.testing.assert_allclose(far.correction.moments[:2], near.correction.moments[:2], atol=0.05)


def test_a_new_rung_needs_only_its_line(monkeypatch):
    def exact_draws(context):
        points = context.rng.standard_normal((300, 2))
        while True:
            sample = Sample.independent(points)
            evidence = Evidence(span=sample.span(), ess=len(points))
            growth = yield Estimate("exact", estimate_moments(sample)[0], sample, evidence)
            points = context.rng.standard_normal((int(growth * len(points)), 2))

    monkeypatch.setattr(ladder, "RUNGS", {"exact draws": exact_draws, **ladder.RUNGS})
    estimate = run(normal, 2).correction
    assert estimate.source == "exact"
    assert estimate.reliable.all()
    assert np.isnan(estimate.khat)


@pytest.mark.parametrize(("cost", "winner"), [(1, "last"), (50, "first")])
def test_a_dear_last_rung_hands_the_budget_back(monkeypatch, cost, winner):
    def rung(name, count, cost):
        def estimates(context):
            points, wanted = np.empty((0, 2)), count
            while True:
                context.problem.target(np.zeros((cost * wanted, 2)))
                points = np.r_[points, context.rng.standard_normal((wanted, 2))]
                sample = Sample.independent(points)
                evidence = Evidence(span=sample.span(), ess=len(points))
                moments = estimate_moments(sample)[0]
                growth = yield Estimate(name, moments, sample, evidence, allowance=1, ceiling=1)
                wanted = int((growth - 1) * len(points))

        return estimates

    rungs = {"first": rung("first", 100, 2), "last": rung("last", 100, cost)}
    monkeypatch.setattr(ladder, "RUNGS", rungs)
    estimate = run(normal, 2, max_evals=12_000).correction
    assert estimate.source == winner
    assert estimate.reliable.all()


def test_a_rungs_price_leaves_out_what_it_spent_on_setting_up():
    sampling = ladder._Run(iter(()))
    for draws in (500, 1000):
        judgement = SimpleNamespace(estimate=SimpleNamespace(draws=draws), noise=draws**-0.5)
        sampling.note(judgement, 4000 + 3 * draws)
    assert sampling.price == pytest.approx(3)


def test_a_chain_that_sticks_diverges_from_one_place():
    record = Record(None, [], Progress(divergences=1))
    record.divergent_at = [np.zeros(2), *[np.ones(2)] * 5]
    assert (record.divergences, record.divergent_places) == (7, 3)


# In the last two cases, an unchecked affine step collapses a scale, and a projection overflows.
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "seed"),
    [*zip(FAMILIES, range(len(FAMILIES)), strict=True), ("multiscale", 204), ("poisson", 200152)],
)
def test_one_case_of_each_family(family, seed):
    row = run_case(family, seed)
    assert row["right"] == row["reliable"] == row["params"]
    assert row["false_ok"] == row["false_alarm"] == 0


@pytest.mark.sweep
@pytest.mark.parametrize("max_evals", [500, 2000])
def test_small_budgets_trust_nothing_wrong(max_evals):
    cases = enumerate([*FAMILIES, *["normal"] * 4])
    rows = [run_case(family, seed, max_evals) for seed, family in cases]
    assert max(row["evals"] for row in rows) <= max_evals
    assert sum(row["false_reliable"] + row["false_ok"] for row in rows) == 0
    assert sum(row["reliable"] for row in rows) > 0


def test_skewed_effects_move_the_intercepts_correlation_with_their_scale():
    # Here the conditional modes alone put that correlation 0.04 off.
    found = run_case("sparse", 915)
    assert found["corr_off"] < 0.02
    assert found["corr_covered"] > 0.95


@pytest.mark.sweep
def test_two_scales_that_trade_off_are_each_followed_towards_zero():
    # Along whitened axes one of the two tails is lost, and that sd comes out 28% too small.
    found = run_case("factors", 2138)
    assert found["sd_off"] < 1.1
    assert found["reliable"] == found["params"]


@pytest.mark.parametrize(
    ("corr", "sd", "is_turned"), [(0.6, 0.3, False), (0.9, 0.3, True), (0.6, 0.02, True)]
)
def test_only_a_strong_correlation_turns_the_axes_of_loose_scales(corr, sd, is_turned):
    cov = sd**2 * np.array([[1, corr], [corr, 1]])
    axes = choose_axes(cov, np.ones(2), tolerated=0.25)
    np.testing.assert_allclose(axes.T @ axes, cov if is_turned else sd**2 * np.eye(2))
