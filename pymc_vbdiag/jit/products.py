"""Matrix products of traced arrays, by SciPy's BLAS.

BLAS sees a row-major matrix as its transpose, and takes every argument by its address. `Traced`
calls this for its ``@``, so arrays and programs are known here only by what they do.
"""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from pymc_vbdiag.jit.statements import Buffer, Call, Operand, Product

# BLAS is slow on a matrix this narrow, whose columns are better taken into the loops around it.
MAX_FUSED_SIDE = 7
# That copies them, so it is not done for a matrix with more entries.
MAX_FUSED_ENTRIES = 20_000_000


def matmul(program: Any, left: Any, right: Any) -> Any:
    """Multiply vectors or matrices; either may be a constant, also a sparse one."""
    if sparse.issparse(left):
        return _sparse_product(program, left, program.trace(right))
    if sparse.issparse(right):
        return _sparse_product(program, right.T, program.trace(left).T).T
    a, b = left, right
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"Expected aligned shapes, got {a.shape} and {b.shape}.")
    shape = (*a.shape[:-1], *b.shape[1:])
    if not (a.size and b.size):
        return program.trace(np.zeros(shape))
    if a.size == b.size == len(b):
        return (program.trace(a.reshape([a.size])) * b.reshape([b.size])).sum().reshape(shape)
    if b.size == len(b):
        return _times_vector(program, a, program.trace(b)).reshape(shape)
    if a.size == len(b):
        return _times_vector(program, b.T, program.trace(a)).reshape(shape)
    out, (rows, columns) = program.empty(shape), shape
    (a_order, *a_place), (b_order, *b_place) = stored_matrix(program, a), stored_matrix(program, b)
    arguments = [b_order, a_order, columns, rows, len(b), 1.0, *b_place, *a_place, 0.0]
    program.statements.append(fortran_call(out, "dgemm", *arguments, out.address, columns))
    return out


def _times_vector(program: Any, matrix: Any, vector: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.shape
        if matrix.size <= MAX_FUSED_ENTRIES and min(rows, columns) <= MAX_FUSED_SIDE:
            vector = vector.reshape([columns])
            if columns <= rows:
                return reduce(add, (vector[j] * matrix[:, j] for j in range(columns)))
            return program.flattened([(vector * row).sum() for row in matrix])
        matrix = _as_stored(matrix)
    out, (order, *place), start = (
        program.empty([len(matrix)]),
        stored_matrix(program, matrix),
        vector.address,
    )
    sizes = matrix.shape[::-1] if order == "N" else matrix.shape
    call = fortran_call(
        out, "dgemv", flipped(order), *sizes, 1.0, *place, start, 1, 0.0, out.address, 1
    )
    program.statements.append(
        Product(call, matrix, start) if isinstance(matrix, np.ndarray) else call
    )
    return out


def _sparse_product(program: Any, matrix: Any, values: Any) -> Any:
    if matrix.shape[1] != len(values):
        raise ValueError(f"Expected aligned shapes, got {matrix.shape} and {values.shape}.")
    entries = sparse.coo_array(matrix)
    out = program.copy(np.zeros((matrix.shape[0], *values.shape[1:])))
    weights = entries.data.reshape(-1, *[1] * (values.ndim - 1))
    program.scatter(out[entries.row], values[entries.col] * weights, "add")
    return out


def stored_matrix(program: Any, matrix: Any) -> tuple[str, Operand, int]:
    """Return "T" if a matrix is stored by columns and else "N", its address, and its stride."""
    if isinstance(matrix, np.ndarray):
        # Data may be large, so it is used where it lies.
        stored = _as_stored(matrix)
        order, rows = ("N", stored) if stored.flags.c_contiguous else ("T", stored.T)
        return order, Operand(Buffer(rows.size, rows)), rows.shape[1]
    if not matrix.is_contiguous and matrix.T.is_contiguous:
        return "T", matrix.T.address, len(matrix)
    return "N", matrix.address, matrix.shape[1]


def _as_stored(matrix: Any) -> Any:
    return np.require(matrix, float, ["A", "F" if np.isfortran(np.asarray(matrix)) else "C"])


def flipped(order: str) -> str:
    """Return the order of the transpose."""
    return "T" if order == "N" else "N"


def fortran_call(out: Any, routine: str, *arguments: Any) -> Call:
    """Return the call of a routine that writes to `out`."""

    def by_address(argument: Any) -> Operand:
        if isinstance(argument, Operand):
            return argument
        if isinstance(argument, str):
            return Operand(out.program.table(ord(argument), np.uint8))
        dtype = float if isinstance(argument, float) else np.int32
        return Operand(out.program.table(argument, dtype))

    return Call(out.buffer, routine, tuple(map(by_address, arguments)))
