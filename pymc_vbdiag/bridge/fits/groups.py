"""Match the groups of an earlier fit to a model's by their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_vbdiag.bridge.density.variables import is_elementwise
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import label_texts


def in_model_order(draws: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Return draws with the model's labels along each dim; the first group fills any gaps."""
    places = _places(draws.indexes, model)
    return draws.isel({dim: np.maximum(own, 0) for dim, own in places.items()})


def new_groups(
    coords: Mapping[Any, Any], model: pm.Model, layout: Layout, *, in_place: bool
) -> Array:
    """Return which coordinates a fit with some `coords` says nothing about.

    If it stays `in_place`, a group that has moved counts as new.
    """
    places, is_new = _places(coords, model), np.zeros(layout.dim, dtype=bool)
    for variable in model.free_RVs:
        name = model.rvs_to_values[variable].name
        own = is_new[layout.slices[name]].reshape(layout.shapes[name])
        for axis, dim in enumerate(model.named_vars_to_dims.get(variable.name, ())):
            if dim not in places:
                continue
            lacks = places[dim] != np.arange(len(places[dim])) if in_place else places[dim] < 0
            if is_elementwise(model, variable):
                np.moveaxis(own, axis, 0)[lacks] = True
            elif lacks.any() or len(lacks) != len(coords[dim]):
                # Each share of a simplex, say, depends on which others there are.
                own[...] = True
    return is_new


def _places(coords: Mapping[Any, Any], model: pm.Model) -> dict[str, Array]:
    """Return where each of the model's labels is among `coords`, or -1; unless labels repeat."""
    dims = {dim for one in model.free_RVs for dim in model.named_vars_to_dims.get(one.name, ())}
    places = {}
    for dim in dims.intersection(coords):
        if coords[dim] is None or model.coords.get(dim) is None:
            continue
        old, new = (pd.Index(list(one[dim]), tupleize_cols=False) for one in (coords, model.coords))
        # A saved result has some kinds of labels as text.
        old_text, new_text = (pd.Index(label_texts(one.to_numpy())) for one in (old, new))
        if len(old) and old_text.is_unique and new_text.is_unique and old.is_unique:
            places[dim] = np.maximum(old.get_indexer(new), old_text.get_indexer(new_text))
    return places
