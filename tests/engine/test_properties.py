"""What must hold for every posterior of a family."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.engine.whole import estimate
from pymc_vbdiag.result.flags import Tolerances, assign_flags
from tests.checks import BY_PYTENSOR, compiled

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=12)

# Mixtures of three independent log-gamma variables: skewed, correlated, with known moments.
SHAPES = np.array([6.0, 15.0, 40.0])


def vectors(low, high, size=3):
    return arrays(float, size, elements=st.floats(low, high))


def run(matrix, offset, fit, budget=20_000):
    inverse = np.linalg.inv(matrix)

    def logp(x):
        u = inverse @ (x - offset)
        return SHAPES @ u - np.exp(u).sum(), (SHAPES - np.exp(u)) @ inverse

    target = Target(logp, grad=True, max_evals=budget)
    return estimate(
        Problem(target, 3), fit.moments, Settings(methods=["affine"]), np.random.default_rng(0)
    )


def moments(matrix):
    return matrix @ special.digamma(SHAPES), matrix * special.polygamma(1, SHAPES) @ matrix.T


def mixing(below):
    matrix = np.eye(3)
    matrix[np.tril_indices(3, -1)] = below
    return matrix


@seeded
@given(vectors(-1e3, 1e3), vectors(-4, 4), st.permutations(range(3)))
def test_shifting_rescaling_and_reordering_carry_over(shift, log_scale, order):
    matrix, scale = mixing([0.5, -1.0, 0.8]), 10**log_scale
    mean, cov = moments(matrix)
    sd = np.sqrt(np.diag(cov))
    fit_mean, fit_sd = mean + sd * [0, 1, 0], sd * [1, 1, 0.5]
    fit = Fit.normal((shift + scale * fit_mean)[order], (scale * fit_sd)[order])
    found = run((scale[:, None] * matrix)[order], shift[order], fit).correction

    back = np.argsort(order)
    found_mean = (found.moments.mean[back] - shift) / scale
    assert np.abs((found_mean - mean) / sd).max() < 0.06
    found_cov = found.covariance.matrix[np.ix_(back, back)] / np.outer(scale, scale)
    np.testing.assert_allclose(np.diag(found_cov) ** 0.5, sd, rtol=0.05)
    np.testing.assert_allclose(correlation(found_cov), correlation(cov), atol=0.05)
    comparison = Comparison(fit.mean, fit.sd, *found.moments[:4], found.reliable)
    assert list(assign_flags(comparison, Tolerances())[back]) == ["ok", "shifted", "too_narrow"]


@seeded
@given(vectors(-30, 30), vectors(-2, 1), st.sampled_from([10, 300, 20_000]))
def test_covariances_are_symmetric_and_positive_semidefinite(below, log_sd, budget):
    found = run(mixing(below), np.zeros(3), Fit.normal(np.zeros(3), 10**log_sd), budget)
    for cov in (found.correction.covariance.matrix, found.survey.affine.cov):
        np.testing.assert_allclose(cov, cov.T, rtol=1e-12)
        assert np.linalg.eigvalsh(correlation(cov))[0] > -1e-12
    np.testing.assert_allclose(
        np.diag(found.correction.covariance.matrix), found.correction.moments.sd**2
    )


@pytest.fixture(scope="module")
def bounded(interpreted):
    with pm.Model() as model:
        pm.Uniform("part", 0, pm.LogNormal("whole"))
        pm.Dirichlet("shares", [3.0, 4.0, 5.0])
    return compiled(model, compiler=BY_PYTENSOR).problem


@seeded
@given(vectors(-5, 5, 4), vectors(0.01, 3, 4))
def test_draws_stay_in_the_support(bounded, mean, sd):
    fit, rng = Fit.normal(mean, sd), np.random.default_rng(0)
    with bounded.target.limit(100):
        found = estimate(
            Problem(bounded.target, 4, bounded.hints), fit.moments, Settings(methods=[]), rng
        ).correction
    draws = bounded.expand(found.draws, None)
    assert ((draws["part"] > 0) & (draws["part"] < draws["whole"])).all()
    assert (draws["shares"] > 0).all()
    np.testing.assert_allclose(draws["shares"].sum(axis=1), 1)
