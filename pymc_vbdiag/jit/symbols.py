"""The addresses of compiled functions that this process already has."""

import ctypes
import re
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from scipy.linalg import cython_blas, cython_lapack
from scipy.special import cython_special

from pymc_vbdiag.jit.statements import Unsupported

C_LIBRARY = {
    *("exp", "expm1", "log", "log1p", "exp2", "log2", "log10", "pow", "fmod", "atan2"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
}

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def scalar_function(name: str, arity: int) -> tuple[int, tuple[str, ...]]:
    """Return a function of so many doubles, and the arguments that it takes after them."""
    if name in C_LIBRARY:
        _search_this_process()
        if address := llvm.address_of_symbol(name):
            return address, ()
    # Cython numbers the versions of a function for several types, and adds a flag to each.
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in _exports(cython_special).items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key) and _capsule_name(capsule) == wanted:
            return _capsule_pointer(capsule, wanted), ("i32 0",)
    raise Unsupported(f"the function {name}")


@cache
def fortran_routine(name: str) -> int:
    """Return a routine of BLAS or LAPACK whose integers have 32 bits."""
    capsule = (_exports(cython_blas) | _exports(cython_lapack))[name]
    if not re.search(rb"[ (]int \*", signature := _capsule_name(capsule)):
        raise Unsupported(f"{name} with the signature {signature}")
    return _capsule_pointer(capsule, signature)


def _exports(module: Any) -> dict[str, Any]:
    return module.__pyx_capi__


@cache
def _search_this_process() -> None:
    """Make LLVM look for symbols in the loaded libraries, as it does once it has an engine."""
    target_machine = host_machine()
    llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine)


def host_machine() -> Any:
    """Return a new description of this processor, which an engine will own."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(llvm.get_host_cpu_name(), features, opt=1, jit=True)
