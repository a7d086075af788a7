import arviz as az
import numpy as np
import xarray as xr

from pymc_vbdiag.numerics.rhat import rank_rhat


def test_rhat_is_arvizs_with_ties_and_unequal_widths():
    chains = np.random.default_rng(0).standard_t(3, size=(4, 101, 3))
    chains[0, :, 1] *= 3
    chains[:, :, 2] = chains[:, :, 2].round()
    expected = az.rhat(xr.Dataset({"x": (("chain", "draw", "k"), chains)}), method="rank")["x"]
    np.testing.assert_allclose(rank_rhat(chains), expected, atol=1e-3)
    assert rank_rhat(chains)[1] > 1.05
