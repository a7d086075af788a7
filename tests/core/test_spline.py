import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from pymc_vbdiag.core.spline import Spline


@pytest.mark.parametrize("count", [3, 4, 5, 40])
def test_the_spline_is_scipys(count):
    rng = np.random.default_rng(count)
    nodes, values = np.cumsum(rng.lognormal(0, 1.5, count)), rng.normal(size=count)
    positions = np.r_[nodes, rng.uniform(nodes[0] - 1, nodes[-1] + 1, 200)]
    found, _ = Spline(nodes, values)(positions)
    np.testing.assert_allclose(found, CubicSpline(nodes, values)(positions), rtol=1e-7, atol=1e-9)
