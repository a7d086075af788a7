"""How much memory there is, so that work which cannot fit is made smaller or refused."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

BYTES_PER_VALUE = 8
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
OLDER_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> float:
    """Return the bytes that this process could use at most; infinite if that is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in (CONTAINER_LIMIT, OLDER_CONTAINER_LIMIT):
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    with suppress(ImportError):
        import resource  # Windows has none.

        limits += [resource.getrlimit(one)[0] for one in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    # No limit is given as a negative one.
    return min(limit for limit in limits if limit > 0)


def free_address_space() -> float:
    """Return the bytes that ``ulimit -v`` still allows; only Linux enforces that."""
    if sys.platform != "linux":
        return math.inf
    import resource

    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return math.inf
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    return limit - pages * resource.getpagesize()


def require_room(values: int, what: str, advice: str) -> None:
    """Raise if this many floats exceed the memory."""
    if (needed := BYTES_PER_VALUE * values) > (available := total_memory()):
        raise ValueError(
            f"Expected a request that fits in {available / 1e9:.3g} GB of memory, got one that "
            f"needs {needed / 1e9:.3g} GB for {what}. {advice}"
        )
