"""Everything that differs between ArviZ 0.x and 1.x."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.silence import silenced

IS_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


def make_container(groups: dict[str, xr.Dataset], attrs: dict[str, Any] | None = None) -> Any:
    """Return the installed ArviZ's own container."""
    if not IS_ARVIZ_1:
        return az.InferenceData(attrs=attrs, **groups)
    # Unlike `from_dict`, this copies no group again for each that is added.
    tree = xr.DataTree(xr.Dataset(attrs=attrs))
    tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
    return tree


def get_group(container: Any, name: str) -> xr.Dataset | None:
    """Return a group of either container, or None if there is no such group."""
    if isinstance(container, xr.DataTree):
        return container[name].to_dataset() if name in container.children else None
    groups = getattr(container, "groups", None)
    return container[name] if callable(groups) and name in groups() else None


def get_groups(container: Any) -> dict[str, xr.Dataset]:
    """Return all groups of either container."""
    if isinstance(container, xr.DataTree):
        return {name: child.to_dataset() for name, child in container.children.items()}
    return {name: container[name] for name in container.groups()}


def psislw(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smooth finite weights ``log p - log q``; return them normalised, with Pareto k."""
    with silenced():
        if IS_ARVIZ_1:
            from arviz_stats.base import array_stats

            try:
                # This version negates its input.
                smoothed, khat = array_stats.psislw(-log_weights)
            except ValueError:
                return log_weights, np.inf
        else:
            smoothed, khat = az.psislw(log_weights.copy())
    return np.asarray(smoothed), float(khat)
