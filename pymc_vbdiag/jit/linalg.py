"""Factorisations and solves of traced arrays, by SciPy's LAPACK."""

import numpy as np

from pymc_vbdiag.jit.products import flipped, fortran_call, stored_matrix
from pymc_vbdiag.jit.program import Program, Traced, Value


def cholesky(matrix: Traced) -> Traced:
    """Return the lower factor from the lower triangle; NaN unless that is positive definite."""
    program, size = matrix.program, len(matrix)
    # The status follows the factor in one buffer, since a call has a single output.
    out = program.empty([matrix.size + 1])
    factor, status = out[:-1].reshape(matrix.shape), out[-1]
    program.scatter(factor, matrix)
    program.statements.append(
        fortran_call(out, "dpotrf", "U", size, factor.address, size, status.address)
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
    order, *place = stored_matrix(program, matrix)
    triangle = "U" if lower == (order == "N") else "L"
    diagonal, count = "U" if unit_diagonal else "N", out.size // len(out)
    if count == 1:
        arguments = [triangle, flipped(order), diagonal, len(out), *place, out.address, 1]
        program.statements.append(fortran_call(out, "dtrsv", *arguments))
    else:
        arguments = ["R", triangle, order, diagonal, count, len(out), 1.0, *place]
        program.statements.append(fortran_call(out, "dtrsm", *arguments, out.address, count))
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
    program.statements.append(fortran_call(out, "dgesv", *arguments))
    program.call(out, "integer_to_double", status)
    return out[b.size + a.size].apply("where", np.nan, out[: b.size].reshape(b.shape[::-1]).T)
