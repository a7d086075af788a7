import numpy as np
import pytest

from pymc_vbdiag.methods import Fit, Target, stepwise

MEAN = np.array([1.0, -2.0, 0.5, 30.0])
SD = np.array([0.5, 2.0, 1.0, 10.0])
CORRELATION = np.array(
    [[1, 0.5, 0.3, 0.1], [0.5, 1, -0.3, 0.2], [0.3, -0.3, 1, -0.4], [0.1, 0.2, -0.4, 1]]
)
COV = CORRELATION * np.outer(SD, SD)
PRECISION = np.linalg.inv(COV)
PARTIAL = 2 * np.eye(4) - PRECISION / np.sqrt(np.outer(*[np.diag(PRECISION)] * 2))
FIT = Fit.normal(MEAN, SD * [0.6, 0.8, 1.0, 1.2])
PAIRS = ~np.eye(4, dtype=bool)


def normal():
    return Target(
        lambda x: -(x - MEAN) @ PRECISION @ (x - MEAN) / 2, grad=lambda x: PRECISION @ (MEAN - x)
    )


def test_each_step_in_the_papers_coordinates():
    result = stepwise(normal(), FIT, coordinates="fit", random_seed=0)
    given_the_rest = 1 / np.diag(PRECISION)
    np.testing.assert_allclose(result.conditional_variance, given_the_rest / FIT.sd**2, rtol=0.01)
    np.testing.assert_allclose(result.sum_variance[PAIRS], 1 / (1 - PARTIAL[PAIRS]), rtol=0.01)
    np.testing.assert_allclose(
        result.difference_variance[PAIRS], 1 / (1 + PARTIAL[PAIRS]), rtol=0.01
    )
    np.testing.assert_allclose(result.partial_correlation, PARTIAL, atol=0.005)
    np.testing.assert_allclose(result.cov, COV, rtol=0.02)
    assert not result.conditional


def test_whitened_axes_of_a_normal_target_are_independent_with_unit_variance():
    result = stepwise(normal(), FIT, random_seed=0)
    np.testing.assert_allclose(result.axes @ PRECISION @ result.axes.T, np.eye(4), atol=0.02)
    np.testing.assert_allclose(result.conditional_variance, 1, atol=0.02)
    np.testing.assert_allclose(result.partial_correlation, np.eye(4), atol=0.02)
    np.testing.assert_allclose(result.cov, COV, rtol=0.02)


def test_the_papers_reading_is_used_when_asked_for():
    result = stepwise(normal(), FIT, coordinates="fit", reading="vbaimh", random_seed=0)
    np.testing.assert_array_equal(result.conditional_variance, result.singles.vbaimh)
    np.testing.assert_array_equal(result.sum_variance, result.sums.vbaimh)
    np.testing.assert_array_equal(result.difference_variance, result.differences.vbaimh)
    np.testing.assert_allclose(result.partial_correlation, PARTIAL, atol=0.1)


@pytest.mark.parametrize("coordinates", ["whitened", "fit"])
@pytest.mark.parametrize("params", [[2, 0], [1], [3, 0, 1]])
def test_a_subset_is_conditional_on_the_rest(params, coordinates):
    result = stepwise(normal(), FIT, params=params, coordinates=coordinates, random_seed=0)
    block = np.ix_(params, params)
    assert result.conditional
    np.testing.assert_allclose(result.cov[block], np.linalg.inv(PRECISION[block]), rtol=0.02)
    assert np.isfinite(result.cov).sum() == len(params) ** 2


def test_partial_correlations_of_no_gaussian_give_no_covariance():
    # Every pair is a proper normal with partial correlation 0.7, but the three together are not.
    precision = 1.7 * np.eye(3) - 0.7

    def logp(x):
        return -x @ precision @ x / 2 - x.prod() ** 2

    result = stepwise(logp, Fit.normal(np.zeros(3), np.ones(3)), coordinates="fit", random_seed=0)
    np.testing.assert_allclose(result.partial_correlation[np.triu_indices(3, 1)], 0.7, atol=0.01)
    assert np.isnan(result.cov).all()


def test_a_line_without_a_variance_leaves_the_other_readings():
    def logp(x):
        return -np.log1p(x[0] ** 2) - x[1] ** 2 / 8

    result = stepwise(logp, Fit.normal([0, 0], [1, 1]), coordinates="fit", random_seed=0)
    np.testing.assert_allclose(result.conditional_variance, [np.nan, 4], rtol=0.01)
    assert np.isnan(result.cov).all()
