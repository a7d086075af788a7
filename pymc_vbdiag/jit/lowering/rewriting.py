"""PyTensor's own simplifications, up to where its backends part ways."""

from collections.abc import Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from pytensor.compile.mode import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pymc_vbdiag.jit.lowering.ops import core_op, inner_graph, without_c_compiler

# These serve another backend. A program fuses its loops and lays out its memory by itself.
EXCLUDED = (
    *("cxx_only", "BlasOpt", "fusion", "local_careduce_fusion", "inplace"),
    "reuse_decomposition_multiple_solves",
    *("ofg_inner_graph", "optimize_inner_graph", "scan_inner_graph"),
)

_INNER: WeakKeyDictionary[Any, tuple[list[Any], list[Any]]] = WeakKeyDictionary()


@cache
def _rewriter() -> Any:
    included = ["fast_run", "local_check_parameter_to_ninf_switch"]
    return optdb.query(RewriteDatabaseQuery(include=included, exclude=EXCLUDED))


def simplified(outputs: Sequence[Any]) -> list[Any]:
    """Return stable and simple graphs of the same inputs, where a failed check gives ``-inf``."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    with without_c_compiler():
        _rewriter().rewrite(graph)
    return list(graph.outputs)


def simplified_inner_graph(node: Any) -> tuple[list[Any], list[Any]]:
    """Return the inputs and the simplified outputs of the graph within a node's Op."""
    if node not in _INNER:
        inputs, outputs = inner_graph(core_op(node.op))
        _INNER[node] = inputs, simplified(outputs)
    return _INNER[node]
