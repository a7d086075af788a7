"""Walk a graph: compute what depends on the data alone, and record the rest in a program."""

import math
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
from pytensor.tensor.blockwise import Blockwise

from pymc_vbdiag.jit.lowering import loops
from pymc_vbdiag.jit.lowering.exactness import feeding_steps, integer_bound, kind_of, widest
from pymc_vbdiag.jit.lowering.foreign import by_own_code
from pymc_vbdiag.jit.lowering.ops import content_of, perform
from pymc_vbdiag.jit.lowering.rewriting import simplified_inner_graph
from pymc_vbdiag.jit.lowering.scalars import as_dtype
from pymc_vbdiag.jit.lowering.tensors import RULES, Rule
from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.jit.statements import Unsupported


class Lowering:
    """The values of a graph's variables, given those of its inputs, on the present data.

    A value is a traced array, or else a constant. The graph must hold only the libraries' own Ops,
    since an Op is known by the name of its class.

    Attributes
    ----------
    checks : list
        The conditions of the assertions that were met on the way, and that may fail.
    """

    def __init__(
        self, program: Program, inputs: Mapping[Any, Any], *, is_exact: bool = False
    ) -> None:
        self._program, self.known, self._is_exact = program, dict(inputs), is_exact
        self._bounds: dict[Any, float] = {}
        self._feeding_steps: set[Any] = set()
        self.checks: list[Traced] = []

    def __call__(self, outputs: Sequence[Any], later: Sequence[Any] = ()) -> list[Any]:
        """Return the values of some variables; any `later` ones will be computed from them."""
        self._feeding_steps |= feeding_steps([*outputs, *later])
        for node in toposort(outputs, blockers=self.known):
            if not all(one in self.known for one in node.outputs):
                is_exact = self._is_exact or not self._feeding_steps.isdisjoint(node.outputs)
                with self._program.exactly(is_exact):
                    found = self._apply(node, list(map(self._value, node.inputs)))
                self.known |= zip(node.outputs, found, strict=True)
        return list(map(self._value, outputs))

    def failures(self) -> Traced:
        """Return how many of the `checks` fail."""
        return self._program.flattened(self.checks).apply("eq", 0.0).sum()

    def _value(self, variable: Any) -> Any:
        return self.known[variable] if variable in self.known else content_of(variable)

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, program = node.op, self._program
        if isinstance(op, Blockwise):
            core = op._create_dummy_core_node(node.inputs)
            body = partial(self._loop_body, core, self._bounds_of(node.inputs, inputs))
            return loops.blockwise(program, op.batch_ndim(node), inputs, body)
        if isinstance(op, Scan):
            return loops.scan(program, node, inputs, partial(self._scan_body, node, inputs))
        if isinstance(op, AllocEmpty):
            loops.require_constant(node, *inputs)
            return [np.zeros(inputs, op.dtype)]
        is_constant = not any(isinstance(one, Traced) for one in inputs)
        if is_constant and not isinstance(op, HasInnerGraph):
            return perform(op, node, inputs, len(node.outputs))
        rule = next((RULES[name] for name in _class_names(op) if name in RULES), None)
        if rule is not None and not is_constant:
            return self._by_rule(rule, node, inputs)
        if isinstance(op, OpFromGraph):
            return self._inner(node, inputs, self._bounds_of(node.inputs, inputs))
        if isinstance(op, CheckAndRaise):
            self.checks += map(program.trace, inputs[1:])
            return inputs[:1]
        return by_own_code(program, node, inputs)

    def _by_rule(self, rule: Rule, node: Any, inputs: list[Any]) -> list[Any]:
        try:
            found = rule(self._program, node, *inputs)
        except Unsupported:
            return by_own_code(self._program, node, inputs)
        found, kind = found if isinstance(found, list) else [found], kind_of(node.outputs[0])
        if not isinstance(found[0], Traced):
            return found
        if kind != "f":
            shapes = list(map(np.shape, inputs))
            bound = integer_bound(node, self._bounds_of(node.inputs, inputs), shapes)
            self._bounds |= dict.fromkeys(node.outputs, bound)
        elif self._program.is_exact and node.outputs[0].dtype != "float64":
            return [as_dtype(one, node.outputs[0].dtype) for one in found]
        return found

    def _bounds_of(self, variables: Sequence[Any], values: Sequence[Any]) -> list[float]:
        """Return the largest size of each variable's integers; infinite for floats."""

        def bound(variable: Any, value: Any) -> float:
            if kind_of(variable) not in ("b", "i", "u"):
                return math.inf
            if isinstance(value, Traced):
                return self._bounds.get(variable, widest(variable))
            return max(-int(np.min(value, initial=0)), int(np.max(value, initial=0)))

        return list(map(bound, variables, values))

    def _nested(self, inputs: Sequence[Any], bounds: Sequence[float]) -> "Lowering":
        nested = Lowering(self._program, {}, is_exact=self._program.is_exact)
        nested._bounds = dict(zip(inputs, bounds, strict=True))
        return nested

    def _inner(self, node: Any, values: list[Any], bounds: Sequence[float]) -> list[Any]:
        inputs, outputs = simplified_inner_graph(node)
        nested = self._nested(inputs, bounds)
        nested.known = dict(zip(inputs, values, strict=True))
        found = nested(outputs)
        self.checks += nested.checks
        if isinstance(node.op, OpFromGraph):
            self._bounds |= zip(node.outputs, nested._bounds_of(outputs, found), strict=True)
        return found

    def _loop_body(self, core: Any, bounds: list[float], inputs: list[Any]) -> list[Any]:
        body = self._nested(core.inputs, bounds)
        return body._without_checks(body._apply(core, inputs))

    def _scan_body(self, node: Any, outer: list[Any], inputs: list[Any]) -> list[Any]:
        # Sequences and fixed inputs keep their bounds, but a recurrence may outgrow its start.
        info, known = node.op.info, self._bounds_of(node.inputs, outer)
        inner = node.op.inner_inputs[info.n_seqs : len(inputs) - info.n_non_seqs]
        states = [widest(one) if kind_of(one) in ("b", "i", "u") else math.inf for one in inner]
        bounds = [*known[1 : 1 + info.n_seqs], *states, *known[len(known) - info.n_non_seqs :]]
        body = self._nested([], [])
        return body._without_checks(body._inner(node, inputs, bounds))

    def _without_checks(self, found: list[Any]) -> list[Any]:
        if any(not one.uniform for one in self.checks):
            raise Unsupported("an assertion inside a loop")
        return found


def _class_names(op: Any) -> list[str]:
    return [one.__name__ for one in type(op).__mro__]
