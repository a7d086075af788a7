"""Walk a graph: compute what depends on the data alone, and record the rest in a program."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.blockwise import Blockwise

from pymc_vbdiag.bridge.data import content_of
from pymc_vbdiag.bridge.lowering import loops
from pymc_vbdiag.bridge.lowering.rewriting import inner_graph
from pymc_vbdiag.bridge.lowering.tensors import RULES, perform, require_constant
from pymc_vbdiag.native.linalg import matmul
from pymc_vbdiag.native.program import Program, Traced
from pymc_vbdiag.native.statements import Unsupported


class Lowering:
    """The values of a graph's variables, given those of its inputs, on the present data.

    A value is a traced array, or else a constant. The graph must hold only the libraries' own Ops,
    since an Op is known by the name of its class.

    Attributes
    ----------
    checks : list
        The conditions of the assertions that were met on the way, and that may fail.
    """

    def __init__(self, program: Program, inputs: Mapping[Any, Any]) -> None:
        self._program, self.known = program, dict(inputs)
        self.checks: list[Traced] = []

    def __call__(self, outputs: Sequence[Any]) -> list[Any]:
        """Return the values of some variables."""
        for node in toposort(outputs, blockers=self.known):
            if not all(one in self.known for one in node.outputs):
                found = self._apply(node, list(map(self._value, node.inputs)))
                self.known |= zip(node.outputs, found, strict=True)
        return list(map(self._value, outputs))

    def _value(self, variable: Any) -> Any:
        return self.known[variable] if variable in self.known else content_of(variable)

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, program = node.op, self._program
        if isinstance(op, Blockwise):
            core = partial(self._repeated, op._create_dummy_core_node(node.inputs))
            return loops.blockwise(program, op.batch_ndim(node), inputs, core)
        if isinstance(op, BatchedDot):
            return loops.blockwise(program, 1, inputs, lambda pair: [matmul(program, *pair)])
        if isinstance(op, Scan):
            return loops.scan(program, node, inputs, partial(self._repeated, node, is_inner=True))
        if isinstance(op, AllocEmpty):
            require_constant(node, *inputs)
            return [np.zeros(inputs, op.dtype)]
        is_constant = not any(isinstance(one, Traced) for one in inputs)
        if is_constant and not isinstance(op, HasInnerGraph):
            return perform(op, node, inputs, len(node.outputs))
        rule = next((RULES[name] for name in _class_names(op) if name in RULES), None)
        if rule is not None and not is_constant:
            found = rule(program, node, *inputs)
            return found if isinstance(found, list) else [found]
        if isinstance(op, OpFromGraph):
            return self._inner(node, inputs)
        if isinstance(op, CheckAndRaise):
            self.checks += map(program.trace, inputs[1:])
            return inputs[:1]
        raise Unsupported(f"the Op {op}")

    def _inner(self, node: Any, values: list[Any]) -> list[Any]:
        inputs, outputs = inner_graph(node)
        lowering = Lowering(self._program, dict(zip(inputs, values, strict=True)))
        found = lowering(outputs)
        self.checks += lowering.checks
        return found

    def _repeated(self, node: Any, inputs: list[Any], *, is_inner: bool = False) -> list[Any]:
        """Record a node, or its inner graph, as the body of a loop."""
        body = Lowering(self._program, {})
        found = body._inner(node, inputs) if is_inner else body._apply(node, inputs)
        if any(not one.uniform for one in body.checks):
            raise Unsupported("an assertion inside a loop")
        return found


def _class_names(op: Any) -> list[str]:
    return [one.__name__ for one in type(op).__mro__]
