"""Posteriors with more parameters than any dense matrix is made for."""

import numpy as np
import pytest
from scipy import linalg

from tests.problems import run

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
    factor = estimate.covariance.matrix.dependence.factor[chosen]
    return factor @ factor.T + np.diag(estimate.covariance.matrix.diagonal[chosen])


@pytest.mark.exhaustive
def test_chains_keep_the_dependence_between_neighbours():
    density, cov = random_walk(noise=1.0)
    estimate = run(density, DIM, methods=[]).correction
    assert estimate.drawn.source == "chains"
    assert estimate.reliable.all()
    np.testing.assert_allclose(estimate.moments.sd, np.sqrt(np.diag(cov)), rtol=0.1)
    np.testing.assert_allclose(covariance(estimate, WANTED), cov[np.ix_(WANTED, WANTED)], atol=0.07)
