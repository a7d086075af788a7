"""Evaluate a graph at many points at once, where that turns into matrix products.

The choice rests on the graph and not on a clock, because the two routes round differently and one
seed must give one result. ``benchmarks/batching.py`` measures what is behind the thresholds.
"""

from collections.abc import Mapping
from functools import cached_property
from math import prod
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType

from pymc_vbdiag.bridge.compiling import INTERPRETED, compile_function, raise_unless_local
from pymc_vbdiag.bridge.data import largest_array

# A smaller matrix stays in the processor's cache, and saves less than a compilation costs.
MIN_ENTRIES = 1_000_000
# With fewer columns the work per row outweighs the product, and that work does not shrink.
MIN_COLUMNS = 32
MAX_CHUNK = 32
# The most numbers in one intermediate array of a chunk.
VALUES_AT_ONCE = 8_000_000


def rules_out_batching(variable: Any) -> bool:
    """Return whether a node is a loop, a random draw or a tensor with dims."""
    # Compiling a batched Scan damages the user's model on PyMC 5.
    has_inner_graph = variable.owner is not None and isinstance(variable.owner.op, HasInnerGraph)
    is_random = isinstance(variable.type, RandomType)
    return has_inner_graph or is_random or hasattr(variable.type, "dims")


class Chunks:
    """Finds a graph's products of data and a vector, whose sizes may change later."""

    def __init__(self, logp: Any, vector: Any) -> None:
        self._matrices: list[Any] = []
        self._others: list[Any] = []
        varying, self._widest = {vector}, 1
        for node in [] if any(map(rules_out_batching, ancestors([logp]))) else toposort([logp]):
            fixed = [value for value in node.inputs if value not in varying]
            if len(fixed) == len(node.inputs):
                continue
            varying.update(node.outputs)
            (self._matrices if _is_matrix_times_vector(node, fixed) else self._others).extend(fixed)
            for output in node.outputs:
                size = prod(filter(None, getattr(output.type, "shape", ())))
                self._widest = max(self._widest, size)

    def size(self) -> int:
        """Return how many points to evaluate at once; 1 unless those products are the main work."""
        if largest_array(self._matrices) < MIN_ENTRIES:
            return 1
        shapes = self._shapes()
        widest = max(self._widest, largest_array(self._others), *map(max, shapes))
        if sum(map(prod, shapes)) < max(MIN_ENTRIES, MIN_COLUMNS * widest):
            return 1
        return int(max(min(VALUES_AT_ONCE // widest, MAX_CHUNK), 1))

    @cached_property
    def _shapes(self) -> Any:
        return compile_function([], [matrix.shape for matrix in self._matrices], mode=INTERPRETED)


def compile_batched(logp: Any, vector: Any, compile_kwargs: Mapping[str, Any]) -> Any:
    """Compile a map from rows of points to log densities and gradients; None if that fails."""
    matrix = pt.matrix(dtype=vector.dtype, shape=(None, *vector.type.shape))
    try:
        # Turned into a switch first, a failed parameter check concerns its own point alone.
        checks = in2out(local_check_parameter_to_ninf_switch)
        logp = rewrite_graph(logp, include=(), custom_rewrite=checks, clone=False)
        values = vectorize_graph(logp, {vector: matrix})
        # Vectorising the gradient instead would leave a loop around each indexed sum.
        gradients = pytensor.grad(values.sum(), matrix)
        return compile_function([matrix], [values, gradients], **compile_kwargs)
    except Exception as error:
        raise_unless_local(error)
        return None


def _is_matrix_times_vector(node: Any, fixed: list[Any]) -> bool:
    if not isinstance(getattr(node.op, "core_op", node.op), Dot) or len(fixed) != 1:
        return False
    (other,) = (value for value in node.inputs if value is not fixed[0])
    return other.type.broadcastable.count(False) <= 1
