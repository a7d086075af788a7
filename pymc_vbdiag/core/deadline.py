"""A limit on the wall clock, expressed as the evaluations that still fit."""

import copy
import math
import time

# Work is planned to end at this share of the time.
PLANNED_SHARE = 0.8
# It is broken off at this share, and the rest is for assembling the result.
LAST_SHARE = 0.92
# A pace is not trusted before this many evaluations.
FEWEST_TIMED = 4


class OutOfTime(Exception):
    """The next evaluations would end after the deadline."""


class Deadline:
    """So many `seconds` from now."""

    def __init__(self, seconds: float) -> None:
        now = time.monotonic()
        self._planned, self._last = now + PLANNED_SHARE * seconds, now + LAST_SHARE * seconds
        self._since: tuple[float, int] | None = None

    def less(self, seconds: float) -> "Deadline":
        """Return an earlier deadline, for evaluations of another pace."""
        other = copy.copy(self)
        other._planned, other._last = self._planned - seconds, self._last - seconds
        other._since = None
        return other

    def affordable(self, evals: int) -> float:
        """Return how many evaluations may be planned, after `evals` so far."""
        if (left := self._planned - time.monotonic()) <= 0:
            return 0
        pace = self._pace(evals)
        return math.floor(left / pace) if pace else math.inf

    def require(self, evals: int, count: int) -> None:
        """Raise unless there is time for `count` more evaluations, after `evals` so far."""
        now = time.monotonic()
        # The first evaluations may include compiling.
        if self._since is None and evals:
            self._since = now, evals
        if now + count * self._pace(evals) > self._last:
            raise OutOfTime

    def _pace(self, evals: int) -> float:
        """Return the seconds per evaluation, with all the work between them; 0 if unknown."""
        if self._since is None or evals - self._since[1] < FEWEST_TIMED:
            return 0.0
        return (time.monotonic() - self._since[0]) / (evals - self._since[1])
