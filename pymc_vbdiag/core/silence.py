"""Ignore the warnings of our own work, and of no other thread's.

Python has one list of warning filters, so ``catch_warnings`` blocks that overlap in threads restore
each other's filters, and can leave every warning ignored.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pymc_vbdiag.core.shared import SharedContext

_IS_SILENCED = ContextVar("is_silenced", default=False)


class _SilencedMessages:
    """Stands in a filter for the pattern of the messages that it applies to."""

    pattern = "(?!)"

    def match(self, message: str) -> bool:
        return _IS_SILENCED.get()


_FILTER = ("ignore", _SilencedMessages(), Warning, None, 0)
_SAVED_FILTERS = SharedContext(warnings.catch_warnings)


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore every warning that this thread gives inside the block."""
    token = _IS_SILENCED.set(True)
    try:
        with _SAVED_FILTERS:
            filters: Any = warnings.filters
            if filters[:1] != [_FILTER]:
                filters.insert(0, _FILTER)
            yield
    finally:
        _IS_SILENCED.reset(token)
