"""Ignore the warnings of our own work, and of no other thread's.

Python has one list of warning filters, so ``catch_warnings`` blocks that overlap in threads restore
each other's filters, and can leave every warning ignored.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_IS_SILENCED = ContextVar("is_silenced", default=False)


class _SilencedMessages:
    """Stands in a filter for the pattern of the messages that it applies to."""

    pattern = "(?!)"

    def match(self, message: str) -> bool:
        return _IS_SILENCED.get()


class _SharedFilter:
    """The first block to begin saves the filters, and the last one to end restores them."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._saved = threading.Lock(), 0, ExitStack()
        self._entry = ("ignore", _SilencedMessages(), Warning, None, 0)

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._saved.enter_context(warnings.catch_warnings())
            self._blocks += 1
            filters: Any = warnings.filters
            if filters[:1] != [self._entry]:
                filters.insert(0, self._entry)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                self._saved.close()


_FILTER = _SharedFilter()


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore every warning that this thread gives inside the block."""
    token = _IS_SILENCED.set(True)
    try:
        with _FILTER:
            yield
    finally:
        _IS_SILENCED.reset(token)
