"""Share work that releases Python's lock among threads."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pymc_vbdiag.core.shared import SharedContext

# As in PyMC.
MAX_DEFAULT_CORES = 4

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def usable_cores() -> int:
    """Return how many cores to use unless the user says otherwise."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, MAX_DEFAULT_CORES)


class Threads:
    """The calling thread and as many others as make `count`; those start when first needed."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1, "pymc_vbdiag") if count > 1 else None

    def map(self, function: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        """Let each thread take the next task until none is left, or one has raised."""
        if self._pool is None or len(tasks) < 2:
            return list(map(function, tasks))
        waiting, answers = list(enumerate(tasks))[::-1], dict[int, Answer]()

        def work() -> None:
            try:
                while True:
                    try:
                        index, task = waiting.pop()
                    except IndexError:
                        return
                    answers[index] = function(task)
            finally:
                waiting.clear()

        # The context says which warnings and floating-point errors to ignore.
        count = min(self.count, len(tasks)) - 1
        helpers = [self._pool.submit(copy_context().run, work) for _ in range(count)]
        work()
        for helper in helpers:
            # One that has not begun would find nothing to do.
            if not helper.cancel():
                helper.result()
        return [answers[index] for index in range(len(tasks))]

    def close(self) -> None:
        """End the other threads."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Find the libraries' thread pools. That is slow, and only an import adds one."""
    return ThreadpoolController()


_ONE_BLAS_THREAD = SharedContext(lambda: _thread_pools(len(sys.modules)).limit(limits=1))


def one_blas_thread() -> SharedContext:
    """Return a context without BLAS's own threads, on which it would add in another order."""
    return _ONE_BLAS_THREAD
