"""Hamiltonian transitions, against laws that are known."""

from contextlib import closing

import numpy as np
import pytest
from scipy import special, stats

from pymc_vbdiag.core.density import Density, Evaluations
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.program import Program
from pymc_vbdiag.maps.interface import Mapped
from pymc_vbdiag.samplers.chains import pullback, transitions
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.transitions import Chains, Draws, Tuning
from pymc_vbdiag.samplers.chains.warp import Warp

TUNING = Tuning(step=0.6, duration=1.6, max_steps=64)


class Compiled(Density):
    """A density of traced arrays, as machine code."""

    def __init__(self, function, dim):
        point = Program().empty([dim])
        self.kernel, self.dim = Kernel.of([point], function(point)), dim

    def evaluate(self, points, edges):
        return Evaluations(*self.kernel(points))


def skewed(x):
    powers = x.apply("exp") if hasattr(x, "apply") else np.exp(x)
    return (2 * x - powers).sum(), 2 - powers


def funnel(x):
    precision, rest = (-2 * x[0]).apply("exp"), x[1:]
    squares = precision * (rest * rest).sum()
    value = -(x[0] * x[0] + squares) / 2 - len(rest) * x[0]
    return value, x.program.flattened([squares - x[0] - len(rest), -precision * rest])


def chains_of(target, starts, factor=1.0):
    def transform(z):
        return Mapped(factor * z, 0.0, lambda gradient: factor * gradient)

    density = pullback.Pullback(target, starts.shape[1], transform)
    return Chains(density, density(starts), np.random.default_rng(0))


def draws_of(target, starts, count, tuning=TUNING, factor=1.0, **options):
    with np.errstate(all="ignore"):
        chains = chains_of(target, starts, factor)
        return Draws.joined(list(chains.advance(count, tuning, **options)))


def test_a_standard_normal_is_followed_exactly_however_wide_it_is():
    target = Target(Compiled(lambda x: (-(x * x).sum() / 2, -x), 3000))
    starts = np.random.default_rng(1).normal(size=(4, 3000))
    draws = draws_of(target, starts, 5, TUNING._replace(step=1.5))
    np.testing.assert_allclose(draws.errors, 0, atol=1e-9)


def test_machine_code_python_and_threads_make_the_same_draws(monkeypatch):
    starts = np.zeros((4, 3))
    native = draws_of(Target(Compiled(skewed, 3)), starts, 30, factor=0.8)
    with closing(Threads(3)) as threads:
        monkeypatch.setattr(transitions, "MIN_SHARED_WORK", 0)
        shared = draws_of(Target.of(Compiled(skewed, 3), threads), starts, 30, factor=0.8)
    np.testing.assert_array_equal(shared.points, native.points)
    for has_llvm in (True, False):
        monkeypatch.setattr(pullback, "is_available", lambda own=has_llvm: own)
        monkeypatch.setattr(transitions, "WORK_AT_ONCE", 1)
        first, second = (
            draws_of(target, starts, 30, factor=0.8)
            for target in (Target(Compiled(skewed, 3)), Target(skewed, grad=True))
        )
        np.testing.assert_allclose(second.points, first.points, atol=1e-8)


def test_the_draws_have_the_law_and_its_log_densities():
    draws = draws_of(Target(Compiled(skewed, 3)), np.zeros((4, 3)), 2000, factor=0.8)
    assert draws.points.mean() == pytest.approx(special.digamma(2), abs=0.02)
    assert draws.points.var() == pytest.approx(special.polygamma(1, 2), rel=0.04)
    np.testing.assert_allclose(draws.log_densities[0, -1], skewed(draws.points[0, -1])[0])


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_warp_changes_the_steps_but_not_the_law(is_compiled):
    # Exact draws stay exact under a reversible transition.
    starts = np.log(np.random.default_rng(0).gamma(2.0, size=(1500, 2)))
    target = Target(Compiled(skewed, 2)) if is_compiled else Target(skewed, grad=True)
    chains = chains_of(target, starts)
    warp = Warp(np.array([0.5, -1.0]), np.array([1.0, 0.7]), np.array([-0.6, 0.75]))
    chains.use(Refit.identity(2)._replace(warp=warp))
    with np.errstate(all="ignore"):
        draws = Draws.joined(list(chains.advance(5, TUNING._replace(step=0.3))))
    assert np.mean(draws.durations > 0) > 0.8
    for own in draws.points[:, -1].T:
        assert stats.kstest(own, stats.loggamma(2).cdf).pvalue > 0.01


def test_retries_keep_a_funnel_as_it_is_and_move_in_its_neck():
    # Exact draws stay exact under a reversible transition, whether or not it mixes.
    rng = np.random.default_rng(2)
    scales = rng.normal(size=(3000, 1))
    starts = np.hstack([scales, np.exp(scales) * rng.normal(size=(3000, 2))])
    target, in_neck = Target(Compiled(funnel, 3)), scales[:, 0] < -1.5
    draws = draws_of(target, starts, 8)
    assert stats.kstest(draws.points[:, -1, 0], "norm").pvalue > 0.01
    assert np.mean(draws.points[:, -1, 0] < -1.5) == pytest.approx(special.ndtr(-1.5), abs=0.012)
    plain = draws_of(target, starts, 1, retries=False)
    assert np.mean(plain.durations[in_neck] > 0) < 0.15
    assert np.mean(draws.durations[in_neck, 0] > 0) > 0.5


def test_a_cliff_that_no_step_resolves_is_still_crossed():
    def with_a_cliff(x):
        return -x @ x / 2 - 5.0 * (x[0] < 2), -x

    draws = draws_of(Target(with_a_cliff, grad=True), np.zeros((4, 1)), 150)
    assert (draws.points > 2).any()
    assert not draws.diverged.any()


def test_a_trajectory_that_meets_a_wall_diverges_and_shows_where():
    def walled(x):
        return -x @ x / 2 if x[0] > -1 else -np.inf, -x

    draws = draws_of(Target(walled, grad=True), np.ones((4, 3)), 60)
    assert draws.diverged.sum() > 20
    assert (draws.points[..., 0] > -1).all()
    assert not draws.durations[draws.diverged].any()
    assert np.median(draws.last_sound[draws.diverged][:, 0]) < -0.8


@pytest.mark.parametrize("max_evals", [30, 500, 4321])
def test_retries_stay_within_the_budget(max_evals):
    target = Target(Compiled(funnel, 3), max_evals=max_evals)
    draws_of(target, np.tile([-2.5, 0.0, 0.0], (4, 1)), 10_000)
    assert max_evals - 20 < target.evals <= max_evals


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_the_density_reaches_the_caller(error):
    def density(x):
        if x[0] < 0:
            raise error
        return -x @ x / 2, -x

    with pytest.raises(error):
        draws_of(Target(density, grad=True), np.ones((4, 3)), 100)
