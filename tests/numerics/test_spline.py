import numpy as np
import pytest
from scipy.interpolate import PPoly

from pymc_vbdiag.numerics.spline import Spline


@pytest.mark.parametrize("count", [3, 4, 5, 40])
def test_the_spline_interpolates_smoothly_and_is_exact_for_a_parabola(count):
    rng = np.random.default_rng(count)
    nodes, values = np.cumsum(rng.lognormal(0, 1.5, count)), rng.normal(size=count)
    spline = Spline(nodes, values)
    np.testing.assert_allclose(spline(nodes), values, atol=1e-9)
    slope = PPoly(spline.coefficients.T[::-1], nodes).derivative()
    np.testing.assert_allclose(slope(nodes[1:-1] - 1e-9), slope(nodes[1:-1] + 1e-9), atol=1e-4)
    positions, parabola = rng.uniform(nodes[0] - 1, nodes[-1] + 1, 200), np.poly1d([2, -3, 1])
    np.testing.assert_allclose(Spline(nodes, parabola(nodes))(positions), parabola(positions))
