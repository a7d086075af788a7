import numpy as np
import pytest
from scipy import special, stats

from benchmarks.densities import run_case
from benchmarks.generated.cases import FAMILIES
from pymc_vbdiag.judge.doubts import Doubt
from tests.problems import assert_honest, funnel, log_gamma, normal, run


def test_a_normal_posterior_needs_only_the_gaussians_weights():
    estimate = run(lambda x: (-x @ x / 8, -x / 4), 3).correction
    assert estimate.drawn.source == "psis"
    np.testing.assert_allclose(estimate.moments.sd, 2, rtol=1e-6)


@pytest.mark.parametrize("governing", [(0,), ()])
def test_a_funnel_is_opened_with_or_without_a_hint(governing):
    found = run(funnel, 9, governing=governing)
    estimate = found.correction
    assert estimate.drawn.source == "nested_laplace"
    assert estimate.reliable.all()
    assert list(found.funnels) == [0]
    np.testing.assert_allclose(estimate.moments.sd, [1, *[np.e] * 8], rtol=0.06)
    draws, ess = estimate.draws, estimate.draws_ess
    assert np.corrcoef(draws[:, 0], np.log(np.abs(draws[:, 1:]).mean(axis=1)))[0, 1] > 0.9
    assert 300 < ess <= len(draws)
    assert len(np.unique(draws[:, 0])) > 300


def test_without_refinement_a_funnel_is_not_reliable():
    estimate = run(funnel, 9, governing=(0,), refine=False).correction
    assert estimate.drawn.source == "affine"
    assert not estimate.reliable.any()


def test_skew_shows_in_the_draws():
    estimate = run(log_gamma(1.0), 2).correction
    draws = estimate.draws
    assert stats.skew(draws).mean() == pytest.approx(-1.14, abs=0.25)
    np.testing.assert_allclose(draws.mean(axis=0), estimate.moments.mean, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0), estimate.moments.sd, rtol=0.08)
    np.testing.assert_allclose(estimate.moments.sd, np.pi / 6**0.5, rtol=0.04)


def test_many_skewed_parameters_need_chains():
    estimate = run(log_gamma(1.5), 60).correction
    assert estimate.drawn.source == "chains"
    assert np.isnan(estimate.drawn.khat)
    assert estimate.reliable.all()
    np.testing.assert_allclose(estimate.moments.sd, special.polygamma(1, 1.5) ** 0.5, rtol=0.1)
    errors = (estimate.moments.mean - special.digamma(1.5)) / estimate.moments.mcse_mean
    assert 0.6 < errors.std() < 1.4
    assert np.median(estimate.moments.mcse_mean / estimate.moments.sd) < 0.04


def test_a_hard_wall_is_respected():
    def truncated(x):
        return (-x @ x / 2 if x[0] > -1 else -np.inf), -x

    estimate = run(truncated, 2).correction
    law = stats.truncnorm(-1, np.inf)
    np.testing.assert_allclose(estimate.moments.mean, [law.mean(), 0], atol=0.06)
    np.testing.assert_allclose(estimate.moments.sd, [law.std(), 1], rtol=0.05)
    assert estimate.draws[:, 0].min() > -1


def test_a_fit_that_no_optimiser_brings_back_is_left_for_the_origin():
    def noncentred(x):
        scale = np.exp(x[0])
        error = 2 - scale * x[1:]
        value = -(x @ x + error @ error) / 2
        return value, np.r_[scale * error @ x[1:], scale * error] - x

    near, far = (run(noncentred, 9, bounded=(0,), mean=[start, *[0] * 8]) for start in (0, 45))
    assert far.correction.reliable.all()
    np.testing.assert_allclose(far.correction.moments[:2], near.correction.moments[:2], atol=0.05)


