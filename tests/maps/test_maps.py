import numpy as np
import pytest
from scipy import special, stats

from benchmarks.generated.posterior import term_target
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.maps.mode import choose_axes, find_mode
from pymc_vbdiag.maps.tracing import build_hierarchy
from pymc_vbdiag.methods import Target
from pymc_vbdiag.methods.centre import locate
from pymc_vbdiag.methods.survey import survey
from pymc_vbdiag.numerics.profile import trace_profile
from pymc_vbdiag.samplers.chains.pullback import Pullback
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.importance import ImportanceSampler
from tests.problems import beside, funnel, log_gamma, standard


def hierarchy_of(density, dim, hints):
    rng, target = np.random.default_rng(0), Target(density, grad=True, max_evals=50_000)
    problem = Problem(target, dim, hints)
    found = survey(problem, Settings(methods=()), locate(problem, standard(dim), rng), rng)
    return problem, build_hierarchy(problem, found, rng), rng


def test_straightened_coordinates_have_the_right_gradient_and_no_funnel():
    problem, hierarchy, rng = hierarchy_of(beside(funnel, 7, funnel), 14, Hints(np.array([0, 7])))
    density, points = Pullback(problem.target, 14, hierarchy.transform()), rng.normal(size=(50, 14))
    steps, slopes = 1e-5 * np.eye(14), density(points).slope
    rises = density(points[0] + steps).value - density(points[0] - steps).value
    np.testing.assert_allclose(slopes[0], rises / 2e-5, atol=1e-5)
    np.testing.assert_allclose(slopes[:, 2:], -points[:, 2:], atol=0.1)


def test_a_straightened_walk_has_the_right_gradient_and_no_funnel():
    def terms(x, weights):
        steps, precision = np.diff(x[1:], prepend=0.0), np.exp(-2 * x[0])
        own = np.r_[-(x[0] ** 2) / 2, -precision * steps**2 / 2 - x[0]]
        slope = weights @ np.r_[-x[0], precision * steps**2 - 1]
        return own, np.r_[slope, np.diff(weights[1:] * precision * steps, append=0.0)]

    rng, dim = np.random.default_rng(0), 151
    hints = Hints(np.array([0]), variables=(np.arange(1), np.arange(1, dim)))
    problem = Problem(term_target(terms, dim, 50_000), dim, hints)
    hierarchy = build_hierarchy(
        problem,
        survey(problem, Settings(methods=()), locate(problem, standard(dim), rng), rng),
        rng,
    )
    assert hierarchy.centre.roots.multipliers.size
    density, points = (
        Pullback(problem.target, dim, hierarchy.transform()),
        rng.normal(size=(9, dim)),
    )
    found, steps = density(points), 1e-5 * np.eye(dim)
    rises = density(points[0] + steps).value - density(points[0] - steps).value
    np.testing.assert_allclose(found.slope[0], rises / 2e-5, atol=1e-5)
    np.testing.assert_allclose(found.slope[:, 1:], -points[:, 1:], atol=0.1)


def test_weights_report_conditionals_that_could_not_be_fitted():
    def with_a_hole(x):
        value, gradient = beside(log_gamma(2.0), 1)(x)
        return (np.nan if 0.8 < x[0] < 0.95 and abs(x[1]) < 0.5 else value), gradient

    problem, hierarchy, rng = hierarchy_of(with_a_hole, 3, Hints(bounded=np.array([0])))
    sampler = ImportanceSampler(
        "nested_laplace", problem, hierarchy, hierarchy.params, rng, adapts=True
    )
    sampler.extend(1.0)
    assert sampler.extend(8.0).lost == pytest.approx(
        np.diff(stats.loggamma(2).cdf([0.8, 0.95]))[0], abs=0.02
    )


def test_a_conditional_that_rounding_swallows_counts_as_failed():
    def shifted_funnel(x):
        return funnel(x - np.r_[0, np.ones(6)])

    _, hierarchy, rng = hierarchy_of(shifted_funnel, 7, Hints(np.array([0])))
    unit = hierarchy.axes[0, 0] * hierarchy.solver.partition.scale[0]
    parts = hierarchy.draw(np.array([[-2.0], [-45.0]]) / unit, rng)
    usual, remote = np.vstack([part.log_ratios for part in parts])
    assert np.isfinite(usual).all()
    assert np.isnan(remote).all()


