import arviz as az
import numpy as np
import xarray as xr

from pymc_vbdiag.sample.mixing import effective_size, rank_rhat


def test_rhat_is_arvizs_with_ties_and_unequal_widths():
    chains = np.random.default_rng(0).standard_t(3, size=(4, 101, 3))
    chains[0, :, 1] *= 3
    chains[:, :, 2] = chains[:, :, 2].round()
    expected = az.rhat(xr.Dataset({"x": (("chain", "draw", "k"), chains)}), method="rank")["x"]
    np.testing.assert_allclose(rank_rhat(chains), expected, atol=1e-3)
    assert rank_rhat(chains)[1] > 1.05


def test_thinning_long_chains_raises_rhat_a_little_and_hides_no_disagreement():
    chains = np.random.default_rng(0).standard_normal((4, 6000, 3))
    chains[..., 1] = chains[:, ::40, 1].repeat(40, axis=1)
    chains[0, :, 2] += 0.4
    expected = az.rhat(xr.Dataset({"x": (("chain", "draw", "k"), chains)}), method="rank")["x"]
    np.testing.assert_allclose(rank_rhat(chains), expected + 0.001, atol=0.004)
    assert rank_rhat(chains)[0] < 1.004 < 1.01 < rank_rhat(chains)[2]


def test_thinning_fails_none_of_many_elements_by_chance():
    chains = np.random.default_rng(0).standard_normal((4, 1500, 2000))
    # Every third draw is kept, and those alone are worth about a third as many.
    for draw in range(3, 1500, 3):
        chains[:, draw] = 0.5 * chains[:, draw - 3] + 0.75**0.5 * chains[:, draw]
    assert rank_rhat(chains[:, ::3]).max() > 1.01 > rank_rhat(chains).max()


def test_the_effective_size_of_autoregressions_is_known():
    slopes, chains = np.array([-0.3, 0.0, 0.5, 0.9]), np.zeros((4, 10_000, 4))
    noise = np.random.default_rng(0).standard_normal(chains.shape)
    for draw in range(1, chains.shape[1]):
        chains[:, draw] = slopes * chains[:, draw - 1] + noise[:, draw]
    expected = 40_000 * (1 - slopes) / (1 + slopes)
    np.testing.assert_allclose(effective_size(chains), expected, rtol=0.12)
    chains[0] += 3
    assert (effective_size(chains) < 50).all()
