"""Run one method in a forked process, so that its memory and its failures are its own."""

import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

POLL_SECONDS = 0.1
MEMORY_SHARE = 0.6


def isolated(task: Callable[[], Iterator[Any]], time_limit: float) -> tuple[list[Any], str]:
    """Return what a task yields, and why it stopped early if it did."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work() -> None:
        try:
            for item in task():
                sender.send(item)
            sender.send("")
        except Exception as error:
            sender.send(f"failed: {type(error).__name__}")

    process = context.Process(target=work)
    process.start()
    sender.close()
    items: list[Any] = []
    watched, deadline = psutil.Process(process.pid), time.monotonic() + time_limit
    try:
        while time.monotonic() < deadline:
            if receiver.poll(POLL_SECONDS):
                if isinstance(item := receiver.recv(), str):
                    return items, item
                items.append(item)
            elif watched.memory_info().rss > MEMORY_SHARE * psutil.virtual_memory().total:
                return items, "out of memory"
        return items, "out of time"
    except (EOFError, psutil.NoSuchProcess):
        return items, "crashed"
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in (*watched.children(recursive=True), watched):
                member.kill()
        process.join()


@contextmanager
def cache_restored(folder: Path) -> Iterator[None]:
    """Undo what is compiled inside the block, so that no method gains from another."""
    with tempfile.TemporaryDirectory() as backup:
        shutil.copytree(folder, backup, dirs_exist_ok=True)
        yield
        shutil.rmtree(folder)
        shutil.copytree(backup, folder)
