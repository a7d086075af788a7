"""Results with chosen modes."""

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from tests.planted import planted

CENTRES = np.array([-3.0, 4.0, 9.0])
SD = 0.02
SHAPE = (4, 150)


def with_modes(shares, *, fit_shares=(1.0,), numbered=True, order=(0, 1, 2), change=None):
    """Three elements of `x`, of which the first two in `order` tell the modes apart."""
    groups, rng = get_groups(planted([1.0, 0.5, 0.0], 1.0)), np.random.default_rng(0)
    centres = np.c_[CENTRES, CENTRES, np.zeros(3)][:, order]

    def draw(own):
        edges = np.cumsum(own) * np.prod(SHAPE)
        numbers = rng.permutation(np.searchsorted(edges, np.arange(np.prod(SHAPE)) + 0.5))
        values = rng.normal(centres[numbers], SD).reshape(*SHAPE, 3)
        draws = xr.Dataset({"x": (("chain", "draw", "k"), values)}, {"k": ["0", "1", "2"]})
        return draws, numbers.reshape(SHAPE)

    groups["posterior"], numbers = draw(shares)
    if numbered:
        groups["sample_stats"] = xr.Dataset({"mode": (("chain", "draw"), numbers)})
    if fit_shares is None:
        del groups["approximation"], groups["flags"]
        groups["diagnostics"] = groups["diagnostics"].drop_vars("flag")
        groups["statistics"]["x"].loc[["mean_shift", "sd_ratio"]] = np.nan
    else:
        groups["approximation"], _ = draw(fit_shares)
    count, labels = len(shares), groups["diagnostics"]["param"].values
    modes = {
        "mass": ("mode", shares),
        "mcse_mass": ("mode", np.full(count, 0.004)),
        "centre": (("mode", "element"), centres[:count]),
        "spread": (("mode", "element"), np.full((count, 3), SD)),
        "mean": (("mode", "param"), centres[:count]),
        "sd": (("mode", "param"), np.full((count, 3), SD)),
        "relabelling": ("mode", np.zeros(count, dtype=bool)),
    }
    group = xr.Dataset(modes, {"mode": np.arange(count), "element": labels, "param": labels})
    return make_container(groups | {"modes": change(group) if change else group})
