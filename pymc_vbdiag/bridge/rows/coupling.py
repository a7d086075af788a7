"""Find from a likelihood's graph whether one row's term reads the values of other rows.

A test on some rows can miss that: in sorted or mostly equal rows, every part has the same maximum.
Here two runs on different numbers of rows only show which axes are the rows'. The values play no
part. An Op that is not known to mix rows is left to the test on values.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pymc_vbdiag.bridge.model.interpreter import Interpreter
from pymc_vbdiag.jit.lowering.ops import op_name, perform

# These work along their `axis`, and keep its length.
ALONG_AN_AXIS = ("CumOp", "Softmax", "LogSoftmax")
SORTS = ("SortOp", "ArgSortOp")
INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


def coupled_outputs(
    interpreter: Interpreter, rows: set[Any], few: Mapping[Any, Any], more: Mapping[Any, Any]
) -> list[bool]:
    """Return for each output whether it mixes the rows of some inputs.

    `few` and `more` give all inputs their values, with different numbers of `rows`.
    """
    values, others = interpreter.values(few), interpreter.values(more)

    def row_axes(variable: Any) -> list[int]:
        shapes = zip(np.shape(values[variable]), np.shape(others[variable]), strict=True)
        return [axis for axis, (one, other) in enumerate(shapes) if one != other]

    reading, coupled = set(rows), set[Any]()
    for node in interpreter.nodes:
        inputs = _value_inputs(node, values)
        if not coupled.isdisjoint(inputs):
            coupled.update(node.outputs)
        elif not reading.isdisjoint(inputs):
            reading.update(node.outputs)
            axes = [row_axes(one) if one in reading else [] for one in node.inputs]
            # Without an axis of rows it sums them up, and with two it pairs them.
            is_per_row = all(len(row_axes(one)) == 1 for one in node.outputs)
            if not is_per_row or _mixes(node, axes, values, others):
                coupled.update(node.outputs)
    return [output in coupled for output in interpreter.outputs]


def _value_inputs(node: Any, values: Mapping[Any, Any]) -> list[Any]:
    """Leave out the inputs that only give a shape, or that are only checked."""
    if op_name(node.op) in ("Shape", "Shape_i"):
        return []
    is_check = op_name(node.op) == "Switch" and any(
        np.size(values[one]) == 1 and np.isneginf(values[one]) for one in node.inputs[1:]
    )
    if is_check or op_name(node.op) == "Second":
        return node.inputs[1:]
    return node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs


def _mixes(
    node: Any, axes: list[list[int]], values: Mapping[Any, Any], others: Mapping[Any, Any]
) -> bool:
    """Return whether a node works along the `axes` that are the rows' in each of its inputs."""
    op, name, first = node.op, op_name(node.op), node.inputs[0]
    if isinstance(op, Blockwise) and name != "Dot":
        return any(axis >= op.batch_ndim(node) for own in axes for axis in own)
    if isinstance(op, Scan):
        has_state = op.info.n_mit_mot or op.info.n_mit_sot or op.info.n_sit_sot
        return bool(has_state and values[first] != others[first])
    if not axes[0]:
        return False
    if name in (*ALONG_AN_AXIS, *SORTS):
        along = values[node.inputs[1]] if len(node.inputs) > 1 else op.axis
        return along is None or axes[0][0] in np.atleast_1d(along) % first.ndim
    return name in INDEXING and not _keeps_rows(node, axes[0][0], others)


def _keeps_rows(node: Any, axis: int, values: Mapping[Any, Any]) -> bool:
    """Index the rows' numbers in place of their values, and see that each stays in its place."""
    array, *indices = (values[one] for one in node.inputs)
    numbers = np.indices(array.shape)[axis]
    (taken,), count = perform(node.op, node, [numbers, *indices]), array.shape[axis]
    return any(
        length == count and (np.moveaxis(taken, own, -1) == np.arange(count)).all()
        for own, length in enumerate(taken.shape)
    )
