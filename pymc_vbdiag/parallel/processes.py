"""The pool of processes behind ``cores``."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack

from pymc_vbdiag.core.evaluator import Evaluator

# As in PyMC.
MAX_DEFAULT_CORES = 4


def default_cores(evaluator: Evaluator) -> int:
    """Return how many processes can be started without the user's having prepared for it."""
    # Any other start method imports the user's script again, which then needs a main guard.
    if not (_forks(evaluator) and evaluator.is_plain) or multiprocessing.parent_process():
        return 1
    return min(len(os.sched_getaffinity(0)), MAX_DEFAULT_CORES)


def start_pool(evaluator: Evaluator, cores: int, stack: ExitStack) -> Executor:
    """Start processes that end with `stack`, even if they are busy."""
    context = multiprocessing.get_context("fork" if _forks(evaluator) else "spawn")
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(cores, context, initializer=_follow_parent)
    stack.callback(pool.shutdown, cancel_futures=True)
    # A worker killed in mid-answer leaves the pool reading until every writer is closed.
    if writer := getattr(getattr(pool, "_result_queue", None), "_writer", None):
        stack.callback(writer.close)
    # Python warns of forking beside any thread, such as the progress bar's.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        for _ in range(cores):
            pool.submit(int)
    for process in set(multiprocessing.active_children()) - others:
        stack.callback(process.kill)
    return pool


def _forks(evaluator: Evaluator) -> bool:
    """Forking saves the import, the compilation and a copy of the data; macOS cannot bear it."""
    return sys.platform == "linux" and evaluator.can_fork


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
