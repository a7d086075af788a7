"""Read what a stored result has paid for, so that a check can go on from it."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.arviz_compat import get_group
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.problem import METHODS, Progress
from pymc_vbdiag.result.selection import read_group


def read_progress(result: Any, labels: list[str], fingerprint: str) -> Progress:
    """Return the affine map and any chains of a result, which must be of the same posterior."""
    found = read_group(result, "diagnostics")
    if found["param"].values.tolist() != labels or found.attrs["data_fingerprint"] != fingerprint:
        raise ValueError(
            "Expected a result of the same model and data for `resume`, got one of others. Leave "
            "it out to start afresh."
        )
    affine, stored = get_group(result, "affine"), get_group(result, "chains")
    progress = Progress()
    if stored is not None:
        chains = np.array([stored["point"].values, stored["gradient"].values])
        progress = Progress(chains=chains, divergences=int(stored.attrs["divergences"]))
    # A map that a small budget cut short is worth less than a new one.
    if affine is None or not (affine.attrs["converged"] or stored is not None):
        return progress
    factor = affine["sd"].values
    if affine.attrs["structure"] == "lower" and "cov" in affine:
        values, vectors = np.linalg.eigh(affine["cov"].values / np.outer(factor, factor))
        factor = lower_factor(factor[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15)))
    gaussian = Gaussian(affine["mean"].values, factor)
    return progress._replace(gaussian=gaussian, converged=bool(affine.attrs["converged"]))


def finished_readings(result: Any) -> dict[str, xr.Dataset]:
    """Return the marginal and stepwise groups of a result that had the budget to reach chains."""
    if get_group(result, "chains") is None:
        return {}
    groups = {name: get_group(result, name) for name in METHODS[1:]}
    return {name: group for name, group in groups.items() if group is not None}
