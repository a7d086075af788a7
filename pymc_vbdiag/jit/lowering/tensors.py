"""Tensor Ops on traced arrays. Each rule takes the program, the node and the inputs' values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_vbdiag.jit import linalg
from pymc_vbdiag.jit.lowering.indexing import incremented, taken
from pymc_vbdiag.jit.lowering.loops import blockwise, require_constant, scalar_loop
from pymc_vbdiag.jit.lowering.ops import innermost_op, perform
from pymc_vbdiag.jit.lowering.scalars import FUNCTIONS, apply_scalar, as_dtype
from pymc_vbdiag.jit.products import matmul
from pymc_vbdiag.jit.program import IDENTITIES, Program, Traced
from pymc_vbdiag.jit.statements import Unsupported

Rule = Callable[..., Any]


def _rearrange(program: Program, node: Any, x: Traced, *rest: Any) -> list[Traced]:
    """Run an Op that only moves elements about on their positions."""
    require_constant(node, *rest)
    if type(node.op).__name__ in ("DimShuffle", "SpecifyShape") and x.is_whole:
        # Leaving the positions unwritten spares a pass over them for every later use.
        (moved,) = perform(node.op, node, [_stand_in(x), *rest])
        order = list(node.op.shuffle) if isinstance(node.op, DimShuffle) else []
        if order == sorted(order):
            return [x.reshape(moved.shape)]
    return list(map(x.at, perform(node.op, node, [x.positions, *rest], len(node.outputs))))


def _index(program: Program, node: Any, x: Any, *indices: Any) -> list[Traced]:
    if not any(isinstance(one, Traced) for one in indices):
        return _rearrange(program, node, x, *indices)
    return [taken(program, node, program.trace(x), indices)]


def _stand_in(x: Any) -> Any:
    return np.broadcast_to(0, np.shape(x))


def _alloc(program: Program, node: Any, x: Traced, *shape: Any) -> Traced:
    require_constant(node, *shape)
    return x.broadcast_to(tuple(map(int, shape)))


def _elemwise(program: Program, node: Any, *inputs: Any) -> list[Traced]:
    # A gradient is wrong where a length of one is broadcast that the graph did not foresee.
    Elemwise._check_runtime_broadcast(node, list(map(_stand_in, inputs)))
    return scalar(program, node, *inputs)


def scalar(program: Program, node: Any, *inputs: Any) -> list[Traced]:
    """Apply a scalar Op, on its own or to each element."""
    dtypes = ([one.dtype for one in own] for own in (node.inputs, node.outputs))
    op, values = innermost_op(node.op), list(map(program.trace, inputs))
    return (
        scalar_loop(op, values) if isinstance(op, ScalarLoop) else apply_scalar(op, values, *dtypes)
    )


def _reduce(program: Program, node: Any, x: Traced) -> Traced:
    function, axis = FUNCTIONS.get(type(node.op.scalar_op).__name__), node.op.axis
    if function == "and":
        return x.apply("eq", 0.0).sum(axis).apply("eq", 0.0)
    if function == "or":
        return x.apply("ne", 0.0).sum(axis) > 0
    if function not in IDENTITIES:
        raise Unsupported(str(node.op))
    return x.reduce(function, axis)


def _increment(program: Program, node: Any, x: Any, y: Any, *indices: Any) -> Traced:
    op, out = node.op, program.copy(x)
    if op.set_instead_of_inc and np.dtype(dtype := node.outputs[0].dtype).kind != "f":
        y = as_dtype(program.trace(y), dtype)
    if any(isinstance(one, Traced) for one in indices):
        return incremented(program, node, program.trace(x), y, indices)
    reader = getattr(subtensor, type(op).__name__.replace("Inc", ""))
    reader = reader(op.idx_list) if "idx_list" in reader.__props__ else reader()
    (positions,) = perform(
        reader, reader.make_node(node.inputs[0], *node.inputs[2:]), [out.positions, *indices]
    )
    if op.set_instead_of_inc:
        program.scatter(out.at(positions), y)
    elif isinstance(op, subtensor.AdvancedIncSubtensor) and op.ignore_duplicates:
        program.scatter(out.at(positions), program.trace(x).reshape([out.size])[positions] + y)
    else:
        program.scatter(out.at(positions), y, "add")
    return out


def _batched_dot(program: Program, node: Any, *both: Any) -> list[Traced]:
    return blockwise(program, 1, list(both), lambda pair: [matmul(program, *pair)])


def _join(program: Program, node: Any, *inputs: Any) -> Traced:
    # The axis is an input before PyTensor 3.
    axis, *arrays = (node.op.axis, *inputs) if hasattr(node.op, "axis") else inputs
    require_constant(node, axis)
    return program.concatenate(arrays, int(axis))


def _make_vector(program: Program, node: Any, *inputs: Any) -> Traced:
    return program.flattened(inputs)


def _block_diagonal(program: Program, node: Any, *blocks: Any) -> Traced:
    corners = np.cumsum([(0, 0), *map(np.shape, blocks)], axis=0).tolist()
    out = program.copy(np.zeros(corners[-1]))
    for (top, left), (bottom, right), block in zip(corners, corners[1:], blocks, strict=False):
        program.scatter(out[top:bottom, left:right], block)
    return out


def _accumulate(program: Program, node: Any, x: Traced) -> Traced:
    out = program.copy(x.reshape([x.size]) if node.op.axis is None else x)
    rows = out.at(np.moveaxis(out.positions, node.op.axis or 0, 0))
    program.scatter(rows[1:], rows[:-1], node.op.mode)
    return out


def _keeping_dims(x: Traced, function: str, axis: Any) -> Traced:
    axes = range(x.ndim) if axis is None else np.atleast_1d(axis) % x.ndim
    return x.reduce(function, axis).reshape([1 if i in axes else n for i, n in enumerate(x.shape)])


def _log_softmax(program: Program, node: Any, x: Traced) -> Traced:
    x = x - _keeping_dims(x, "maximum", node.op.axis)
    return x - _keeping_dims(x.apply("exp"), "add", node.op.axis).apply("log")


def _softmax(program: Program, node: Any, x: Traced) -> Traced:
    powers = (x - _keeping_dims(x, "maximum", node.op.axis)).apply("exp")
    return powers / _keeping_dims(powers, "add", node.op.axis)


def _softmax_gradient(program: Program, node: Any, gradient: Any, shares: Any) -> Traced:
    weighted = program.trace(gradient) * shares
    return weighted - _keeping_dims(weighted, "add", node.op.axis) * shares


def _if_else(program: Program, node: Any, condition: Any, *branches: Any) -> list[Any]:
    pairs = list(zip(branches[: len(node.outputs)], branches[len(node.outputs) :], strict=True))
    if any(np.shape(one) != np.shape(other) for one, other in pairs):
        raise Unsupported("branches of different shapes")
    return [program.apply("where", condition, *pair) for pair in pairs]


def _convolve(program: Program, node: Any, signal: Any, kernel: Any, is_full: Any) -> Traced:
    require_constant(node, is_full)
    short, long = sorted(map(program.trace, (kernel, signal)), key=len)
    if is_full:
        long = program.concatenate([padding := np.zeros(len(short) - 1), long, padding])
    return (long.at(sliding_window_view(long.positions, len(short))) * short[::-1]).sum(axis=1)


def _cholesky(program: Program, node: Any, matrix: Traced) -> Traced:
    return linalg.cholesky(matrix) if node.op.lower else linalg.cholesky(matrix.T).T


def _solve_triangular(program: Program, node: Any, matrix: Any, values: Any) -> Traced:
    options = {"lower": node.op.lower, "unit_diagonal": node.op.unit_diagonal}
    return linalg.solve_triangular(program, matrix, values, **options)


def _cholesky_solve(program: Program, node: Any, factor: Any, values: Any) -> Traced:
    return _solve_with_factor(program, factor if node.op.lower else factor.T, values)


def _solve_with_factor(program: Program, lower: Any, values: Any) -> Traced:
    halfway = linalg.solve_triangular(program, lower, values, lower=True)
    return linalg.solve_triangular(program, lower.T, halfway, lower=False)


def _solve(program: Program, node: Any, matrix: Any, values: Any) -> Traced:
    if (kind := node.op.assume_a) in ("pos", "sym", "her"):
        # Only one triangle counts.
        is_read = np.tri(len(matrix)) if node.op.lower else np.tri(len(matrix)).T
        matrix = program.apply("where", is_read, matrix, matrix.T)
    elif kind != "gen":
        raise Unsupported(f"a system of the kind {kind}")
    if kind != "pos":
        return linalg.solve(program, matrix, values)
    return _solve_with_factor(program, linalg.cholesky(matrix), values)


# By the name of an Op's class or of a base class, which is the same in PyTensor 2 and 3.
RULES: dict[str, Rule] = {
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), _index),
    **dict.fromkeys(("DimShuffle", "Reshape", "JoinDims", "SplitDims", "SpecifyShape"), _rearrange),
    **dict.fromkeys(("Split", "Repeat", "ExtractDiag"), _rearrange),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), _increment),
    **dict.fromkeys(
        ("ScalarFromTensor", "TensorFromScalar", "TypeCastingOp", "ViewOp", "DeepCopyOp"),
        lambda program, node, x: x,
    ),
    **dict.fromkeys(("Dot", "StructuredDot"), lambda program, node, *both: matmul(program, *both)),
    "BatchedDot": _batched_dot,
    "Shape": lambda program, node, x: np.array(x.shape, dtype="int64"),
    "Shape_i": lambda program, node, x: np.array(x.shape[node.op.i], dtype="int64"),
    "Alloc": _alloc,
    "Elemwise": _elemwise,
    "ScalarOp": scalar,
    "CAReduce": _reduce,
    "Join": _join,
    "MakeVector": _make_vector,
    "BlockDiagonal": _block_diagonal,
    "CumOp": _accumulate,
    "Softmax": _softmax,
    "LogSoftmax": _log_softmax,
    "SoftmaxGrad": _softmax_gradient,
    "IfElse": _if_else,
    "Convolve1d": _convolve,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _cholesky_solve,
    "Solve": _solve,
    "MatrixInverse": lambda program, node, x: linalg.solve(program, x, np.eye(len(x))),
}
