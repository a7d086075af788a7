"""Where doubles must give PyTensor's result exactly, and not only to a few roundings.

A program holds every number as a double. That is exact for integers only within a range. And a
last digit decides a comparison or a floor, so no quicker formula may stand in before one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor.elemwise import CAReduce

from pymc_vbdiag.jit.lowering.ops import content_of, core_op, innermost_op, op_name
from pymc_vbdiag.jit.statements import Unsupported

MAX_EXACT_INTEGER = 2**53
# The Ops that jump, and yet return floats.
STEPS = {
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
    *("Sign", "Mod", "IntDiv"),
}
# Each element of their result is an element of an input, or else smaller.
SELECTING = {
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Split", "Repeat", "ExtractDiag"),
    *("DimShuffle", "Reshape", "JoinDims", "SplitDims", "SpecifyShape", "Alloc", "Second"),
    *("ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp", "Identity"),
    *("DisconnectedGrad", "ZeroGrad", "UndefinedGrad", "Join", "MakeVector", "Switch", "IfElse"),
    *("Maximum", "ScalarMaximum", "Minimum", "ScalarMinimum", "Max", "Min", "Clip", "Sign"),
    *("Floor", "Ceil", "Trunc", "CheckAndRaise", "Assert", "CheckParameterValue"),
}
# On booleans a sum is an `or`, and a product an `and`.
TRUTH_VALUED = {
    *("LT", "LE", "GT", "GE", "EQ", "NEQ", "IsNan", "IsInf", "Cast"),
    *("AND", "OR", "XOR", "Invert", "All", "Any", "Add", "Mul"),
}
INCREMENTS = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def kind_of(variable: Any) -> str:
    """Return NumPy's letter for the kind of a variable's dtype; nothing if it has none."""
    return np.dtype(variable.dtype).kind if hasattr(variable.type, "dtype") else ""


def feeding_steps(outputs: Sequence[Any]) -> set[Any]:
    """Return the variables on which a comparison, a floor or another jump depends."""
    steps = filter(_has_step, applys_between([], outputs))
    return set(ancestors([output for node in steps for output in node.outputs]))


def _has_step(node: Any) -> bool:
    op = innermost_op(node.op)
    if isinstance(op, HasInnerGraph):
        return any(map(_has_step, applys_between([], op.inner_outputs)))
    if op_name(op) in ("Shape", "Shape_i", "IsNan", "IsInf"):
        return False
    reads_floats = any(kind_of(one) == "f" for one in node.inputs)
    is_discrete = kind_of(node.outputs[0]) in ("b", "i", "u")
    return op_name(op) in STEPS or (reads_floats and is_discrete)


def widest(variable: Any) -> float:
    """Return the largest size at which a variable's integers are exact and do not wrap around."""
    if kind_of(variable) == "b":
        return 1
    return min(np.iinfo(variable.dtype).max, MAX_EXACT_INTEGER)


def integer_bound(node: Any, bounds: Sequence[float], shapes: Sequence[tuple[int, ...]]) -> float:
    """Bound the size of a node's integers or booleans, or raise if they may not be exact.

    `bounds` and `shapes` are those of its inputs. The bound of a float is infinite.
    """
    name, output = op_name(node.op), node.outputs[0]
    if kind_of(output) == "b" and name in TRUTH_VALUED:
        return 1
    if name == "Cast" and math.isinf(bounds[0]):
        # A float loses its fraction. Beyond the exact integers it has none.
        bound: float = MAX_EXACT_INTEGER
    elif name in ("Sub", "Neg") and kind_of(output) == "u":
        bound = math.inf
    else:
        bound = _grown(node, bounds, shapes)
    if bound > widest(output):
        raise Unsupported(f"{node.op} on integers that may not fit {output.dtype} or a double")
    return bound


def _grown(node: Any, bounds: Sequence[float], shapes: Sequence[tuple[int, ...]]) -> float:
    name, op = op_name(node.op), core_op(node.op)
    if name in SELECTING or name in ("Cast", "Abs", "Neg"):
        return max(_selected(node, bounds))
    if name in INCREMENTS:
        if op.set_instead_of_inc:
            # A float is cast, as it is by `Cast`.
            return max(bounds[0], MAX_EXACT_INTEGER if math.isinf(bounds[1]) else bounds[1])
        return bounds[0] + bounds[1] * math.prod(max(math.prod(one), 1) for one in shapes[2:])
    if name in ("Add", "Sub"):
        return sum(bounds)
    if name in ("Mul", "Sqr"):
        return math.prod(bounds) ** (2 if name == "Sqr" else 1)
    if name in ("Mod", "IntDiv") and np.all(content_of(node.inputs[1])):
        return max(bounds)
    if name == "Dot":
        return math.prod(bounds) * shapes[0][-1]
    if isinstance(op, CAReduce) or name == "CumOp":
        return _accumulated(op, bounds[0], math.prod(shapes[0]))
    return math.inf


def _accumulated(op: Any, bound: float, count: int) -> float:
    if op_name(op.scalar_op) == "Add" if isinstance(op, CAReduce) else op.mode == "add":
        return bound * count
    return 1 if bound <= 1 else math.inf


def _selected(node: Any, bounds: Sequence[float]) -> Sequence[float]:
    """Leave out the bounds of indices, shapes and conditions."""
    name = op_name(node.op)
    if name in ("Switch", "IfElse", "Second"):
        return bounds[1:]
    if name == "Join":
        return [bound for bound, one in zip(bounds, node.inputs, strict=True) if one.ndim]
    if name == "MakeVector" or innermost_op(node.op) is not core_op(node.op):
        return bounds
    return bounds[:1]
