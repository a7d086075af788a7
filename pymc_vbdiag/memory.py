"""Refuse a request that cannot fit in memory, before any long work."""

import math
import os
from contextlib import suppress
from pathlib import Path

BYTES_PER_VALUE = 8
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def total_memory() -> float:
    """Return the bytes that this process could use at most; infinite if that is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(CONTAINER_LIMIT.read_text()))
    return min(limits)


def require_room(values: int, what: str, advice: str) -> None:
    """Raise if this many floats exceed the memory."""
    if (needed := BYTES_PER_VALUE * values) > (available := total_memory()):
        raise ValueError(
            f"Expected a request that fits in {available / 1e9:.3g} GB of memory, got one that "
            f"needs {needed / 1e9:.3g} GB for {what}. {advice}"
        )
