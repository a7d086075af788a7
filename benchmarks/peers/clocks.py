"""Measure a method's CPU time, the part of it that goes on compiling, and its memory."""

import resource
import sys
from collections.abc import Callable
from typing import Any

from numba.core import event
from pytensor.compile import FunctionMaker

from pymc_vbdiag.bridge.density.by_jit import DensityGraphs
from pymc_vbdiag.bridge.density.jit_graphs import JitGraphs, ValueGraphs
from pymc_vbdiag.jit.kernel import Kernel

# macOS reports memory in bytes, and Linux in kilobytes.
MEMORY_UNIT = 1 if sys.platform == "darwin" else 1024


def cpu_seconds() -> float:
    """Return the time of all threads, and of finished child processes such as a C compiler."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


class Clock(event.Listener):
    """Adds up the time inside some calls, which may be nested."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    def on_start(self, _: Any = None) -> None:
        """Enter a call."""
        self._depth += 1
        if self._depth == 1:
            self._start = cpu_seconds()

    def on_end(self, _: Any = None) -> None:
        """Leave a call."""
        self._depth -= 1
        if not self._depth:
            self.seconds += cpu_seconds() - self._start

    def watch(self, owner: type, name: str) -> None:
        """Time a method for the rest of this process's life."""
        method: Callable = getattr(owner, name)

        def timed(*arguments: Any, **options: Any) -> Any:
            self.on_start()
            try:
                return method(*arguments, **options)
            finally:
                self.on_end()

        setattr(owner, name, timed)


def compile_clock() -> Clock:
    """Time PyTensor's rewriting and linking, and numba's compiler and ours."""
    clock = Clock()
    clock.watch(FunctionMaker, "__init__")
    clock.watch(FunctionMaker, "create")
    for owner in (DensityGraphs, ValueGraphs, Kernel):
        clock.watch(owner, "__init__")
    clock.watch(JitGraphs, "compiled")
    event.register("numba:compiler_lock", clock)
    return clock


class Meter:
    """Measures from its creation."""

    def __init__(self) -> None:
        self._compiling, self._start = compile_clock(), cpu_seconds()

    def read(self) -> dict[str, Any]:
        """Return the time with and without compilation, and the peak memory in GB."""
        seconds = cpu_seconds() - self._start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MEMORY_UNIT / 1e9
        return {"seconds": seconds, "running": seconds - self._compiling.seconds, "memory": peak}
