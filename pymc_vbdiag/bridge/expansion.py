"""Evaluate graphs of a model's value variables at many flat points."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_vbdiag.bridge.compiling import (
    INTERPRETED,
    compile_function,
    on_flat_vector,
    raise_unless_local,
)
from pymc_vbdiag.bridge.data import largest_array
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array

DRAWS_AT_ONCE = 250
VALUES_AT_ONCE = 4_000_000


class Expansion:
    """Maps points to each graph's values, with a leading axis; NaN where an Op raises."""

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        graphs: Sequence[Any],
        shapes: Sequence[tuple[int, ...]],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        outputs, vector = on_flat_vector(model, layout, graphs)
        if any(hasattr(variable.type, "dims") for variable in ancestors(outputs)):
            outputs = rewrite_graph(outputs, include=("lower_xtensor",), clone=True)
            (vector,) = [v for v in ancestors(outputs) if v.name == vector.name] or [vector]
        self._shapes, self._dtype = shapes, vector.dtype
        # Even a small output may pass through one value per row of the data.
        widest = max(largest_array(outputs), layout.dim, *(int(np.prod(s)) for s in shapes))
        self._chunk = int(np.clip(VALUES_AT_ONCE // widest, 1, DRAWS_AT_ONCE))
        if any(map(_rules_out_batching, ancestors(outputs))):
            self._function = _looped(vector, outputs, compile_kwargs)
        else:
            self._function = _batched(vector, outputs)

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> list[Array]:
        """Return one array per graph."""
        chunks = np.array_split(points.astype(self._dtype), -(-len(points) // self._chunk))
        return list(map(np.concatenate, zip(*map(self._evaluate, chunks), strict=True)))

    def _evaluate(self, points: Array) -> list[Array]:
        try:
            return self._function(points)
        except Exception as error:
            raise_unless_local(error)
        if len(points) == 1:
            return [np.full((1, *shape), np.nan) for shape in self._shapes]
        rows = [self._evaluate(point[None]) for point in points]
        return list(map(np.concatenate, zip(*rows, strict=True)))


def _rules_out_batching(variable: Any) -> bool:
    """Return whether a node is a loop, a random draw or a tensor with dims."""
    # Compiling a batched Scan damages the user's model on PyMC 5.
    has_inner_graph = variable.owner is not None and isinstance(variable.owner.op, HasInnerGraph)
    is_random = isinstance(variable.type, RandomType)
    return has_inner_graph or is_random or hasattr(variable.type, "dims")


def _looped(
    vector: Any, outputs: list[Any], compile_kwargs: Mapping[str, Any]
) -> Callable[[Array], list[Array]]:
    function = compile_function([vector], outputs, **compile_kwargs)
    return lambda points: list(map(np.stack, zip(*map(function, points), strict=True)))


def _batched(vector: Any, outputs: list[Any]) -> Callable[[Array], list[Array]]:
    """Evaluate many points at once in NumPy, which saves a second compilation."""
    matrix = pt.matrix(dtype=vector.dtype, shape=(None, *vector.type.shape))
    stacked = vectorize_graph(outputs, {vector: matrix})
    function = compile_function([matrix], stacked, mode=INTERPRETED)

    def batch(points: Array) -> list[Array]:
        # An output that does not depend on the vector comes back without the leading axis.
        pairs = zip(function(points), outputs, strict=True)
        return [
            np.broadcast_to(values, (len(points), *values.shape[values.ndim - output.ndim :]))
            for values, output in pairs
        ]

    return batch
