"""Share a density's batches among the workers of an executor, with the same result."""

import multiprocessing
import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import pairwise
from time import perf_counter
from typing import cast

import cloudpickle
import loky
import numpy as np

from pymc_vbdiag.bridge.density.by_pytensor import PyTensorDensity
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Density, Evaluations
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.core.threads import one_blas_thread

# A smaller batch does not repay a round trip.
MIN_BATCH = 8
# An executor does not say how many workers it has.
DEFAULT_TASKS = 8
# Workers count as lost after this many seconds, plus five times what a batch would take here.
TIMEOUT_SECONDS = 45.0
TIMEOUT_FACTOR = 5.0

# By key: the densities that this process shares, and the last one that it was sent as a worker.
_own: dict[str, Density] = {}
_received: dict[str, Density] = {}


class SharedDensity(Density):
    """Sends the batches of an `inner` density to an executor, as so many `tasks`.

    A thread or a forked process has that density already. Any other worker gets it once it has said
    that it lacks it.

    Attributes
    ----------
    failures : list of str
        Why the workers were given up, if they were.
    """

    def __init__(self, inner: Density, executor: Executor, tasks: int, stack: ExitStack) -> None:
        self.inner, self._executor, self._tasks, self._stack = inner, executor, tasks, stack
        self.dim, self.precision, self.kernel = inner.dim, inner.precision, inner.kernel
        self.term_count, self.chunk_size = inner.term_count, inner.chunk_size
        self._key, self.failures = uuid.uuid4().hex, list[str]()
        self._seconds_per_point: float | None = None
        _own[self._key] = inner
        stack.callback(_own.pop, self._key)

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate a large batch on the workers, once one has been timed here."""
        if len(points) >= MIN_BATCH and self._seconds_per_point and not self.failures:
            try:
                return self._share(points, edges, len(points) * self._seconds_per_point)
            except Exception as error:
                # An error of the model's own comes up again below.
                self.failures.append(
                    f"{type(error).__name__}: {error}".splitlines()[0].rstrip(": .")
                )
        started, found = perf_counter(), self.inner.evaluate(points, edges)
        if self._seconds_per_point is None and np.isfinite(found.values).any():
            self._seconds_per_point = (perf_counter() - started) / len(points)
        return found

    def terms(self, points: Array) -> Array:
        """Return the terms, from this process."""
        return self.inner.terms(points)

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return the terms and their weighted gradient, from this process."""
        return self.inner.weighted_terms(points, weights)

    def refreshed(self) -> "SharedDensity":
        """Return one under a new key, since the workers' copies are out of date."""
        other = SharedDensity(self.inner.refreshed(), self._executor, self._tasks, self._stack)
        other.failures = self.failures
        return other

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self.inner)

    def _share(self, points: Array, edges: Array, seconds: float) -> Evaluations:
        cuts = np.unique(np.arange(self._tasks + 1) * (len(edges) - 1) // self._tasks)
        pieces = [edges[first : last + 1] for first, last in pairwise(cuts)]
        timeout = TIMEOUT_SECONDS + TIMEOUT_FACTOR * seconds

        def submit(own: Array, pickled: bytes = b"") -> Future:
            part = points[own[0] : own[-1]]
            task = self._executor.submit(_evaluate, self._key, pickled, part, own - own[0])
            pending.callback(task.cancel)
            return task

        with ExitStack() as pending:
            found = [task.result(timeout) for task in list(map(submit, pieces))]
            again = {i: submit(pieces[i], self._pickled) for i, one in enumerate(found) if not one}
            found = [one or again[i].result(timeout) for i, one in enumerate(found)]
        values, gradients, symptoms = zip(*found, strict=True)
        symptom = next(filter(None, reversed(symptoms)), "")
        return Evaluations(np.concatenate(values), np.concatenate(gradients), symptom)


@np.errstate(all="ignore")
def _evaluate(key: str, pickled: bytes, points: Array, edges: Array) -> Evaluations | None:
    """Do a worker's task; None if it lacks the density."""
    if (density := _own.get(key) or _received.get(key)) is None:
        if not pickled:
            return None
        _received.clear()
        density = _received[key] = cloudpickle.loads(pickled)
    with one_blas_thread():
        # An executor may hand over a read-only buffer, which numba would compile for anew.
        return density.evaluate(np.require(points, requirements=["C", "W", "A"]), edges)


@contextmanager
def on_workers(target: Target, cores: int | None, executor: Executor | None) -> Iterator[list[str]]:
    """Share a target's batches inside the block, and yield why the workers failed, if they do.

    Without an `executor`, only PyTensor's code needs processes: our own runs on threads.
    """
    with ExitStack() as stack:
        if executor is None and (cores or 1) > 1 and isinstance(target.density, PyTensorDensity):
            # Forking saves the import and the compilation; macOS and JAX cannot bear it.
            forks = sys.platform == "linux" and target.density.can_fork
            context = multiprocessing.get_context("fork") if forks else None
            executor = pool = loky.ProcessPoolExecutor(cores, context=context)
            stack.callback(pool.shutdown, kill_workers=True)
        if executor is None:
            yield []
            return
        target.density = shared = SharedDensity(
            target.density, executor, cores or DEFAULT_TASKS, stack
        )
        try:
            yield shared.failures
        finally:
            target.density = cast(SharedDensity, target.density).inner
