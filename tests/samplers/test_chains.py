import numpy as np
import pytest

from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.problem import Problem, Progress
from pymc_vbdiag.maps.linear import GaussianMap
from pymc_vbdiag.methods import Target
from pymc_vbdiag.samplers.chains import trace
from pymc_vbdiag.samplers.chains.sampler import ChainSampler
from tests.problems import log_gamma, normal, run, standard


def sampler_of(density, dim, max_evals=100_000):
    problem = Problem(Target(density, grad=True, max_evals=max_evals), dim)
    map_ = GaussianMap(problem.target, standard(dim))
    return ChainSampler(problem, map_, map_.transform(), np.random.default_rng(0)), problem.target


def by_chain(estimate):
    return estimate.sample.points.reshape(4, -1, estimate.sample.points.shape[1])


def test_smaller_steps_drop_no_draw_and_no_divergence():
    walls = [-np.inf]
    sampler, _ = sampler_of(lambda x: (-x @ x / 2 if x[0] > walls[0] else -np.inf, -x), 3)
    first = sampler.extend(1.0)
    walls[0] = -2.0
    second = sampler.extend(2.0)
    step = sampler._tuning.step
    third = sampler.extend(2.0)
    assert sampler._tuning.step < step
    np.testing.assert_array_equal(by_chain(third)[:, :500], by_chain(second))
    np.testing.assert_array_equal(
        third.divergent_at[: len(second.divergent_at)], second.divergent_at
    )
    assert first.divergent == 0 < second.divergent
    assert third.divergent * len(third.sample) == pytest.approx(len(third.divergent_at))


@pytest.mark.parametrize(("place", "shortenings"), [(0.5, 0), (-4.0, 1)])
def test_a_few_divergences_shorten_the_steps_only_if_they_gather_in_a_tail(place, shortenings):
    sampler, _ = sampler_of(normal, 3)
    sampler.extend(1.0)
    sampler._diverged, sampler._trace.divergent_at = 2, np.array([[place, 0.0, 0.0]] * 2)
    sampler.extend(1.2)
    assert sampler._shortenings == shortenings


def test_a_good_map_takes_a_short_warm_up_and_few_steps():
    sampler, target = sampler_of(normal, 200)
    assert len(sampler.extend(1.0).sample) == 1000
    assert target.evals < 3000


def test_warm_up_learns_correlations_that_the_map_lacks():
    def ridge(x):
        excess = x - x.mean() * (1 - 1 / 30**2)
        return -x @ excess / 2, -excess

    sampler, target = sampler_of(ridge, 20)
    sampler.extend(1.0)
    before, estimate = target.evals, sampler.extend(2.0)
    assert (target.evals - before) / 1000 < 10
    assert estimate.sample.points.sum(axis=1).std() == pytest.approx(30 * 20**0.5, rel=0.1)


@pytest.mark.parametrize("max_evals", [3, 700, 4321])
def test_the_budget_is_a_hard_cap(max_evals):
    sampler, target = sampler_of(normal, 5, max_evals)
    while sampler.extend(3.0):
        pass
    assert 0.95 * max_evals - 4 < target.evals <= max_evals


def test_a_trace_that_outgrows_memory_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(trace, "max_draws", lambda dim: 40)
    stored = trace.Trace(1, Progress())
    draws = (np.arange(35) + 100 * np.arange(4)[:, None])[..., None]
    for part in np.split(draws, [1, 8, 9, 12, 33], axis=1):
        stored.add(part, 0 * part, -part[..., 0])
    assert stored.points()[2, :, 0].tolist() == list(range(200, 235, 4))
    np.testing.assert_array_equal(stored.log_densities(), -stored.points().ravel())
    assert stored.progress() is None


def test_resumed_chains_keep_their_draws_and_their_divergences():
    past = np.log(np.random.default_rng(0).gamma(2.0, size=(4, 100, 3)))
    progress = Progress(chains=np.array([past, 2 - np.exp(past)]), divergences=1)
    found = run(log_gamma(2.0), 3, progress=progress, methods=(), max_evals=20_000)
    assert found.correction.drawn.source == "chains"
    assert found.progress.chains.shape[2] > past.shape[1]
    assert found.progress.divergences >= 1
    np.testing.assert_array_equal(found.progress.chains[0, :, : past.shape[1]], past)


def test_a_map_that_is_worse_than_none_is_dropped_early():
    problem, rng = (
        Problem(Target(normal, grad=True, max_evals=500_000), 150),
        np.random.default_rng(0),
    )
    turn = np.linalg.qr(rng.normal(size=(150, 150)))[0]
    map_ = GaussianMap(
        problem.target, Gaussian(np.zeros(150), lower_factor(turn * np.geomspace(0.2, 80, 150)))
    )
    sampler = ChainSampler(problem, map_, map_.transform(), rng)
    np.testing.assert_allclose(sampler.extend(1.0).sample.points.std(axis=0), 1, atol=0.15)
    assert problem.target.evals < 25_000
