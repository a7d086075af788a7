"""Decide which batches are worth sharing, and finish them here if the workers fail."""

import statistics
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.evaluator import Evaluations, Evaluator
from pymc_vbdiag.core.shared import SharedContext
from pymc_vbdiag.parallel.delivery import Delivery, Ticket, evaluate, thread_pools
from pymc_vbdiag.parallel.processes import ProcessPool, default_cores

# The first batches compile the function that a forked worker inherits, and time it.
WARM_UP_BATCHES = 2
TIMED_BATCHES = 9
# In seconds: a round trip, the sending of one number, and the cheapest point worth sending.
POOL_TASK_COST = 1e-3
EXECUTOR_TASK_COST = 1e-2
VALUE_COST = 3e-8
MIN_POINT_COST = 5e-4
POOL_START_COST = 0.2
# A user who asked for workers gets them for a batch this large, however cheap it seems here.
LARGE_BATCH = 64
# An executor does not say how many workers it has.
MAX_TASKS = 16
MIN_TASK_SECONDS = 0.1
# Workers count as lost after a silence this long, plus this many times what the work takes here.
TIMEOUT_SECONDS = 45.0
TIMEOUT_FACTOR = 5.0

_ONE_BLAS_THREAD = SharedContext(lambda: thread_pools().limit(limits=1))


class Workers:
    """Evaluates batches here or on workers, with the same result.

    Attributes
    ----------
    failure : str
        Why the workers were given up; empty if they were not.
    """

    def __init__(
        self, evaluator: Evaluator, cores: int | None, executor: Executor | None, stack: ExitStack
    ) -> None:
        self._evaluator, self._executor, self._stack = evaluator, executor, stack
        self._requested = executor is not None or (cores or 1) > 1
        self._cores = cores if cores or executor is not None else default_cores(evaluator)
        self._delivery = Delivery(evaluator, stack)
        self._task_cost = POOL_TASK_COST if executor is None else EXECUTOR_TASK_COST
        self._point_costs: deque[float] = deque(maxlen=TIMED_BATCHES)
        self._start_up = self._forgone = 0.0
        self.failure = ""

    def __call__(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate points in the chunks between consecutive `edges`."""
        if len(edges) > 2 and self._is_worth_sharing(points):
            try:
                return self._share(points, edges)
            except Exception as error:
                # An error of the model's own comes up again below.
                self.failure = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(": .")
        start = time.perf_counter()
        found = self._evaluator(points, edges)
        # An impossible point may fail at once, which says nothing of the usual cost.
        if np.isfinite(found.values).any():
            seconds = time.perf_counter() - start
            self._start_up += seconds * (len(self._point_costs) < WARM_UP_BATCHES)
            self._point_costs.append(seconds / len(points))
        return found

    @property
    def _point_cost(self) -> float:
        return statistics.median_low(self._point_costs)

    def _is_worth_sharing(self, points: Array) -> bool:
        alone = self._executor is None and (self._cores == 1 or self._evaluator.is_native)
        if alone or self.failure or len(self._point_costs) < WARM_UP_BATCHES:
            return False
        count, dim = points.shape
        if self._requested and count >= LARGE_BATCH and VALUE_COST * dim < MIN_POINT_COST:
            return True
        saving = count * (self._point_cost / 2 - VALUE_COST * dim) - self._task_cost
        if self._point_cost < MIN_POINT_COST or saving < 0:
            return False
        # Unasked, processes start only once going without them has cost as much as they will.
        self._forgone += saving
        return self._requested or self._forgone > POOL_START_COST

    def _share(self, points: Array, edges: Array) -> Evaluations:
        if self._executor is None:
            self._executor = ProcessPool(self._evaluator, self._cores or 1, self._stack)
        seconds = len(points) * self._point_cost
        tasks = self._cores or 2 * np.clip(int(seconds / MIN_TASK_SECONDS / 2), 1, MAX_TASKS // 2)
        cuts = np.unique(np.arange(tasks + 1) * (len(edges) - 1) // tasks)
        pieces = [edges[first : last + 1] for first, last in pairwise(cuts)]
        timeout = TIMEOUT_SECONDS + TIMEOUT_FACTOR * (self._start_up + seconds)
        return Evaluations.join(self._collect(self._executor, points, pieces, timeout))

    def _collect(
        self, executor: Executor, points: Array, pieces: list[Array], timeout: float
    ) -> list[Evaluations]:
        """Submit each piece, and again to whoever turns out to lack the model."""
        pending: dict[Future, tuple[int, Ticket]] = {}
        results: dict[int, Evaluations] = {}

        def submit(index: int, ticket: Ticket) -> None:
            own = pieces[index]
            task = executor.submit(evaluate, ticket, points[own[0] : own[-1]], own - own[0])
            pending[task] = index, ticket

        try:
            for index in range(len(pieces)):
                submit(index, self._delivery.ticket)
            while pending:
                done, _ = wait(pending, timeout, FIRST_COMPLETED)
                if not done:
                    raise TimeoutError(f"no answer for {timeout:.0f} seconds")
                for task in done:
                    index, ticket = pending.pop(task)
                    if (found := task.result()) is not None:
                        results[index] = found
                    elif ticket.payload:
                        raise ConnectionError("a worker could not receive the model")
                    else:
                        submit(index, self._delivery.improve_on(ticket))
        finally:
            for task in pending:
                task.cancel()
        return [results[index] for index in range(len(pieces))]


@contextmanager
def open_workers(
    evaluator: Evaluator, cores: int | None, executor: Executor | None
) -> Iterator[Workers]:
    """Yield workers that leave no process or file behind; an `executor` is left running."""
    with ExitStack() as stack:
        # BLAS adds in another order on more threads, and workers would fight over the cores.
        stack.enter_context(_ONE_BLAS_THREAD)
        yield Workers(evaluator, cores, executor, stack)
