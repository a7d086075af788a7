"""Evaluate a graph as it was written, node by node, with each Op's own Python code.

Nothing is rewritten or compiled, so this is ready at once, and shares no step with our compiler.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_vbdiag.bridge.model.compiling import INTERPRETED, compile_function, on_tensors
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.lowering.ops import content_of, core_op, inner_graph, op_name, perform

# PyTensor would loop over the elements of these in Python.
UFUNCS: dict[str, Any] = {
    "Add": lambda *values: reduce(np.add, values),
    "Mul": lambda *values: reduce(np.multiply, values),
    "Cast": lambda x: x,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: np.logaddexp(0, x),
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
}


class Interpreter:
    """Some graphs, whose `outputs` have neither dims nor an ``OpFromGraph`` left in them."""

    def __init__(self, outputs: Sequence[Any]) -> None:
        self.outputs = _inlined(without_dims(outputs))
        self.nodes = list(toposort(self.outputs))
        self._leaves = [leaf for leaf in ancestors(self.outputs) if not leaf.owner]
        self._loops: dict[Any, Any] = {}

    @np.errstate(all="ignore")
    def values(self, inputs: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the value of every variable; `inputs` may also stand in for containers."""
        known = {leaf: content_of(leaf) for leaf in self._leaves}
        for leaf, value in inputs.items():
            known[leaf] = np.asarray(value, leaf.dtype) if hasattr(leaf, "dtype") else value
        for node in self.nodes:
            found = self._apply(node, [known[one] for one in node.inputs])
            known |= zip(node.outputs, found, strict=True)
        return known

    def __call__(self, inputs: Mapping[Any, Any]) -> list[Any]:
        """Return those of the outputs."""
        known = self.values(inputs)
        return [known[output] for output in self.outputs]

    def _apply(self, node: Any, values: list[Any]) -> list[Any]:
        if isinstance(node.op, Elemwise) and (ufunc := UFUNCS.get(op_name(node.op))):
            return [np.asarray(ufunc(*values)).astype(node.outputs[0].dtype, copy=False)]
        if isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
            # As PyMC has it compiled.
            return [np.where(all(values[1:]), values[0], -np.inf)]
        if not isinstance(core_op(node.op), HasInnerGraph):
            return perform(node.op, node, values, len(node.outputs))
        if node not in self._loops:
            inputs = [one.type() for one in node.inputs]
            outputs = node.clone_with_new_inputs(inputs).outputs
            self._loops[node] = compile_function(inputs, outputs, mode=INTERPRETED)
        return self._loops[node](*values)


def evaluate_at(
    model: pm.Model, layout: Layout, outputs: Sequence[Any], points: Array
) -> list[Array]:
    """Return the values of graphs of the value variables, with a leading axis for flat points."""
    graphs, tensors = on_tensors(model, layout, outputs)
    interpreter = Interpreter(graphs)
    rows = [
        interpreter({v: x[layout.slices[k]].reshape(v.type.shape) for k, v in tensors.items()})
        for x in points
    ]
    return list(map(np.array, zip(*rows, strict=True)))


def evaluate_once(
    model: pm.Model, layout: Layout, outputs: Sequence[Any], point: Array
) -> list[Array]:
    """Return their values at one flat point."""
    return [values[0] for values in evaluate_at(model, layout, outputs, point[None])]


def without_dims(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs of the same inputs, with plain tensors in place of those of ``pymc.dims``."""
    if not any(hasattr(variable.type, "dims") for variable in ancestors(outputs)):
        return list(outputs)
    return rewrite_graph(clone_replace(list(outputs)), include=("lower_xtensor",), clone=False)


def _inlined(outputs: list[Any]) -> list[Any]:
    known: dict[Any, Any] = {}
    for node in toposort(outputs):
        inputs = [known.get(one, one) for one in node.inputs]
        if isinstance(node.op, OpFromGraph):
            own, made = inner_graph(node.op)
            made = _inlined(clone_replace(made, dict(zip(own, inputs, strict=True))))
        elif inputs != list(node.inputs):
            made = node.clone_with_new_inputs(inputs).outputs
        else:
            continue
        known |= zip(node.outputs, made, strict=True)
    return [known.get(output, output) for output in outputs]
