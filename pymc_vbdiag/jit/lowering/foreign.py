"""Run an Op that has no rule by its own Python code, so that the rest of a graph stays compiled."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import TensorType

from pymc_vbdiag.jit.arrays import Array
from pymc_vbdiag.jit.lowering.ops import core_op, perform, without_c_compiler
from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.jit.statements import Unsupported


def by_own_code(program: Program, node: Any, inputs: Sequence[Any]) -> list[Traced]:
    """Record a call of a node's Op; raise unless its outputs' shapes follow from the inputs'."""
    varying = {i: one for i, one in enumerate(inputs) if isinstance(one, Traced)}
    _require_callable(node, [node.inputs[i] for i in varying])
    stand_ins = [
        pt.tensor(dtype=own.dtype, shape=one.shape) if i in varying else own.type.make_constant(one)
        for i, (own, one) in enumerate(zip(node.inputs, inputs, strict=True))
    ]
    own = node.op.make_node(*stand_ins)
    with without_c_compiler():
        shapes = [
            infer_static_shape(tuple(one.shape))[1] if one.ndim else () for one in own.outputs
        ]
    if any(None in shape for shape in shapes):
        raise Unsupported(f"the Op {node.op}, whose shape depends on its values")
    fixed = [None if i in varying else one for i, one in enumerate(inputs)]
    edges = np.cumsum([0, *map(prod, shapes)]).tolist()
    out = program.by_python(
        partial(_perform, own, fixed), program.flattened(list(varying.values())), edges[-1]
    )
    return [
        out[start:stop].reshape(shape)
        for start, stop, shape in zip(edges, edges[1:], shapes, strict=False)
    ]


def _require_callable(node: Any, varying: list[Any]) -> None:
    numbers = [*varying, *node.outputs]
    if isinstance(core_op(node.op), HasInnerGraph) or not all(map(_is_real_tensor, numbers)):
        raise Unsupported(f"the Op {node.op}")
    if isinstance(node.op, Elemwise) and not hasattr(node.op.scalar_op, "nfunc_spec"):
        raise Unsupported(f"the Op {node.op}, which Python would apply element by element")


def _is_real_tensor(variable: Any) -> bool:
    return type(variable.type) is TensorType and not variable.dtype.startswith("complex")


def _perform(node: Any, fixed: list[Any], values: Array) -> Array:
    inputs, start = list(fixed), 0
    for i, variable in enumerate(node.inputs):
        if fixed[i] is None:
            part = values[start : (start := start + prod(variable.type.shape))]
            inputs[i] = part.reshape(variable.type.shape).astype(variable.dtype)
    return np.concatenate(
        [np.ravel(one) for one in perform(node.op, node, inputs, len(node.outputs))]
    )
