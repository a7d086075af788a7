"""Matrix products and factorisations of traced arrays, by SciPy's BLAS and LAPACK.

Those see a row-major matrix as its transpose, and take every argument by its address.
"""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from pymc_vbdiag.jit.statements import Buffer, Call, Operand, Product

if TYPE_CHECKING:
    from pymc_vbdiag.jit.program import Program, Traced, Value

# BLAS is slow on a narrow matrix, whose columns are better taken into the loops around it. That
# copies them, so it is not done for the largest.
MAX_FUSED_SIDE, MAX_FUSED_ENTRIES = 7, 20_000_000


def matmul(program: Program, left: Any, right: Any) -> Traced:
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
    (a_order, *a_place), (b_order, *b_place) = _matrix(program, a), _matrix(program, b)
    arguments = [b_order, a_order, columns, rows, len(b), 1.0, *b_place, *a_place, 0.0]
    program.statements.append(_fortran(out, "dgemm", *arguments, out.address, columns))
    return out


def cholesky(matrix: Traced) -> Traced:
    """Return the lower factor from the lower triangle; NaN unless that is positive definite."""
    program, size = matrix.program, len(matrix)
    # The status follows the factor in one buffer, since a call has a single output.
    out = program.empty([matrix.size + 1])
    factor, status = out[:-1].reshape(matrix.shape), out[-1]
    program.scatter(factor, matrix)
    program.statements.append(
        _fortran(out, "dpotrf", "U", size, factor.address, size, status.address)
    )
    program.call(out, "integer_to_double", status.address)
    return status.apply("where", np.nan, program.apply("where", np.tri(size), factor, 0.0))


def solve_triangular(
    program: Program, matrix: Value, values: Value, *, lower: bool, unit_diagonal: bool = False
) -> Traced:
    """Solve for a vector, or for each column of a matrix."""
    out = program.copy(values)
    if np.shape(matrix) != (len(out), len(out)):
        raise ValueError(f"Expected aligned shapes, got {np.shape(matrix)} and {out.shape}.")
    if not out.size:
        return out
    order, *place = _matrix(program, matrix)
    triangle = "U" if lower == (order == "N") else "L"
    diagonal, count = "U" if unit_diagonal else "N", out.size // len(out)
    if count == 1:
        arguments = [triangle, _flipped(order), diagonal, len(out), *place, out.address, 1]
        program.statements.append(_fortran(out, "dtrsv", *arguments))
    else:
        arguments = ["R", triangle, order, diagonal, count, len(out), 1.0, *place]
        program.statements.append(_fortran(out, "dtrsm", *arguments, out.address, count))
    return out


def solve(program: Program, matrix: Value, values: Value) -> Traced:
    """Solve a general system, for a vector or for each column; NaN if it is singular."""
    a, b = program.trace(matrix), program.trace(values)
    if a.shape != (len(b), len(b)):
        raise ValueError(f"Expected aligned shapes, got {a.shape} and {b.shape}.")
    # LAPACK overwrites both by columns. Behind them it leaves its status and its pivots.
    out, size = program.flattened([b.T, a.T, np.zeros(1 + len(b))]), len(b)
    factor, status, pivots = (out[b.size + start :].address for start in (0, a.size, a.size + 1))
    arguments = [size, b.size // size, factor, size, pivots, out.address, size, status]
    program.statements.append(_fortran(out, "dgesv", *arguments))
    program.call(out, "integer_to_double", status)
    return out[b.size + a.size].apply("where", np.nan, out[: b.size].reshape(b.shape[::-1]).T)


def _times_vector(program: Program, matrix: Any, vector: Traced) -> Traced:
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
        _matrix(program, matrix),
        vector.address,
    )
    sizes = matrix.shape[::-1] if order == "N" else matrix.shape
    call = _fortran(
        out, "dgemv", _flipped(order), *sizes, 1.0, *place, start, 1, 0.0, out.address, 1
    )
    program.statements.append(
        Product(call, matrix, start) if isinstance(matrix, np.ndarray) else call
    )
    return out


def _sparse_product(program: Program, matrix: Any, values: Traced) -> Traced:
    if matrix.shape[1] != len(values):
        raise ValueError(f"Expected aligned shapes, got {matrix.shape} and {values.shape}.")
    entries = sparse.coo_array(matrix)
    out = program.copy(np.zeros((matrix.shape[0], *values.shape[1:])))
    weights = entries.data.reshape(-1, *[1] * (values.ndim - 1))
    program.scatter(out[entries.row], values[entries.col] * weights, "add")
    return out


def _matrix(program: Program, matrix: Any) -> tuple[str, Operand, int]:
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


def _flipped(order: str) -> str:
    return "T" if order == "N" else "N"


def _fortran(out: Traced, routine: str, *arguments: Any) -> Call:
    def by_address(argument: Any) -> Operand:
        if isinstance(argument, Operand):
            return argument
        if isinstance(argument, str):
            return Operand(out.program.table(ord(argument), np.uint8))
        dtype = float if isinstance(argument, float) else np.int32
        return Operand(out.program.table(argument, dtype))

    return Call(out.buffer, routine, tuple(map(by_address, arguments)))
