import numpy as np
import pytest
from scipy import stats

from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.warp import Warp

WARP = Warp(np.array([0.5, -1.0, 0.0]), np.array([1.0, 0.7, 2.0]), np.array([-0.87, 0.4, 0.0]))


def test_it_has_its_inverse_its_jacobian_and_their_gradient():
    x, step = 3 * np.random.default_rng(0).normal(size=(20, 3)), 1e-6
    mapped = WARP.push(x)
    np.testing.assert_allclose(WARP.invert(mapped.point), x, atol=1e-12)
    rates = (WARP.push(x + step).point - WARP.push(x - step).point) / (2 * step)
    np.testing.assert_allclose(mapped.log_jacobian, np.log(rates).sum(axis=1), atol=1e-7)

    def level(x):
        return np.sin(WARP.push(x).point).sum(axis=1) + WARP.push(x).log_jacobian

    slopes = [(level(x + one) - level(x - one)) / (2 * step) for one in step * np.eye(3)]
    np.testing.assert_allclose(mapped.pull(np.cos(mapped.point)), np.transpose(slopes), atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_refit_bends_a_skewed_coordinate_and_no_other(sign):
    rng = np.random.default_rng(0)
    skewed, normal = np.log(rng.gamma(0.5, size=(4, 100))), rng.normal(size=(4, 100))
    positions = np.stack([sign * skewed, normal], axis=2)
    refit = Refit.of_chains(positions, np.stack([sign * (0.5 - np.exp(skewed)), -normal], axis=2))
    assert sign * refit.warp.skew[0] < -0.5 and refit.warp.skew[1] == 0
    assert abs(stats.skew(refit.invert(positions)[..., 0].ravel())) < 0.4
    assert stats.skew(skewed.ravel()) < -1.2


def test_correlated_normals_get_no_warp():
    z = np.random.default_rng(0).normal(size=(4, 100, 2))
    factor = np.linalg.cholesky([[1, 0.9], [0.9, 1]])
    assert Warp.of_chains(z @ factor.T, -z @ np.linalg.inv(factor)) is None
