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
        names = self._chosen(var_names)
        named = model.named_vars | self._shown.graphs
        graphs = model.replace_rvs_by_values([named[name] for name in names])
        self._graphs = dict(zip(names, _with_wide_counts(graphs), strict=True))
        self._expansions: dict[str, Expansion] = {}
        self._containers = list(streamed)
        self._streamed = [n for n in names if streamed and inputs_of(self._graphs[n], streamed)]
        names = [name for name in names if name not in self._streamed]
        self._shapes = self._measure(names, np.zeros(layout.dim) if point is None else point)
        self._failing = [name for name in names if name not in self._shapes]
        self._large: list[str] = []
        if var_names is not None:
            self._require_all()
        elif not self._shown.keeps_large:
            self._leave_out_large()

    def _chosen(self, var_names: list[str] | None) -> list[str]:
        """Return the names to report on, in the model's order."""
        names = [self._owners[name] for name in self._layout.shapes]
        names += [variable.name for variable in self._model.deterministics]
        if var_names is None:
            return [name for name in names if name not in self._shown.hidden]
        chosen = [self._owners.get(name, name) for name in var_names]
        require_known("var_names", chosen, names)
        return [name for name in names if name in chosen]

    def _require_all(self) -> None:
        if self._streamed:
            raise ValueError(
                f"Expected `var_names` that do not read the rows of `data`, got {self._streamed}. "
                "Compute those from the corrected draws, batch by batch."
            )
        if self._failing:
            raise ValueError(
                f"Expected `var_names` that can be computed at the fit's mean, got {self._failing}"
                ", where an Op raises. Leave them out, or fit again from a valid start."
            )

    def _leave_out_large(self) -> None:
        limit = max(MAX_DETERMINISTIC_SIZE, self._layout.dim)
        self._large = [k for k, size in self.sizes.items() if k not in self._free and size > limit]
        self._shapes = {k: shape for k, shape in self._shapes.items() if k not in self._large}

    @property
    def sizes(self) -> dict[str, int]:
        """The number of elements of each variable."""
        return {name: prod(shape) for name, shape in self._shapes.items()}

    def describe(self, library: Library) -> Description:
        """Return the names, labels and data that a report needs."""
        model = self._model
        coords = {dim: list(values) for dim, values in model.coords.items() if values is not None}
        dims = {name: list(own) for name, own in model.named_vars_to_dims.items()}
        labels, names, owners = self._coordinates(coords, dims)
        return Description(
            labels,
            names,
            owners,
            {name: self._describe(name) for name in self._shapes},
            coords,
            dims | dict(self._shown.dims),
            self._without_batches(find_observations(model)),
            self._without_batches(find_constants(model)),
            self._large,
            self._failing,
            self._streamed,
            library,
        )

    def _coordinates(self, coords: dict, dims: dict) -> tuple[list[str], list[str], list[str]]:
        """Return each coordinate's label, and its element and variable as the user knows them."""
        labels, names, owners = [], [], []
        for stem in self._layout.shapes:
            owner, mark = self._owners[stem], INTERNAL if stem in self._shown.graphs else ""
            shown, is_elementwise = (
                self._shown.stand_ins.get(owner, owner),
                self._is_elementwise(owner),
            )
            for label in self._labels(stem, coords, dims):
                element = label.removeprefix(stem)
                labels.append(stem + mark + element)
                # Under a transform that mixes the elements, a coordinate stands for the whole.
                names.append(shown + element if is_elementwise else shown)
                owners.append(shown)
        return labels, names, owners

    def _without_batches(self, data: dict[str, Array]) -> dict[str, Array]:
        """Leave out what holds one batch, which must not be stored as if it were the data."""
        model, of_batch = self._model, [one.name for one in self._containers]
        for one in model.observed_RVs:
            if inputs_of(model.rvs_to_values[one], self._containers):
                of_batch.append(one.name)
        return {name: values for name, values in data.items() if name not in of_batch}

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
        found = static | self._evaluated_shapes([k for k in names if None in static[k]], point)
        return {name: shape for name, shape in found.items() if None not in shape}

    def _evaluated_shapes(self, names: list[str], point: Array) -> dict[str, tuple[int, ...]]:
        if not names:
            return {}
        graphs = [as_tensor(self._graphs[name]).shape for name in names]
        try:
            shapes = evaluate_once(self._model, self._layout, graphs, point)
        except Exception as error:
            raise_unless_local(error)
            if len(names) == 1:
                return {}
            each = (self._evaluated_shapes([name], point) for name in names)
            return {name: shape for one in each for name, shape in one.items()}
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
