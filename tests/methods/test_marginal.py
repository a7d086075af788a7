import numpy as np
import pytest
from scipy import special, stats

from pymc_vbdiag.methods import Fit, Target, expected_acceptance_rate, marginal

MEAN = np.array([1.0, -2.0, 0.5, 30.0])
SD = np.array([0.5, 2.0, 1.0, 10.0])
COV = (-0.6) ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(SD, SD)
PRECISION = np.linalg.inv(COV)
FIT = Fit.normal(MEAN, 0.8 * SD)


def normal(**options):
    return Target(
        lambda x: -(x - MEAN) @ PRECISION @ (x - MEAN) / 2,
        grad=lambda x: PRECISION @ (MEAN - x),
        **options,
    )


@pytest.mark.parametrize("coordinates", ["whitened", "fit"])
def test_the_full_system_fixes_the_covariance(coordinates):
    result = marginal(normal(), FIT, coordinates=coordinates, random_seed=0)
    assert result.directions.shape == (10, 4)
    np.testing.assert_allclose(result.cov, COV, rtol=0.01)
    np.testing.assert_allclose(result.mean, MEAN, atol=0.01)
    assert not result.heavy_tailed.any()


def test_a_subset_integrates_the_rest_out():
    result = marginal(normal(), FIT, params=[3, 1], random_seed=0)
    block = np.ix_([1, 3], [1, 3])
    assert len(result.directions) == 3
    np.testing.assert_allclose(result.cov[block], COV[block], rtol=0.01)
    assert np.isfinite(result.cov).sum() == 4


def test_given_directions_are_measured_at_their_own_length():
    directions = np.array([[3.0, -1.0, 0.0, 0.2], [0.0, -5.0, 0.0, 0.0]])
    result = marginal(normal(), FIT, directions=directions, random_seed=0)
    np.testing.assert_allclose(
        result.variances, np.diag(directions @ COV @ directions.T), rtol=0.01
    )
    assert result.cov[1, 1] == pytest.approx(COV[1, 1], rel=0.01)
    assert result.mean[1] == pytest.approx(MEAN[1], abs=0.01)
    assert np.isfinite(result.cov).sum() == 1


@pytest.mark.parametrize("count", [10, 14])
def test_enough_oblique_directions_fix_the_covariance(count):
    directions = np.random.default_rng(0).normal(size=(count, 4)) / SD
    result = marginal(normal(), FIT, directions=directions, random_seed=0)
    np.testing.assert_allclose(result.cov, COV, rtol=0.02)


def test_a_sum_and_a_difference_fix_only_their_covariance():
    result = marginal(normal(), FIT, directions=[[1, 1, 0, 0], [1, -1, 0, 0]], random_seed=0)
    assert result.cov[0, 1] == pytest.approx(COV[0, 1], rel=0.01)
    assert np.isfinite(result.cov).sum() == 2


@pytest.mark.parametrize("coordinates", ["whitened", "fit"])
def test_the_determinant_term_makes_a_normal_scale_exact(coordinates):
    # exp(v) ~ Gamma(2) is the precision of four normals. The ridge alone would give Gamma(4),
    # with a variance of 0.28 for 0.64.
    def logp(theta):
        v, x = theta[0], theta[1:]
        rate = np.exp(v) * (1 + x @ x / 2)
        return 4 * v - rate, np.r_[4 - rate, -np.exp(v) * x]

    fit = Fit.normal(np.zeros(5), np.full(5, 0.5))
    result = marginal(
        Target(logp, grad=True), fit, params=[0], coordinates=coordinates, random_seed=0
    )
    assert result.mean[0] == pytest.approx(special.digamma(2), abs=0.02)
    assert result.cov[0, 0] == pytest.approx(special.polygamma(1, 2), rel=0.02)


def test_a_cauchy_marginal_is_flagged_and_has_no_variance():
    def logp(x):
        return -np.log1p(x[0] ** 2) - x[1] ** 2 / 8

    result = marginal(logp, Fit.normal([0, 0], [1, 1]), coordinates="fit", random_seed=0)
    assert result.heavy_tailed.tolist() == [True, False]
    np.testing.assert_allclose(result.sd, [np.nan, 2], rtol=0.01)


def test_the_papers_reading_is_used_when_asked_for():
    result = marginal(normal(), FIT, coordinates="fit", reading="vbaimh", random_seed=0)
    np.testing.assert_array_equal(result.variances, result.readings.vbaimh)
    np.testing.assert_allclose(result.variance_ratio, 1 / 0.64, rtol=0.12)
    exact = np.diag(result.directions @ COV @ result.directions.T)
    np.testing.assert_allclose(result.readings.quadrature, exact, rtol=0.01)


def test_the_fits_own_marginal_is_rated():
    ratios = np.array([1.0, 2.0, 6.0, 1.0])
    fit = Fit.normal(MEAN + SD * [0, 0, 0, 1], SD * np.sqrt(ratios))
    rates = marginal(normal(), fit, random_seed=0).fit_acceptance_rate
    np.testing.assert_allclose(rates[:3], expected_acceptance_rate(ratios[:3]), atol=0.03)
    # Two unit normals one apart accept each other at the rate 2 Phi(-1 / sqrt 2).
    assert rates[3] == pytest.approx(2 * stats.norm.cdf(-(0.5**0.5)), abs=0.07)


def test_a_short_budget_drops_pairs_before_parameters():
    full = marginal(normal(), FIT, coordinates="fit", random_seed=0)
    short = marginal(normal(max_evals=full.evals * 2 // 3), FIT, coordinates="fit", random_seed=0)
    np.testing.assert_allclose(short.sd, SD, rtol=0.01)
    assert np.isnan(short.cov).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": [[1, 0]]}, "shape"),
        ({"directions": [[0, 0, 0, 0]]}, "non-zero"),
        ({"directions": [[np.nan, 0, 0, 1]]}, "finite"),
        ({"directions": np.eye(4), "params": [0]}, "both"),
    ],
)
def test_bad_directions_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        marginal(normal(), FIT, **options)
