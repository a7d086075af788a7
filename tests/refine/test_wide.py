"""Posteriors with more parameters than any dense matrix is made for."""

import numpy as np
import pytest
from scipy import linalg

from tests.refine.problems import run

DIM = 2100
WANTED = np.array([3, 1000, 1001])


def random_walk(noise):
    """Unit steps, each position observed as 1 with this much noise; also the covariance."""

    def density(x):
        steps = np.diff(x, prepend=0.0, append=0.0)
        residuals = (1 - x) / noise
        return -(steps @ steps + residuals @ residuals) / 2, np.diff(steps) + residuals / noise

    return density, np.linalg.inv(linalg.toeplitz(np.r_[2 + noise**-2, -1, np.zeros(DIM - 2)]))


def covariance(estimate, chosen):
    factor = estimate.cov.dependence.factor[chosen]
    return factor @ factor.T + np.diag(estimate.cov.diagonal[chosen])


def test_chosen_parameters_of_a_normal_are_solved_exactly():
    density, cov = random_walk(noise=30.0)
    found = run(density, DIM, wanted=WANTED, methods=[])
    estimate = found.estimate
    assert estimate.source == "krylov"
    assert list(np.flatnonzero(estimate.reliable)) == list(WANTED)
    np.testing.assert_allclose(covariance(estimate, WANTED), cov[np.ix_(WANTED, WANTED)], atol=1e-3)
    np.testing.assert_allclose(estimate.moments.mean, cov.sum(axis=1) / 30**2, atol=1e-3)
    draws, _ = estimate.draw(2000, np.random.default_rng(0))
    assert np.diff(draws[:, WANTED[1:]]).std() == pytest.approx(1, rel=0.1)
    assert found.evals < 8000


@pytest.mark.parametrize("flaw", ["wall", "quartic", "flat"])
def test_a_solve_is_not_trusted_where_the_posterior_is_not_normal(flaw):
    normal, _ = random_walk(noise=30.0)

    def density(x):
        if flaw == "flat":
            steps = np.diff(x)
            return -steps @ steps / 2, np.diff(steps, prepend=0.0, append=0.0)
        value, gradient = normal(x)
        if flaw == "wall":
            return (value if x[990] < 6 else -np.inf), gradient
        return value - 1e-4 * (x**4).sum(), gradient - 4e-4 * x**3

    estimate = run(density, DIM, wanted=WANTED, methods=[], max_evals=9000).estimate
    assert estimate.source != "krylov"
    assert not estimate.reliable.all()


def test_chains_keep_the_dependence_between_neighbours():
    density, cov = random_walk(noise=1.0)
    estimate = run(density, DIM, methods=[]).estimate
    assert estimate.source == "chains"
    assert estimate.reliable.all()
    np.testing.assert_allclose(estimate.moments.sd, np.sqrt(np.diag(cov)), rtol=0.1)
    np.testing.assert_allclose(covariance(estimate, WANTED), cov[np.ix_(WANTED, WANTED)], atol=0.05)


def test_a_few_outlying_directions_do_not_slow_the_chains():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((DIM, 4))).Q
    widths = np.array([100.0, 30.0, 0.1, 0.05])

    def density(x):
        gradient = -x - axes @ ((widths**-2 - 1) * (x @ axes))
        return x @ gradient / 2, gradient

    estimate = run(density, DIM, methods=[]).estimate
    assert estimate.reliable.mean() > 0.99
    np.testing.assert_allclose(estimate.moments.sd**2, 1 + axes**2 @ (widths**2 - 1), rtol=0.2)
