import numpy as np
import pytest
from scipy import linalg, stats

from pymc_vbdiag.methods import Fit

MEAN, COV = np.array([1.0, -2.0]), np.array([[4.0, -1.0], [-1.0, 0.5]])


def assert_draws_have_the_moments(fit):
    z = fit.moments.whiten(fit.draw(50_000, np.random.default_rng(0)))
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(z.T), np.eye(fit.dim), atol=0.05)


@pytest.mark.parametrize(
    ("options", "cov"), [({"sd": [2.0, 0.1]}, np.diag([4.0, 0.01])), ({"cov": COV}, COV)]
)
def test_a_normal_fit_agrees_with_scipy(options, cov):
    fit = Fit.normal(MEAN, **options)
    points = np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_allclose(fit.moments.cov, cov)
    np.testing.assert_allclose(
        fit.logpdf(points), stats.multivariate_normal(MEAN, cov).logpdf(points)
    )
    assert fit.marginal(1).stats() == pytest.approx((MEAN[1], cov[1, 1]))
    assert_draws_have_the_moments(fit)


def test_scipy_parts_are_laid_end_to_end():
    beta, dirichlet = stats.beta(2, 5), stats.dirichlet([2, 3, 5])
    normal, inverse_gamma = stats.multivariate_normal(MEAN, COV), stats.invgamma(12, scale=22)
    fit = Fit.from_scipy([beta, dirichlet, normal, inverse_gamma])
    shares = np.array([[0.16, -0.06], [-0.06, 0.21]]) / 11
    np.testing.assert_allclose(fit.mean, [2 / 7, 0.2, 0.3, 1, -2, 2])
    np.testing.assert_allclose(fit.moments.cov, linalg.block_diag(10 / 392, shares, COV, 0.4))
    expected = (
        beta.logpdf(0.3)
        + dirichlet.logpdf([0.1, 0.4, 0.5])
        + normal.logpdf([0, -1])
        + inverse_gamma.logpdf(1.5)
    )
    points = np.array([[0.3, 0.1, 0.4, 0, -1, 1.5], [0.3, 0.7, 0.4, 0, -1, 1.5]])
    np.testing.assert_allclose(fit.logpdf(points), [expected, -np.inf])
    for index in range(fit.dim):
        assert fit.marginal(index).stats() == pytest.approx((fit.mean[index], fit.sd[index] ** 2))
    assert not fit.is_normal
    assert_draws_have_the_moments(fit)


def test_a_samplers_moments_are_estimated():
    fit = Fit.from_sampler(lambda n, rng: rng.multivariate_normal(MEAN, COV, n), random_seed=0)
    np.testing.assert_allclose(fit.mean, MEAN, atol=0.02)
    np.testing.assert_allclose(fit.moments.cov, COV, rtol=0.02)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Fit.normal(MEAN), TypeError, "exactly one"),
        (lambda: Fit.normal(MEAN, [1, 1], cov=COV), TypeError, "exactly one"),
        (lambda: Fit.normal(MEAN, [1, 1, 1]), ValueError, "shape"),
        (lambda: Fit.normal(MEAN, [1, -1]), ValueError, "positive"),
        (lambda: Fit.normal(MEAN, [1, 0]), ValueError, "positive"),
        (lambda: Fit.normal([0, np.nan], [1, 1]), ValueError, "finite"),
        (lambda: Fit.normal(MEAN, cov=[[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: Fit.from_scipy([]), ValueError, "at least one"),
        (lambda: Fit.from_scipy(stats.t(2)), ValueError, "finite"),
        (lambda: Fit.from_scipy(stats.poisson(3)), TypeError, "continuous"),
        (lambda: Fit.from_scipy(stats.norm([0, 1])), TypeError, "scalar"),
        (lambda: Fit.from_sampler(lambda n, rng: rng.normal(size=n)), ValueError, "shape"),
        (lambda: Fit.from_sampler(lambda n, rng: np.ones((n, 2))), ValueError, "definite"),
    ],
)
def test_a_bad_fit_is_explained(make, error, message):
    with pytest.raises(error, match=message):
        make()
