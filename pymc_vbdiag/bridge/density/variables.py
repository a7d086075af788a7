"""Turn flat draws into the model's named variables, and describe those variables."""

from collections.abc import Collection, Sequence
from math import prod
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from pymc_vbdiag.bridge.density.audit import Audit
from pymc_vbdiag.bridge.density.expansion import Expansion, JitExpansion, compile_expansion
from pymc_vbdiag.bridge.model.compiling import Compiler, as_tensor, raise_unless_local
from pymc_vbdiag.bridge.model.full_data import rebuild
from pymc_vbdiag.bridge.model.hints import inputs_of
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.wrappers.plain import Presentation
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import INTERNAL, Description, Library, Variable
from pymc_vbdiag.core.names import element_labels, require_known
from pymc_vbdiag.jit.lowering.exactness import feeding_steps

# Transforms under which each coordinate still stands for the element in the same place.
ELEMENTWISE_TRANSFORMS = ("log", "logodds", "interval", "log_exp_m1", "circular")
# A Deterministic larger than this, and than the flat vector, is reported on request only.
MAX_DETERMINISTIC_SIZE = 10_000


class Variables:
    """The free variables and Deterministics to report on; `point` is one to measure them at.

    Those that read the `streamed` containers are left out.
    """

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        var_names: list[str] | None,
        point: Array | None = None,
        compiler: Compiler | None = None,
        presentation: Presentation | None = None,
        streamed: Collection[Any] = (),
    ) -> None:
        self._compiler, self._shown = compiler or Compiler(), presentation or Presentation()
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
        else:
            names = [name for name in names if name not in self._shown.hidden]
        named = model.named_vars | self._shown.graphs
        graphs = model.replace_rvs_by_values([named[name] for name in names])
        self._graphs = dict(zip(names, _with_wide_counts(graphs), strict=True))
        self._expansions: dict[str, Expansion] = {}
        self._containers = list(streamed)
        self._streamed = [n for n in names if streamed and inputs_of(self._graphs[n], streamed)]
        if self._streamed and var_names is not None:
            raise ValueError(
                f"Expected `var_names` that do not read the rows of `data`, got {self._streamed}. "
                "Compute those from the corrected draws, batch by batch."
            )
        names = [name for name in names if name not in self._streamed]

        shapes = self._measure(names, np.zeros(layout.dim) if point is None else point)
        self._failing = [name for name in names if name not in shapes]
        if self._failing and var_names is not None:
            raise ValueError(
                f"Expected `var_names` that can be computed at the fit's mean, got {self._failing}"
                ", where an Op raises. Leave them out, or fit again from a valid start."
            )
        is_limited = var_names is None and not self._shown.keeps_large
        limit = max(MAX_DETERMINISTIC_SIZE, layout.dim) if is_limited else np.inf
        self._large = [n for n in shapes if n not in self._free and prod(shapes[n]) > limit]
        self._shapes = {name: shape for name, shape in shapes.items() if name not in self._large}

    @property
    def sizes(self) -> dict[str, int]:
        """The number of elements of each variable."""
        return {name: prod(shape) for name, shape in self._shapes.items()}

    def describe(self, library: Library) -> Description:
        """Return the names, labels and data that a report needs."""
        model = self._model
        coords = {dim: list(values) for dim, values in model.coords.items() if values is not None}
        dims = {name: list(own) for name, own in model.named_vars_to_dims.items()}
        labels = [
            label for name in self._layout.shapes for label in self._labels(name, coords, dims)
        ]
        stems = [name for name, shape in self._layout.shapes.items() for _ in range(prod(shape))]
        owners = [self._owners[stem] for stem in stems]
        # Under a transform that mixes the elements, a coordinate stands for the whole variable.
        whole = {owner: not self._is_elementwise(owner) for owner in self._free}
        elements = [label[len(stem) :] for label, stem in zip(labels, stems, strict=True)]
        names = [
            self._shown.stand_ins.get(owner, owner) + ("" if whole[owner] else element)
            for owner, element in zip(owners, elements, strict=True)
        ]
        labels = [
            f"{stem}{INTERNAL if stem in self._shown.graphs else ''}{element}"
            for stem, element in zip(stems, elements, strict=True)
        ]
        # A streamed container holds one batch, which must not be stored as if it were the data.
        of_batch = [one.name for one in self._containers] + [
            one.name
            for one in model.observed_RVs
            if inputs_of(model.rvs_to_values[one], self._containers)
        ]
        return Description(
            labels,
            names,
            [self._shown.stand_ins.get(owner, owner) for owner in owners],
            {name: self._describe(name) for name in self._shapes},
            coords,
            dims | dict(self._shown.dims),
            {k: v for k, v in find_observations(model).items() if k not in of_batch},
            {k: v for k, v in find_constants(model).items() if k not in of_batch},
            self._large,
            self._failing,
            self._streamed,
            library,
        )

    def expand(self, points: Array, names: Sequence[str] | None = None) -> dict[str, Array]:
        """Return the variables' values at flat points, with a leading axis for the draws.

        One that makes up most of the points is a view of them.
        """
        return {name: self._values(points, name) for name in names or self._shapes}

    def wrong_by(self, audit: Audit) -> list[str]:
        """Name the variables that our compiler computes otherwise than PyTensor does."""
        ours = [name for name, one in self._expansions.items() if isinstance(one, JitExpansion)]
        return audit.wrong_variables({name: self._graphs[name] for name in ours}, self._values)

    def _values(self, points: Array, name: str) -> Array:
        if self._is_identity(name):
            return self._cut(points, name)
        if name not in self._expansions:
            own = [self._graphs[name]], [self._shapes[name]]
            self._expansions[name] = compile_expansion(
                self._model,
                self._layout,
                *own,
                self._compiler,
                "transform" if self._is_own(name) else "deterministic",
            )
        return self._expansions[name](points)[0]

    def _is_identity(self, name: str) -> bool:
        return self._is_own(name) and self._model.rvs_to_transforms[self._free[name]] is None

    def _is_own(self, name: str) -> bool:
        """Return whether a name stands for a free variable as the PyMC model has it."""
        return name in self._free and name not in self._shown.graphs

    def _cut(self, points: Array, name: str) -> Array:
        value = self._model.rvs_to_values[self._free[name]]
        part = points[:, self._layout.slices[value.name]]
        part = part.astype(value.dtype, copy=2 * part.size <= points.size)
        return part.reshape(len(points), *self._shapes[name])

    def _measure(self, names: list[str], point: Array) -> dict[str, tuple[int, ...]]:
        """Return the shapes of those variables that can be computed at a point."""
        static = {name: as_tensor(self._graphs[name]).type.shape for name in names}
        if all(name in self._free and None not in shape for name, shape in static.items()):
            return static
        graphs = [as_tensor(self._graphs[name]).shape for name in names]
        try:
            shapes = evaluate_once(self._model, self._layout, graphs, point)
        except Exception as error:
            raise_unless_local(error)
            if len(names) == 1:
                return {}
            return {k: v for name in names for k, v in self._measure([name], point).items()}
        return {name: tuple(map(int, shape)) for name, shape in zip(names, shapes, strict=True)}

    def _describe(self, name: str) -> Variable:
        sources = inputs_of(self._graphs[name], self._model.value_vars)
        indices = np.concatenate([np.empty(0, dtype=int), *map(self._layout.indices, sources)])
        size = prod(self._shapes[name])
        if not self._is_own(name):
            is_free = name in self._free or name in self._shown.stand_ins.values()
            has_steps = not feeding_steps([self._graphs[name]]).isdisjoint(self._model.value_vars)
            return Variable(indices, size=size, is_derived=not is_free, has_steps=has_steps)
        own = self._layout.indices(self._model.rvs_to_values[self._free[name]].name)
        aligned = self._is_elementwise(name) and len(sources) == 1
        return Variable(indices, own, aligned, is_identity=self._is_identity(name), size=size)

    def _is_elementwise(self, name: str) -> bool:
        return is_elementwise(self._model, self._free[name])

    def _labels(self, value_name: str, coords: dict, dims: dict) -> list[str]:
        """Label a value variable's coordinates, by the model's coords where those apply."""
        shape, owner = self._layout.shapes[value_name], self._owners[value_name]
        own_dims = dims.get(owner, ()) if self._is_elementwise(owner) else ()
        return element_labels(value_name, shape, [coords.get(dim) for dim in own_dims])


def is_elementwise(model: pm.Model, variable: Any) -> bool:
    """Return whether each of a free variable's coordinates stands for the element in its place."""
    transform = model.rvs_to_transforms[variable]
    return transform is None or transform.name in ELEMENTWISE_TRANSFORMS


def _with_wide_counts(graphs: list[Any]) -> list[Any]:
    """Take running sums and products of booleans or small integers in int64, as NumPy does.

    PyTensor declares the dtype of their input, which some of its backends then cut them to.
    """
    for node in toposort(graphs):
        if isinstance(node.op, CumOp) and np.can_cast(node.inputs[0].dtype, "int32"):
            wide = node.op(node.inputs[0].astype("int64"))
            return _with_wide_counts(rebuild(graphs, {node.outputs[0]: wide}))
    return graphs
