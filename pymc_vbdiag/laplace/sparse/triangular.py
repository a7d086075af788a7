"""LAPACK's routines on one triangle, without Python's lock, which SciPy's wrappers hold."""

import ctypes
from typing import Literal

from scipy.linalg import lapack

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.statements import Unsupported
from pymc_vbdiag.jit.symbols import fortran_routine


def overwrite_upper(name: Literal["dpotrf", "dtrtri", "dlauum"], matrix: Array) -> bool:
    """Apply a routine to a C-contiguous matrix of doubles; return whether it succeeded.

    LAPACK reads the transpose, so the upper triangle is its lower one.
    """
    if not (matrix.flags.c_contiguous and matrix.dtype == float):
        raise ValueError(f"Expected contiguous doubles, got {matrix.dtype} in {matrix.strides}.")
    try:
        address = fortran_routine(name)
    except Unsupported:
        result, failed = getattr(lapack, name)(matrix.T, lower=True)
        matrix[:] = result.T
        return not failed
    size, info = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    options = [b"L", b"N"] if name == "dtrtri" else [b"L"]
    arguments = [*options, size, matrix.ctypes.data, size, ctypes.byref(info)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(address)(*arguments)
    return not info.value
