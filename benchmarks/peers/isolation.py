"""Run each method in a forked process, so that its memory and its failures are its own."""

import io
import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pymc as pm

POLL_SECONDS = 0.1
MEMORY_SHARE = 0.4
# A process that hangs spends no CPU time, so it is stopped after this many limits by the clock.
PATIENCE = 10

Task = Callable[[], Iterator[Any]]


def warm_up() -> None:
    """Load the compilers before any fork, as an earlier fit in a user's process has."""
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=2), pm.HalfNormal("s"), observed=np.ones(2))
        pm.fit(10, progressbar=False)


def isolated(task: Task, time_limit: float) -> tuple[list[Any], str]:
    """Return what a task yields within so many CPU seconds, and why it stopped early if it did."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(task, sender))
    process.start()
    sender.close()
    watched, items = psutil.Process(process.pid), []
    try:
        while True:
            if receiver.poll(POLL_SECONDS):
                if isinstance(item := receiver.recv(), str):
                    return items, item
                items.append(item)
            elif reason := _broken_limit(watched, time_limit):
                return items, reason
    except (EOFError, psutil.NoSuchProcess):
        return items, "crashed"
    finally:
        with suppress(psutil.NoSuchProcess):
            for child in watched.children(recursive=True):
                child.kill()
        process.kill()
        process.join()


def _broken_limit(process: psutil.Process, time_limit: float) -> str:
    if process.memory_info().rss > MEMORY_SHARE * psutil.virtual_memory().total:
        return "out of memory"
    used, age = process.cpu_times(), time.time() - process.create_time()
    spent = used.user + used.system + used.children_user + used.children_system
    return "out of time" if max(spent, age / PATIENCE) > time_limit else ""


def _work(task: Task, sender: Any) -> None:
    try:
        # Some methods print a summary, which would end up among the tables.
        with redirect_stdout(io.StringIO()):
            for item in task():
                sender.send(item)
        sender.send("")
    except Exception as error:
        sender.send(f"failed: {type(error).__name__}")


@contextmanager
def cache_restored(folder: Path) -> Iterator[None]:
    """Undo what is compiled inside the block, so that no method gains from another."""
    with tempfile.TemporaryDirectory() as backup:
        shutil.copytree(folder, backup, dirs_exist_ok=True)
        yield
        shutil.rmtree(folder)
        shutil.copytree(backup, folder)
