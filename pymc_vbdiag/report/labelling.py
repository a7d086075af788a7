"""Give arrays the dims and coords of the user's model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Description
from pymc_vbdiag.core.limits import chain_count


def labelled(
    arrays: dict[str, Array],
    description: Description,
    leading: dict[str, Any] | None = None,
    **attrs: Any,
) -> xr.Dataset:
    """Use the model's dims and coords where they fit, and ArviZ's defaults elsewhere.

    `leading` holds the coords of any axes before a variable's own.
    """
    leading = leading or {}
    variables, lengths = {}, {dim: len(values) for dim, values in description.coords.items()}
    for name, values in arrays.items():
        given, dims = list(description.dims.get(name, ())), []
        for axis, length in enumerate(values.shape[len(leading) :]):
            dim = given[axis] if axis < len(given) else None
            if not dim or dim in dims or lengths.setdefault(dim, length) != length:
                dim = f"{name}_dim_{axis}"
                lengths[dim] = length
            dims.append(dim)
        variables[name] = ((*leading, *dims), values)
    used = dict.fromkeys(dim for dims, _ in variables.values() for dim in dims[len(leading) :])
    coords = {dim: _coordinate(dim, description.coords.get(dim), lengths[dim]) for dim in used}
    return xr.Dataset(variables, leading | coords, attrs)


def as_chains(draws: dict[str, Array], description: Description, **attrs: Any) -> xr.Dataset:
    """Label draws that are those of one chain after another."""
    count = max(map(len, draws.values()), default=0)
    chains = chain_count(count)
    leading = {"chain": np.arange(chains), "draw": np.arange(count // chains)}
    split = {k: own.reshape(chains, count // chains, *own.shape[1:]) for k, own in draws.items()}
    return labelled(split, description, leading, **attrs)


def _coordinate(dim: str, values: list[Any] | None, length: int) -> xr.Variable:
    """Keep the model's own values, which predictive sampling compares, but make them savable."""
    if values is None or len(values) != length:
        return xr.Variable(dim, np.arange(length))
    if all(isinstance(value, str) for value in values):
        return xr.Variable(dim, np.array(values, dtype=str))
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return xr.Variable(dim, index.values)
    if any(isinstance(value, tuple) for value in values):
        return xr.Variable(dim, np.array([str(value) for value in values]))
    # netCDF has no type for calendar dates, time zones or periods, so a file gets their text.
    width = max(len(str(value)) for value in values)
    objects = pd.Index(values, dtype=object)
    return xr.Variable(dim, objects, encoding={"dtype": f"U{width}"})
