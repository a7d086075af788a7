"""Run each method in a forked process, so that its memory and its failures are its own."""

import multiprocessing
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

POLL_SECONDS = 0.1
MEMORY_SHARE = 0.4

Task = Callable[[], Iterator[Any]]


class _Job:
    """A running task. `stopped` is None until it ends, and then says why if that was early."""

    def __init__(self, task: Task, time_limit: float) -> None:
        context = multiprocessing.get_context("fork")
        self._receiver, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(task, sender))
        self._process.start()
        sender.close()
        self._watched = psutil.Process(self._process.pid)
        self._deadline = time.monotonic() + time_limit
        self.items: list[Any] = []
        self.stopped: str | None = None

    def poll(self) -> None:
        """Take what has arrived, and enforce the limits."""
        try:
            if self._receiver.poll(POLL_SECONDS):
                if isinstance(item := self._receiver.recv(), str):
                    self.stop(item)
                else:
                    self.items.append(item)
            elif self._watched.memory_info().rss > MEMORY_SHARE * psutil.virtual_memory().total:
                self.stop("out of memory")
            elif time.monotonic() > self._deadline:
                self.stop("out of time")
        except (EOFError, psutil.NoSuchProcess):
            self.stop("crashed")

    def stop(self, reason: str) -> None:
        """End the process and any of its own."""
        self.stopped = reason
        with suppress(psutil.NoSuchProcess):
            for member in (*self._watched.children(recursive=True), self._watched):
                member.kill()
        self._process.join()


def _work(task: Task, sender: Any) -> None:
    # The task stands for a user's main process; inside a worker `check` starts none of its own.
    vars(multiprocessing.process)["_parent_process"] = None
    try:
        for item in task():
            sender.send(item)
        sender.send("")
    except Exception as error:
        sender.send(f"failed: {type(error).__name__}")


def isolated(tasks: list[Task], time_limit: float) -> list[tuple[list[Any], str]]:
    """Run tasks, one per core; return what each yields, and why it stopped early if it did."""
    jobs: list[_Job] = []
    cores = len(os.sched_getaffinity(0))
    try:
        while (running := [job for job in jobs if job.stopped is None]) or len(jobs) < len(tasks):
            if len(running) < cores and len(jobs) < len(tasks):
                jobs.append(_Job(tasks[len(jobs)], time_limit))
            for job in running:
                job.poll()
    finally:
        for job in jobs:
            if job.stopped is None:
                job.stop("interrupted")
    return [(job.items, job.stopped or "") for job in jobs]


@contextmanager
def cache_restored(folder: Path) -> Iterator[None]:
    """Undo what is compiled inside the block, so that no method gains from another."""
    with tempfile.TemporaryDirectory() as backup:
        shutil.copytree(folder, backup, dirs_exist_ok=True)
        yield
        shutil.rmtree(folder)
        shutil.copytree(backup, folder)