def test_a_refit_bends_the_marginal_into_a_banana_and_stays_normalised():
    def banana(t):
        scale = np.exp(0.3 * t[:, 0])
        return stats.norm.logpdf(t[:, 0]) + stats.norm.logpdf(t[:, 1], 0.4 * t[:, 0] ** 2, scale)

    rng, first = np.random.default_rng(0), Marginal.of([trace_profile(lambda t: -(t**2) / 2)] * 2)
    seen = first.propose(rng.random((100, 2)))
    second = first.refitted(seen, banana(seen) + 7)
    positions = second.propose(rng.random((20_000, 2)))
    own, proposed, scores = second.evaluate(positions)
    assert np.exp(banana(positions) - proposed).mean() == pytest.approx(1, abs=0.02)
    weights = special.softmax(own - proposed)
    assert weights @ np.abs(own - banana(positions)) < 0.05
    np.testing.assert_allclose(np.cov(scores.T, aweights=weights), np.eye(2), atol=0.04)


def test_a_refit_puts_no_mass_far_beyond_the_draws():
    # A shoulder makes the tail rise at the last draws, and a straight line would go on rising.
    def shoulder(t):
        return np.logaddexp(-np.abs(t), 0.5 - (t - 5) ** 2 / 2)

    first = Marginal.of([trace_profile(lambda t: -np.abs(t))])
    seen = np.linspace(-4, 4.5, 200)[:, None]
    grid = np.linspace(-80, 80, 4001)
    mass = special.softmax(first.refitted(seen, shoulder(seen[:, 0])).evaluate(grid[:, None])[0])
    assert mass[np.abs(grid) > 25].sum() < 0.01


@pytest.mark.parametrize("dim", [20, 400])
def test_a_linear_refit_finds_a_few_long_directions_and_invents_none(dim):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(dim, 2)))[0].T
    truth = Refit(np.ones(dim), rng.uniform(0.5, 2, dim), axes, np.array([8.0, 5.0]))
    z = rng.standard_normal((4, 200, dim))
    inverse = truth._replace(scales=1 / truth.scales, stretches=1 / truth.stretches, mean=0.0)
    refit = Refit.of_chains(truth.push(z).point, inverse.push(-z).point)
    whitened = refit.invert(truth.push(np.eye(dim)).point) - refit.invert(truth.mean)
    assert np.linalg.cond(whitened) < 3
    np.testing.assert_allclose(refit.invert(refit.push(z).point), z, atol=1e-9)
    assert not len(Refit.of_chains(z, -z).stretches)


@pytest.mark.parametrize(
    ("corr", "sd", "is_turned"), [(0.6, 0.3, False), (0.9, 0.3, True), (0.6, 0.02, True)]
)
def test_only_a_strong_correlation_turns_the_axes_of_loose_scales(corr, sd, is_turned):
    cov = sd**2 * np.array([[1, corr], [corr, 1]])
    axes = choose_axes(cov, np.ones(2), tolerated=0.25)
    np.testing.assert_allclose(axes.T @ axes, cov if is_turned else sd**2 * np.eye(2))


@pytest.mark.parametrize("width", [1e-7, 1e-3, 1.0])
def test_the_mode_is_found_from_axes_that_are_far_too_narrow(width):
    def log_marginal(points):
        # Flat towards minus infinity, as where a noise's scale vanishes.
        return np.logaddexp(-8, -((points[:, 0] - 3) ** 2) / 2) - (points[:, 1] - 1) ** 2 / 2

    mode, axes = find_mode(log_marginal, np.zeros(2), np.diag([width, 1.0]), np.full(2, 3.0))
    np.testing.assert_allclose(mode, [3, 1], atol=0.5)
    np.testing.assert_allclose(np.abs(axes).max(axis=0), 1, rtol=0.5)
