"""Time what any method spends on compiling, and what `check` spends in the model."""

import time
from collections.abc import Callable
from typing import Any

from numba.core import event
from pytensor.compile import FunctionMaker

from pymc_vbdiag.bridge.density.by_jit import DensityGraphs
from pymc_vbdiag.bridge.density.jit_graphs import JitGraphs, ValueGraphs
from pymc_vbdiag.jit.kernel import Kernel


class Clock(event.Listener):
    """Adds up the time inside some calls, which may be nested."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    def on_start(self, _: Any = None) -> None:
        """Enter a call."""
        self._depth += 1
        if self._depth == 1:
            self._start = time.perf_counter()

    def on_end(self, _: Any = None) -> None:
        """Leave a call."""
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter() - self._start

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


def model_clock() -> Clock:
    """Time the batches of `check`'s compiled model, on one thread."""
    clock = Clock()
    clock.watch(Kernel, "__call__")
    return clock
