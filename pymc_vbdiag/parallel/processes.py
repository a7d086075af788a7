"""The pool of processes behind ``cores``."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from pymc_vbdiag.core.evaluator import Evaluator
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.core.threads import usable_cores


def default_cores(evaluator: Evaluator) -> int:
    """Return how many processes can be started without the user's having prepared for it."""
    # Any other start method imports the user's script again, which then needs a main guard.
    if not (_forks(evaluator) and evaluator.is_plain) or multiprocessing.parent_process():
        return 1
    return usable_cores()


class ProcessPool(ThreadPoolExecutor):
    """Processes that end with `stack`, even if they are busy; a thread waits for each.

    The standard pool shares one pipe, and reads it for ever if a worker dies in mid-answer.
    """

    def __init__(self, evaluator: Evaluator, cores: int, stack: ExitStack) -> None:
        super().__init__(cores)
        context: Any = multiprocessing.get_context("fork" if _forks(evaluator) else "spawn")
        self._free_pipes: SimpleQueue[Connection] = SimpleQueue()
        pipes = stack.enter_context(ExitStack())
        stack.callback(self.shutdown, cancel_futures=True)
        for _ in range(cores):
            near, far = context.Pipe()
            self._free_pipes.put(pipes.enter_context(near))
            process = context.Process(target=_serve, args=(far,))
            # Python warns of forking beside any thread, such as the progress bar's.
            with far, silenced():
                process.start()
            stack.callback(process.join)
            stack.callback(process.kill)

    def submit(self, function: Callable, /, *arguments: Any, **options: Any) -> Future:
        """Run a function in the next free process."""
        return super().submit(self._run, partial(function, *arguments, **options))

    def _run(self, task: Callable) -> Any:
        pipe = self._free_pipes.get()
        try:
            pipe.send(task)
            found, error = pipe.recv()
        except (EOFError, OSError):
            raise BrokenProcessPool("a worker process ended abruptly") from None
        finally:
            self._free_pipes.put(pipe)
        if error is not None:
            raise error
        return found


def _serve(pipe: Connection) -> None:
    _follow_parent()
    with suppress(EOFError, OSError):
        while task := pipe.recv():
            try:
                answer: tuple[Any, Exception | None] = task(), None
            except Exception as error:
                answer = None, error
            pipe.send(answer)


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
