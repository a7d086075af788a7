"""Let machine code call Python, for the few steps that have no other form."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.jit.arrays import Array

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Callback(NamedTuple):
    """A function from `size` numbers to `out_size` others, which are NaN where it raises."""

    function: Callable[[Array], Array]
    size: int
    out_size: int

    def as_c_function(self) -> Any:
        """Return ``void f(double *out, double *values)``, which the caller must keep alive."""
        out_type, in_type = ctypes.c_double * self.out_size, ctypes.c_double * self.size

        def call(out_address: int, address: int) -> None:
            out = np.frombuffer(out_type.from_address(out_address))
            try:
                with np.errstate(all="ignore"):
                    out[:] = self.function(np.array(in_type.from_address(address)))
            except Exception:
                out[:] = np.nan

        return _SIGNATURE(call)


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Keep a Ctrl-C until the block ends, since no exception can pass through machine code."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)
