"""Sharing batches, with a NumPy evaluator that records where it runs."""

import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from pymc_vbdiag.bridge.density.choice import workers
from pymc_vbdiag.bridge.density.workers import open_workers
from pymc_vbdiag.core.evaluator import Evaluations, chunk_edges
from pymc_vbdiag.parallel import delivery
from pymc_vbdiag.parallel.processes import default_cores

POINTS = np.arange(200.0).reshape(100, 2)
linux = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def make_evaluator(log=None, dies=False, pause=0.0):
    """Its values are the sizes of the chunks, and its gradients the points and the process."""
    parent = os.getpid()

    # A local class is pickled by value, so workers need not import this file.
    class Spy:
        chunk_size, can_fork, is_plain, is_native = 8, True, True, False

        def __init__(self):
            self.ballast = np.ones(100_000)

        def __setstate__(self, state):
            vars(self).update(state)
            if log:
                with open(log, "a") as file:
                    file.write(f"{os.getpid()}\n")

        def __call__(self, points, edges):
            if dies and os.getpid() != parent:
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(pause * len(points))
            where = np.column_stack([points[:, 0], np.full(len(points), os.getpid())])
            return Evaluations(np.repeat(np.diff(edges), np.diff(edges)).astype(float), where)

    return Spy()


def share(evaluator, cores=None, executor=None, points=POINTS, batches=6):
    """Return the processes that did the last batch, and any failure."""
    edges = chunk_edges(len(points), evaluator.chunk_size)
    with open_workers(evaluator, cores, executor) as run:
        for _ in range(batches):
            found = run(points, edges)
            np.testing.assert_array_equal(found.values, np.repeat(np.diff(edges), np.diff(edges)))
            np.testing.assert_array_equal(found.gradients[:, 0], points[:, 0])
    return set(found.gradients[:, 1]), run.failure


class Elsewhere(Executor):
    """A worker on another machine: it has neither the sender's memory nor its files."""

    def __init__(self):
        self.sizes = []

    def submit(self, function, ticket, *arguments):
        self.sizes.append(len(pickle.dumps((ticket, arguments))))
        moved = ticket._replace(key=f"far {ticket.key}", path=ticket.path and __file__)
        future = Future()
        future.set_result(function(moved, *arguments))
        return future


@linux
@pytest.mark.parametrize("cores", [2, 3])
def test_cores_get_the_same_chunks_and_end_with_the_check(cores):
    before = set(multiprocessing.active_children())
    processes, failure = share(make_evaluator(), cores)
    assert os.getpid() not in processes
    assert not failure
    assert set(multiprocessing.active_children()) == before
    assert not delivery._own


@linux
def test_an_empty_batch_does_not_pass_for_a_cheap_one():
    with open_workers(make_evaluator(pause=2e-3), 2, None) as run:
        for count in (2, 0, 0, 0, 8, 16):
            found = run(POINTS[:count], chunk_edges(count, 8))
    assert os.getpid() not in found.gradients[:, 1]


def test_one_core_starts_nothing():
    assert share(make_evaluator(pause=1e-3), cores=1, batches=3) == ({os.getpid()}, "")


@linux
def test_by_default_only_slow_plain_models_are_shared(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    evaluator = make_evaluator(pause=2e-3)
    assert default_cores(evaluator) == 4
    assert os.getpid() not in share(evaluator, batches=12)[0]
    # A few batches do not repay the start of a process.
    assert share(make_evaluator(pause=6e-4), batches=3)[0] == {os.getpid()}
    assert share(make_evaluator())[0] == {os.getpid()}
    evaluator.is_plain = False
    assert share(evaluator, batches=12)[0] == {os.getpid()}


@linux
def test_the_model_reaches_each_worker_once(tmp_path, monkeypatch):
    log, scratch = tmp_path / "log", tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()
        processes, failure = share(make_evaluator(log, pause=2e-4), executor=pool, batches=10)
        assert pool.submit(int).result() == 0
    loads = log.read_text().split()
    assert len(loads) == len(set(loads))
    assert processes <= set(map(int, loads))
    assert not failure
    assert not list(scratch.iterdir())


def test_a_worker_without_the_file_gets_the_model_with_one_task():
    executor = Elsewhere()
    assert share(make_evaluator(), cores=1, executor=executor)[1] == ""
    assert sum(size > 100_000 for size in executor.sizes) == 1


def test_threads_need_no_copy(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert share(make_evaluator(tmp_path / "log"), executor=pool)[1] == ""
    assert not (tmp_path / "log").exists()


@linux
def test_a_lost_worker_leaves_the_work_to_this_process():
    processes, failure = share(make_evaluator(dies=True), cores=2)
    assert processes == {os.getpid()}
    assert "BrokenProcessPool" in failure


def test_a_silent_executor_is_given_up(monkeypatch):
    class Silent(Executor):
        def submit(self, *_):
            futures.append(Future())
            return futures[-1]

    futures = []
    monkeypatch.setattr(workers, "TIMEOUT_SECONDS", 0.01)
    processes, failure = share(make_evaluator(), executor=Silent())
    assert processes == {os.getpid()}
    assert "no answer" in failure
    assert all(future.cancelled() for future in futures)
