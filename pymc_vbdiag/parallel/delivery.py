"""Get an evaluator to each worker once, whatever the executor.

An executor cannot address a worker, so a task carries only a ticket. A thread or a forked process
has the evaluator already. Any other worker says that it lacks it, and then reads it from a file or,
on another machine, gets it with the task.
"""

import hashlib
import sys
import tempfile
import threading
import uuid
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.evaluator import Evaluations, Evaluator

# A worker is not told when a check ends, so it keeps only its latest few evaluators.
MAX_RECEIVED = 2

_own: dict[str, Evaluator] = {}
_received: dict[str, Evaluator] = {}
# Compiling and the limit on BLAS threads are both global to a process.
_turn = threading.Lock()


class Ticket(NamedTuple):
    """Names an evaluator, and may say where its pickle is or hold it."""

    key: str
    path: str = ""
    digest: str = ""
    payload: bytes = b""


class Delivery:
    """The sender's side; `stack` withdraws the evaluator and deletes its file."""

    def __init__(self, evaluator: Evaluator, stack: ExitStack) -> None:
        self._evaluator, self._stack = evaluator, stack
        self.ticket = Ticket(uuid.uuid4().hex)
        _own[self.ticket.key] = evaluator
        stack.callback(_own.pop, self.ticket.key)

    def improve_on(self, failed: Ticket) -> Ticket:
        """Return a ticket that gives a worker more than one that did not suffice."""
        if not self.ticket.path:
            folder = tempfile.TemporaryDirectory(prefix="pymc_vbdiag-", ignore_cleanup_errors=True)
            path = Path(self._stack.enter_context(folder), "model.pickle")
            path.write_bytes(payload := cloudpickle.dumps(self._evaluator))
            self.ticket = Ticket(self.ticket.key, str(path), hashlib.sha256(payload).hexdigest())
        if not failed.path:
            return self.ticket
        return self.ticket._replace(payload=Path(self.ticket.path).read_bytes())


def thread_pools() -> ThreadpoolController:
    """Return the libraries' thread pools. Finding them is slow, and only an import adds one."""
    return _thread_pools_with(len(sys.modules))


@lru_cache(maxsize=1)
def _thread_pools_with(module_count: int) -> ThreadpoolController:
    return ThreadpoolController()


def evaluate(ticket: Ticket, points: Array, edges: Array) -> Evaluations | None:
    """Do a worker's task; None if the ticket is not enough to find the evaluator."""
    with np.errstate(all="ignore"):
        if ticket.key in _own:
            return _own[ticket.key](points, edges)
        with _turn:
            evaluator = _received.get(ticket.key) or _receive(ticket)
            if evaluator is None:
                return None
            with thread_pools().limit(limits=1):
                # An executor may hand over a read-only buffer, which numba would compile for anew.
                return evaluator(np.require(points, requirements=["C", "W", "A"]), edges)


def _receive(ticket: Ticket) -> Evaluator | None:
    payload = ticket.payload
    if ticket.path and not payload:
        with suppress(OSError):
            payload = Path(ticket.path).read_bytes()
    # On another machine the same path may hold anything.
    if not payload or hashlib.sha256(payload).hexdigest() != ticket.digest:
        return None
    _received[ticket.key] = cloudpickle.loads(payload)
    for key in list(_received)[:-MAX_RECEIVED]:
        del _received[key]
    return _received[ticket.key]
