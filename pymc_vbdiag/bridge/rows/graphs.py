"""Rewrite a model's log density as a prior, plus one term for each of any number of rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.variational.minibatch_rv import get_scaling
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.model.compiling import log_densities
from pymc_vbdiag.bridge.model.full_data import rebuild
from pymc_vbdiag.bridge.model.minibatch import has_total_size
from pymc_vbdiag.bridge.model.terms import split_terms
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.rows.batches import Columns

# An integer constant of at most this size that holds the number of rows is taken for a shape.
MAX_SHAPE_LENGTH = 8


@dataclass(frozen=True)
class RowGraphs:
    """Each term's vector over the rows that some containers of our own hold."""

    containers: dict[str, Any]
    terms: dict[str, Any]

    def hold(self, columns: Columns) -> None:
        """Put rows into the containers."""
        for name, container in self.containers.items():
            container.set_value(columns[name], borrow=True)


class SplitModel:
    """The elementwise log densities of a model, without any factor of ``total_size``."""

    def __init__(self, model: pm.Model) -> None:
        self._model, owners = model, [*model.free_RVs, *model.observed_RVs, *model.potentials]
        self.graphs = {o.name: g for o, g in zip(owners, log_densities(model, owners), strict=True)}
        for variable in filter(has_total_size, model.observed_RVs):
            shape = model.rvs_to_values[variable].shape
            self.graphs[variable.name] /= get_scaling(variable.owner.inputs[1:], shape)

    def readers(self, leaves: Mapping[str, Any]) -> list[str]:
        """Name the terms that read some arrays, or raise if a prior does."""
        wanted = set(leaves.values())
        names = [name for name, one in self.graphs.items() if wanted & set(ancestors([one]))]
        if local := [one.name for one in self._model.free_RVs if one.name in names]:
            raise ValueError(
                "Expected rows in the likelihood only, got a container of `data` in the prior of "
                f"{shortlist(local)}. Give the prior fixed numbers, and index any effects by row."
            )
        if not names:
            raise ValueError(
                f"Expected the likelihood to read {shortlist(list(leaves))}, got one that does not."
            )
        return names

    def over_rows(
        self, leaves: Mapping[str, Any], head: Columns, factors: Mapping[str, float], rows: int = 0
    ) -> RowGraphs:
        """Put new containers with the rows of `head` in place of some `leaves`.

        If those are arrays of so many `rows`, any axis may be the rows', and shapes may be fixed.
        """
        containers = {
            name: pytensor.shared(values, name, shape=(None, *values.shape[1:]))
            for name, values in head.items()
        }
        length = next(iter(containers.values())).shape[0]
        replacements = {
            leaf: _in_place_of(leaf, containers[name], rows) for name, leaf in leaves.items()
        }
        graphs = {name: self.graphs[name] for name in self.readers(leaves)}
        for dim in {self._model.named_vars_to_dims.get(name, [None])[0] for name in leaves}:
            if dim in self._model.dim_lengths:
                own = self._model.dim_lengths[dim]
                replacements[own] = length.astype(own.dtype)
        for leaf in ancestors(list(graphs.values())):
            if rows and _is_shape(leaf) and (leaf.data == rows).any():
                replacements[leaf] = pt.where(leaf.data == rows, length, leaf.data).astype(
                    leaf.dtype
                )
        rebuilt = rebuild(list(graphs.values()), replacements)
        terms = {
            name: factors.get(name, 1)
            * _per_row(graph, length, is_potential=self._model[name] in self._model.potentials)
            for name, graph in zip(graphs, rebuilt, strict=True)
        }
        return RowGraphs(containers, terms)


def _in_place_of(leaf: Any, container: Any, rows: int) -> Any:
    if hasattr(leaf.type, "dims"):
        return leaf.type.clone(shape=container.type.shape).filter_variable(container)
    if not rows:
        return container
    content = leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True)
    return pt.moveaxis(container, 0, content.shape.index(rows))


def _is_shape(leaf: Any) -> bool:
    is_array = isinstance(leaf, Constant) and isinstance(leaf.data, np.ndarray)
    return is_array and leaf.data.dtype.kind == "i" and leaf.data.size <= MAX_SHAPE_LENGTH


def _per_row(graph: Any, length: Any, *, is_potential: bool) -> Any:
    """Add up each row's elements. What a Potential has summed is taken apart, or else spread."""
    parts = split_terms(graph) if is_potential and not graph.ndim else [graph]
    vectors = [
        part.sum() / length
        if all(part.broadcastable)
        else part.sum(axis=tuple(range(1, part.ndim)))
        for part in parts
    ]
    return pt.add(pt.zeros([length]), *vectors)
