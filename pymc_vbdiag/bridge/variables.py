"""Turn flat draws into the model's named variables, and describe those variables."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pytensor.compile.mode import Mode
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_vbdiag.bridge.density import compile_function, on_flat_vector
from pymc_vbdiag.bridge.graph import inputs_of
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Description, Variable
from pymc_vbdiag.core.names import element_labels, require_known

# Transforms under which each coordinate still stands for the element in the same place.
ELEMENTWISE_TRANSFORMS = ("log", "logodds", "interval", "log_exp_m1", "circular")
DRAWS_AT_ONCE = 250


class Variables:
    """The free variables and Deterministics to report on."""

    def __init__(self, model: pm.Model, layout: Layout, var_names: list[str] | None) -> None:
        self._model, self._layout = model, layout
        self._free = {variable.name: variable for variable in model.free_RVs}
        value_names = [model.rvs_to_values[variable].name for variable in model.free_RVs]
        self._owners = dict(zip(value_names, self._free, strict=True))
        names = [self._owners[name] for name in layout.shapes]
        names += [variable.name for variable in model.deterministics]
        if var_names is not None:
            chosen = [self._owners.get(name, name) for name in var_names]
            require_known("var_names", chosen, names)
            names = [name for name in names if name in chosen]
        graphs = model.replace_rvs_by_values([model[name] for name in names])
        self._graphs = dict(zip(names, graphs, strict=True))

    def describe(self) -> Description:
        """Return the names, labels and data that a report needs."""
        coords, dims = coords_and_dims_for_inferencedata(self._model)
        labels = [
            label for name in self._layout.shapes for label in self._labels(name, coords, dims)
        ]
        variables = {name: self._describe(name) for name in self._graphs}
        observed, constants = find_observations(self._model), find_constants(self._model)
        return Description(labels, variables, coords, dims, observed, constants)

    def expand(self, points: Array) -> dict[str, Array]:
        """Return each variable's values at flat points, with a leading axis for the draws."""
        chunks = np.array_split(points, -(-len(points) // DRAWS_AT_ONCE))
        with np.errstate(all="ignore"):
            columns = zip(*map(self._function, chunks), strict=True)
        return dict(zip(self._graphs, map(np.concatenate, columns), strict=True))

    @cached_property
    def _function(self) -> Callable[[Array], list[Array]]:
        graphs = [pt.as_tensor(g, allow_xtensor_conversion=True) for g in self._graphs.values()]
        outputs, vector = on_flat_vector(self._model, self._layout, graphs)
        if not any(map(_needs_compiling, ancestors(outputs))):
            return _batched(vector, outputs)
        function = compile_function([vector], outputs, random_seed=0)

        def loop(points: Array) -> list[Array]:
            rows = [function(point) for point in points.astype(vector.dtype)]
            return [np.stack(column) for column in zip(*rows, strict=True)]

        return loop

    def _describe(self, name: str) -> Variable:
        sources = inputs_of(self._graphs[name], self._model.value_vars)
        indices = np.concatenate([np.empty(0, dtype=int), *map(self._layout.indices, sources)])
        if name not in self._free:
            return Variable(indices)
        own = self._layout.indices(self._model.rvs_to_values[self._free[name]].name)
        transform = self._model.rvs_to_transforms[self._free[name]]
        aligned = self._is_elementwise(name) and len(sources) == 1
        return Variable(indices, own, aligned, is_identity=transform is None)

    def _is_elementwise(self, name: str) -> bool:
        transform = self._model.rvs_to_transforms[self._free[name]]
        return transform is None or transform.name in ELEMENTWISE_TRANSFORMS

    def _labels(self, value_name: str, coords: dict, dims: dict) -> list[str]:
        """Label a value variable's coordinates, by the model's coords where those apply."""
        shape, owner = self._layout.shapes[value_name], self._owners[value_name]
        own_dims = dims.get(owner, ()) if self._is_elementwise(owner) else ()
        return element_labels(value_name, shape, [coords.get(dim) for dim in own_dims])


def _needs_compiling(variable: Any) -> bool:
    """Return whether a node rules out batching: a loop, a random draw or a tensor with dims."""
    # Compiling a batched Scan damages the user's model on PyMC 5.
    has_inner_graph = variable.owner is not None and isinstance(variable.owner.op, HasInnerGraph)
    is_random = isinstance(variable.type, RandomType)
    return has_inner_graph or is_random or hasattr(variable.type, "dims")


def _batched(vector: Any, outputs: list[Any]) -> Callable[[Array], list[Array]]:
    """Evaluate many points at once in NumPy, which saves a second compilation."""
    matrix = pt.matrix(dtype=vector.dtype, shape=(None, *vector.type.shape))
    stacked = vectorize_graph(outputs, {vector: matrix})
    function = compile_function([matrix], stacked, mode=Mode(linker="py", optimizer="fast_compile"))

    def batch(points: Array) -> list[Array]:
        # An output that does not depend on the vector comes back without the leading axis.
        pairs = zip(function(points.astype(vector.dtype)), outputs, strict=True)
        return [
            np.broadcast_to(values, (len(points), *values.shape[values.ndim - output.ndim :]))
            for values, output in pairs
        ]

    return batch
