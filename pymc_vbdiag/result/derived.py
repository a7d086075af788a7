"""Call a user's function on draws, see which of them it reads, and store what it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_vbdiag.core.arrays import Array

SAMPLE_DIMS = ("chain", "draw")


class _Watched(BackendArray):
    """A variable's draws, which xarray fetches as it would from a file: only what is used."""

    def __init__(self, draws: Array) -> None:
        self.draws, self.shape, self.dtype = draws, draws.shape, draws.dtype
        self.is_read = np.zeros(draws.shape[len(SAMPLE_DIMS) :], dtype=bool)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._fetch)

    def __deepcopy__(self, memo: Any) -> "_Watched":
        return self

    def _fetch(self, key: tuple) -> Array:
        self.is_read[key[len(SAMPLE_DIMS) :]] = True
        return np.array(self.draws[key])


class Reads:
    """A `dataset` of some `draws` that notes which elements are read from it."""

    def __init__(self, draws: xr.Dataset) -> None:
        self.draws = draws = draws.transpose(*SAMPLE_DIMS, ...)
        self._watched = {name: _Watched(own.values) for name, own in draws.items()}
        variables = {
            # The outer layer makes a copy for a function that writes to its argument.
            name: (draws[name].dims, indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(own)))
            for name, own in self._watched.items()
        }
        cached = {n: (dims, indexing.MemoryCachedArray(v)) for n, (dims, v) in variables.items()}
        self.dataset = xr.Dataset(cached, draws.coords, draws.attrs)

    @property
    def names(self) -> list[str]:
        """The variables of which anything was read."""
        return [str(name) for name, own in self._watched.items() if own.is_read.any()]

    def mark(self, name: str, elements: Array) -> None:
        """Count some elements of a variable as read."""
        self._watched[name].is_read |= elements

    def values(self) -> Array:
        """Return the draws of the elements that were read, a column for each."""
        parts = [as_rows(self.draws[n])[:, w.is_read.ravel()] for n, w in self._watched.items()]
        return np.hstack(parts).astype(float, copy=False)

    def of(self, per_element: Mapping[Any, xr.DataArray]) -> Array:
        """Return a number for each of those elements; NaN for a variable that has none."""
        return np.concatenate(
            [
                per_element[name].values[own.is_read]
                if name in per_element
                else np.full(own.is_read.sum(), np.nan)
                for name, own in self._watched.items()
            ]
        )

    def with_values(self, points: Array) -> xr.Dataset:
        """Return one chain of draws in which those elements have other values."""
        rows = np.arange(len(points)) % self.draws.sizes["draw"]
        draws = self.draws.isel(chain=[0], draw=rows).assign_coords(draw=np.arange(len(points)))
        edges = np.cumsum([own.is_read.sum() for own in self._watched.values()])[:-1]
        for (name, own), part in zip(self._watched.items(), np.hsplit(points, edges), strict=True):
            if own.dtype.kind == "f":
                draws[name].values[0][:, own.is_read] = part
        return draws


def call_on(draws: xr.Dataset, name: str, function: Callable[[xr.Dataset], Any]) -> xr.DataArray:
    """Return a function's value as numbers along ``chain``, ``draw`` and then its own dims."""
    sizes = tuple(draws.sizes[dim] for dim in SAMPLE_DIMS)
    found = function(draws)
    if isinstance(found, np.ndarray) and found.shape[: len(sizes)] == sizes:
        own = [f"{name}_dim_{axis}" for axis in range(found.ndim - len(sizes))]
        found = xr.DataArray(found, dims=(*SAMPLE_DIMS, *own))
    if not isinstance(found, xr.DataArray) or tuple(map(found.sizes.get, SAMPLE_DIMS)) != sizes:
        got = f"the sizes {dict(found.sizes)}" if isinstance(found, xr.DataArray) else ""
        raise ValueError(
            f"Expected `{name}` to return a DataArray with a value for each chain and draw, got "
            f"{got or f'a {type(found).__name__}'}. Reduce only over the variables' own dims."
        )
    if found.dtype.kind not in "biuf":
        raise TypeError(f"Expected `{name}` to return real numbers, got the dtype {found.dtype}.")
    found = found.transpose(*SAMPLE_DIMS, ...)
    coords = {dim: draws[dim].variable for dim in SAMPLE_DIMS}
    for dim in found.dims[len(sizes) :]:
        # A stacked index cannot be saved, but its text can.
        is_stacked = found.get_index(dim).nlevels > 1
        labels = np.array(list(map(str, found[dim].values))) if is_stacked else found[dim].variable
        coords[dim] = labels
    return xr.DataArray(found.values, coords, found.dims)


def as_rows(draws: xr.DataArray) -> Array:
    """Return a variable's draws with a row for each, and a column for each element."""
    return draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)


def with_variable(
    groups: dict[str, xr.Dataset], name: str, added: dict[str, xr.DataArray]
) -> dict[str, xr.Dataset]:
    """Add a variable to those of its groups that exist; a dim with other labels is renamed."""
    posterior, new = groups["posterior"], added["posterior"]
    renamed = {
        dim: f"{name}_{dim}"
        for dim in new.dims[len(SAMPLE_DIMS) :]
        if dim in posterior.data_vars
        or (dim in posterior.dims and not posterior.get_index(dim).equals(new.get_index(dim)))
    }
    return groups | {
        group: groups[group].assign({name: variable.rename(renamed)})
        for group, variable in added.items()
        if group in groups
    }


def beside(posterior: xr.Dataset, predictions: xr.Dataset) -> xr.Dataset:
    """Add predictions, and leave out the variables whose dims have other labels there."""
    shared = [dim for dim in predictions.dims if dim in posterior.dims]
    clashes = [d for d in shared if not posterior.get_index(d).equals(predictions.get_index(d))]
    if not set(clashes).isdisjoint(SAMPLE_DIMS):
        raise ValueError(
            "Expected a prediction for each of the posterior's draws, got the sizes "
            f"{dict(predictions.sizes)}. Predict from the whole result."
        )
    return posterior.drop_dims(clashes).assign(predictions)
