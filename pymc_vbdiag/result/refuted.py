"""Tell which of the three methods' readings the final estimate refutes."""

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import METHODS
from pymc_vbdiag.result.flags import ERROR_BARS


@np.errstate(all="ignore")
def is_refuted(reading: xr.Dataset, final: xr.Dataset) -> Array:
    """Return where a method's sd is further from a reliable one than a fit's sd may be."""
    sd, error = final["sd"].values, final["mcse_sd"].values
    gap = np.abs(np.log(reading["sd"].values / sd)) - ERROR_BARS * error / sd
    # Conditional sds do not claim to be marginal ones.
    applies = final["reliable"].values.astype(bool) & (not reading.attrs.get("conditional"))
    return applies & (gap > np.log(final.attrs["sd_tolerance"]))


def mark_refuted(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return the methods' groups, with the variable ``refuted``."""
    own = {name: group for name, group in groups.items() if name in METHODS}
    return {
        name: group.assign(refuted=("param", is_refuted(group, groups["diagnostics"])))
        for name, group in own.items()
    }
