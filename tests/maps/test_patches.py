"""Further proposals where the hyperparameters' marginal is too thin."""

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.maps.interface import Conditional
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.maps.patch import Patch, patches_at_heavy
from pymc_vbdiag.methods import Fit, Target
from pymc_vbdiag.numerics.profile import trace_profile
from pymc_vbdiag.samplers import importance
from tests.problems import normal

SHARE, ARM = 0.03, stats.multivariate_normal([2.6, 2.6], [[0.3, 0.25], [0.25, 0.3]])
SD = np.sqrt(1 - SHARE + SHARE * (0.3 + 2.6**2) - (SHARE * 2.6) ** 2)


class WithAnArm:
    """A map of two hyperparameters and nothing else, which knows only their normal bulk."""

    params, batch_shape, log_volume = np.arange(2), (1, 1), 0.0
    profiles = (trace_profile(lambda t: -(t**2) / 2),) * 2
    marginals = (Marginal.of(list(profiles)),)

    def draw(self, positions, rng):
        bulk = np.log1p(-SHARE) + stats.norm.logpdf(positions).sum(axis=1)
        values = np.logaddexp(bulk, np.log(SHARE) + ARM.logpdf(positions))[:, None]
        empty = np.empty((len(positions), 1, 0))
        yield Conditional(positions[:, None], values, empty, 0 * values, empty[:, 0], empty)


def errors_of_sd_and_evidence(seed):
    problem = Problem(Target(normal, grad=True, max_evals=10**6), Fit.normal([0, 0], [1, 1]))
    rng, map_ = np.random.default_rng(seed), WithAnArm()
    sampler = importance.ImportanceSampler("nested_laplace", problem, map_, map_.params, rng)
    *_, last = map(sampler.extend, (1.0, 3.0, 3.0, 2.0, 2.0, 1.5))
    return np.log(last.sample.moments(last.sample.points).sd[0] / SD), last.log_evidence.value


def test_patches_sharpen_the_estimate_and_leave_it_right(monkeypatch):
    patched = np.array([errors_of_sd_and_evidence(seed) for seed in range(30)])
    monkeypatch.setattr(importance, "patches_at_heavy", lambda *_: [])
    plain = np.array([errors_of_sd_and_evidence(seed) for seed in range(30)])
    assert (np.abs(patched.mean(axis=0)) < 0.005).all()
    assert (patched[:, 0] ** 2).mean() < (plain[:, 0] ** 2).mean() / 2


def test_a_patch_draws_from_the_density_that_it_states():
    cov, rng = np.array([[2.0, -0.9], [-0.9, 0.5]]), np.random.default_rng(0)
    patch = Patch(np.array([1.0, -3.0]), np.linalg.cholesky(cov))
    draws = patch.propose(rng.random((20_000, 2)))
    np.testing.assert_allclose(np.cov(draws.T), cov, rtol=0.05)
    expected = stats.multivariate_normal(patch.centre, cov).logpdf(draws)
    np.testing.assert_allclose(patch.log_proposal(draws), expected)


def test_only_a_heavy_position_in_a_tail_gets_one():
    positions = np.random.default_rng(0).standard_normal((300, 2))
    positions[:2], log_masses = [[0.1, 0.0], [3.0, 3.0]], np.zeros(300)
    assert not patches_at_heavy(positions, special.softmax(log_masses))
    log_masses[:2] = 2.5
    (patch,) = patches_at_heavy(positions, special.softmax(log_masses))
    np.testing.assert_array_equal(patch.centre, [3.0, 3.0])