def test_every_returned_draw_is_a_point_that_the_density_was_asked_about():
    for density, dim, governing in ((normal, 4, ()), (funnel, 9, (0,)), (log_gamma(1.5), 60, ())):
        seen = set()

        def recorded(x, density=density, seen=seen):
            seen.add(x.tobytes())
            return density(x)

        draws = run(recorded, dim, governing=governing, methods=()).correction.draws
        assert all(draw.tobytes() in seen for draw in draws)


def test_a_threshold_is_pursued_until_it_is_settled_too():
    chance = 0.02
    above = {"above": lambda x: x[:, :1] > -special.ndtri(chance)}
    plain, found = (run(normal, 3, quantities=own, methods=()) for own in (None, above))
    verdict = found.correction.variables["above"].verdict
    assert verdict.reliable.all()
    assert verdict.moments.mean[0] == pytest.approx(chance, rel=0.2)
    assert found.effort.evals > plain.effort.evals + 2000


def test_a_rare_event_is_no_constant_and_a_constant_is_not_in_doubt():
    quantities = {
        "rare": lambda x: np.c_[50 * (x[:, 0] > 6), x[:, 0] > 6],
        "one": lambda x: np.sin(x[:, :1]) ** 2 + np.cos(x[:, :1]) ** 2,
    }
    found = run(normal, 3, quantities=quantities, methods=()).correction.variables
    rare, one = (found[name].verdict for name in quantities)
    # A loss is not settled by an event that was never seen, but its probability is.
    assert rare.reliable.tolist() == [False, True]
    assert (rare.moments.mcse_mean > np.array([50, 1]) * special.ndtr(-6)).all()
    assert one.reliable[0]
    assert one.moments.sd[0] == one.moments.mcse_sd[0] == 0


def test_a_quantity_without_a_variance_is_given_up_early():
    found = run(
        normal, 3, quantities={"ratio": lambda x: x[:, :1] / (x[:, 1:2] - 1)}, max_evals=500_000
    )
    assert not found.correction.variables["ratio"].verdict.reliable[0]
    assert found.correction.reliable.all()
    assert found.effort.evals < 30_000


def test_a_variance_that_the_remotest_mass_owns_is_right_or_not_reliable():
    def deep_funnel(x):
        value, gradient = funnel(x)
        return value + x[0] ** 2 * 3 / 8, gradient + np.eye(len(x))[0] * x[0] * 3 / 4

    found = run(deep_funnel, 5, governing=(0,)).correction
    assert_honest(found, 0, 0.0, 2.0)
    assert not (found.reliable[1:] & (np.abs(np.log(found.moments.sd[1:]) - 4) > np.log(1.2))).any()


@pytest.mark.exhaustive
def test_more_funnels_than_the_map_can_open_are_not_reliable():
    def funnels(x):
        parts = [funnel(part) for part in x.reshape(10, 4)]
        return sum(value for value, _ in parts), np.concatenate([slope for _, slope in parts])

    found = run(funnels, 40, governing=range(0, 40, 4), methods=(), max_evals=25_000).correction
    assert Doubt.BLIND in found.doubts


def test_a_governing_parameter_without_a_funnel_needs_no_marginal():
    found = run(log_gamma(3.0), 60, governing=range(20), methods=()).correction
    assert found.drawn.source == "chains"
    assert found.reliable.all()


# In the last two cases, an unchecked affine step collapses a scale, and a projection overflows.
@pytest.mark.parametrize(
    ("family", "seed"),
    [*zip(FAMILIES, range(len(FAMILIES)), strict=True), ("multiscale", 204), ("poisson", 200152)],
)
def test_one_case_of_each_family(family, seed):
    row = run_case(family, seed)
    assert row["right"] == row["reliable"] == row["params"]
    assert row["false_ok"] == row["false_alarm"] == 0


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


@pytest.mark.exhaustive
def test_two_scales_that_trade_off_are_each_followed_towards_zero():
    # Along whitened axes one of the two tails is lost, and that sd comes out 28% too small.
    found = run_case("factors", 2138)
    assert found["sd_off"] < 1.1
    assert found["reliable"] == found["params"]
