"""Evaluate graphs of a model's value variables at many flat points."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_vbdiag.bridge.density.jit_graphs import ValueGraphs, if_supported
from pymc_vbdiag.bridge.model.cache import remembered
from pymc_vbdiag.bridge.model.compiling import (
    INTERPRETED,
    Compiler,
    compile_function,
    on_flat_vector,
    purpose,
    raise_unless_local,
)
from pymc_vbdiag.bridge.model.data import largest_array
from pymc_vbdiag.bridge.model.interpreter import Interpreter, without_dims
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.jit.kernel import Kernel

DRAWS_AT_ONCE = 1000

Expansion: TypeAlias = Callable[[Array], list[Array]]


def compile_expansion(
    model: pm.Model,
    layout: Layout,
    graphs: Sequence[Any],
    shapes: Sequence[tuple[int, ...]],
    compiler: Compiler,
    kind: Literal["transform", "deterministic", "likelihood"],
) -> Expansion:
    """Return a map from points to each graph's values, with a leading axis for the points."""
    # Rewriting takes longer than all else, and PyMC's transforms are stable as they are written.
    make = partial(ValueGraphs, model, layout, graphs, stable=kind == "transform")
    native = partial(remembered, model, graphs, purpose(f"native {kind}", layout), make)
    kernel = if_supported(graphs, lambda: native().compiled()) if compiler.uses_jit else None
    if kernel is not None:
        return JitExpansion(kernel, [graph.dtype for graph in graphs], compiler.threads)
    is_heavy = kind == "likelihood"
    return _PyTensorExpansion(model, layout, graphs, shapes, compiler.options, is_heavy=is_heavy)


@dataclass(frozen=True)
class JitExpansion:
    """A kernel, whose doubles are given the `dtypes` of its graphs."""

    kernel: Kernel
    dtypes: list[str]
    threads: Threads

    def __call__(self, points: Array) -> list[Array]:
        """Return one array per graph."""
        pairs = zip(self.kernel(points, threads=self.threads), self.dtypes, strict=True)
        return [values.astype(dtype, copy=False) for values, dtype in pairs]


class _PyTensorExpansion:
    """Gives NaN where an Op raises.

    A graph that `is_heavy` is compiled, and others run on NumPy if they can.
    """

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        graphs: Sequence[Any],
        shapes: Sequence[tuple[int, ...]],
        compile_kwargs: Mapping[str, Any],
        *,
        is_heavy: bool = False,
    ) -> None:
        make = partial(_Functions, model, layout, graphs, compile_kwargs, is_heavy)
        settings = purpose("heavy" if is_heavy else "light", layout, compile_kwargs)
        self._functions, self._shapes = remembered(model, graphs, settings, make), shapes
        # Even a small output may pass through one value per row of the data.
        widest = max(largest_array(graphs), layout.dim, *(int(np.prod(s)) for s in shapes))
        self._chunk = int(np.clip(VALUES_AT_ONCE // widest, 1, DRAWS_AT_ONCE))

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> list[Array]:
        """Return one array per graph."""
        outputs: list[Array] = []
        for first in range(0, len(points), self._chunk):
            rows = slice(first, first + self._chunk)
            parts = self._at_many(points[rows].astype(self._functions.vector.dtype, copy=False))
            outputs = outputs or [np.empty((len(points), *p.shape[1:]), p.dtype) for p in parts]
            for i, part in enumerate(parts):
                # An integer variable turns to floats where it has to hold a NaN.
                outputs[i] = outputs[i].astype(np.result_type(outputs[i], part), copy=False)
                outputs[i][rows] = part
        return outputs

    def _at_many(self, points: Array) -> list[Array]:
        if self._functions.batch is not None:
            try:
                return self._functions.batch(points)
            except Exception as error:
                # One point may be to blame, or the batching itself; the loop copes with both.
                raise_unless_local(error)
        return list(map(np.stack, zip(*map(self._at_one, points), strict=True)))

    def _at_one(self, point: Array) -> list[Array]:
        function = self._functions.single
        try:
            return function(point)
        except Exception as error:
            raise_unless_local(error)
            return [np.full(shape, np.nan) for shape in self._shapes]


class _Functions:
    """Some graphs as a function of one point and, where NumPy can do that, of many."""

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        graphs: Sequence[Any],
        compile_kwargs: Mapping[str, Any],
        is_heavy: bool,
    ) -> None:
        outputs, vector = on_flat_vector(model, layout, graphs)
        outputs = without_dims(outputs)
        self.vector, self._outputs, self._compile_kwargs = vector, outputs, compile_kwargs
        self.batch: Callable[[Array], list[Array]] | None = None
        if not (is_heavy or any(map(_rules_out_batching, ancestors(outputs)))):
            self._compile_kwargs = {"mode": INTERPRETED}
            with suppress(NotImplementedError, TypeError, ValueError):
                self.batch = _batched(vector, outputs)

    @cached_property
    def single(self) -> Callable[[Array], list[Array]]:
        return compile_function([self.vector], self._outputs, **self._compile_kwargs)


def _rules_out_batching(variable: Any) -> bool:
    """Return whether a node is a loop, a random draw or a tensor with dims."""
    # Compiling a batched Scan damages the user's model on PyMC 5.
    has_inner_graph = variable.owner is not None and isinstance(variable.owner.op, HasInnerGraph)
    is_random = isinstance(variable.type, RandomType)
    return has_inner_graph or is_random or hasattr(variable.type, "dims")


def _batched(vector: Any, outputs: list[Any]) -> Callable[[Array], list[Array]]:
    """Evaluate many points at once in NumPy, which saves a second compilation."""
    matrix = pt.matrix(dtype=vector.dtype, shape=(None, *vector.type.shape))
    interpreter = Interpreter(vectorize_graph(outputs, {vector: matrix}))

    def batch(points: Array) -> list[Array]:
        # An output that does not depend on the vector comes back without the leading axis.
        pairs = zip(interpreter({matrix: points}), outputs, strict=True)
        return [
            np.broadcast_to(values, (len(points), *values.shape[values.ndim - output.ndim :]))
            for values, output in pairs
        ]

    return batch
