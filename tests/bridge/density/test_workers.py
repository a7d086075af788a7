"""Sharing batches, with a NumPy density that records where it runs."""

import multiprocessing
import os
import pickle
import signal
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from pymc_vbdiag.bridge.density import workers
from pymc_vbdiag.bridge.density.by_pytensor import PyTensorDensity
from pymc_vbdiag.core.density import Evaluations, chunk_edges
from pymc_vbdiag.core.target import Target

POINTS = np.arange(200.0).reshape(100, 2)
linux = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def spy(log=None, dies=False):
    """Its values are the sizes of the chunks, and its gradients the points and the process."""
    parent = os.getpid()

    # A local class is pickled by value, so workers need not import this file.
    class Spy(PyTensorDensity):
        chunk_size, can_fork, dim = 8, True, 2
        __reduce__ = object.__reduce__

        def __init__(self):
            self.ballast = np.ones(100_000)

        def __setstate__(self, state):
            vars(self).update(state)
            if log:
                with open(log, "a") as file:
                    file.write(f"{os.getpid()}\n")

        def evaluate(self, points, edges):
            if dies and os.getpid() != parent:
                os.kill(os.getpid(), signal.SIGKILL)
            where = np.column_stack([points[:, 0], np.full(len(points), os.getpid())])
            return Evaluations(np.repeat(np.diff(edges), np.diff(edges)).astype(float), where)

    return Spy()


def share(density, cores=None, executor=None, batches=6):
    """Return the processes that did the last batch, and any failures."""
    target, sizes = Target(density), np.diff(chunk_edges(len(POINTS), density.chunk_size))
    with workers.on_workers(target, cores, executor) as failures:
        for _ in range(batches):
            values, gradients = target(POINTS)
            np.testing.assert_array_equal(values, np.repeat(sizes, sizes))
            np.testing.assert_array_equal(gradients[:, 0], POINTS[:, 0])
    assert target.density is density
    return set(gradients[:, 1]), failures


class Elsewhere(Executor):
    """A worker on another machine, which lacks the sender's memory."""

    def __init__(self):
        self.sizes = []

    def submit(self, function, key, *arguments):
        self.sizes.append(len(pickle.dumps(arguments)))
        future = Future()
        future.set_result(function(f"far {key}", *arguments))
        return future


@linux
@pytest.mark.parametrize("cores", [2, 3])
def test_cores_get_the_same_chunks_and_end_with_the_check(cores):
    before = set(multiprocessing.active_children())
    processes, failures = share(spy(), cores)
    assert os.getpid() not in processes
    assert not failures
    assert set(multiprocessing.active_children()) == before
    assert not workers._own


@pytest.mark.parametrize("cores", [None, 1])
def test_no_process_starts_unasked(cores):
    assert share(spy(), cores) == ({os.getpid()}, [])


@linux
def test_the_model_is_loaded_once_by_each_worker(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()
        processes, failures = share(spy(tmp_path / "log"), executor=pool, batches=10)
        assert pool.submit(int).result() == 0
    loads = (tmp_path / "log").read_text().split()
    assert len(loads) == len(set(loads))
    assert processes <= set(map(int, loads))
    assert not failures


def test_a_remote_worker_gets_the_model_with_one_task():
    executor = Elsewhere()
    assert not share(spy(), cores=1, executor=executor)[1]
    assert sum(size > 100_000 for size in executor.sizes) == 1


def test_threads_need_no_copy(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert not share(spy(tmp_path / "log"), executor=pool)[1]
    assert not (tmp_path / "log").exists()


@linux
def test_a_lost_worker_leaves_the_work_to_this_process():
    processes, (failure,) = share(spy(dies=True), cores=2)
    assert processes == {os.getpid()}
    assert "TerminatedWorkerError" in failure


def test_a_silent_executor_is_given_up(monkeypatch):
    class Silent(Executor):
        def submit(self, *_):
            futures.append(Future())
            return futures[-1]

    futures = []
    monkeypatch.setattr(workers, "TIMEOUT_SECONDS", 0.01)
    processes, (failure,) = share(spy(), executor=Silent())
    assert processes == {os.getpid()}
    assert "TimeoutError" in failure
    assert all(future.cancelled() for future in futures)
