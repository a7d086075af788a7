"""A limit on the wall clock, expressed as the evaluations that still fit."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Work is planned to end at this share of the time.
PLANNED_SHARE = 0.8
# It is broken off at this share, and the rest is for assembling the result.
LAST_SHARE = 0.92
# A pace is not trusted before this many evaluations.
FEWEST_TIMED = 4
# It is that since the last mark but one. A mark is set once the time at work has grown this much.
MARK_GROWTH = 1.4
# The last sample's judging and the result take about this many times as long as an earlier judging.
ASSEMBLY_FACTOR = 3.0


class OutOfTime(Exception):
    """The next evaluations would end after the deadline."""


class Deadline:
    """So many `seconds` from now."""

    def __init__(self, seconds: float) -> None:
        now = time.monotonic()
        self._planned, self._last = now + PLANNED_SHARE * seconds, now + LAST_SHARE * seconds
        # Times with the evaluations up to them: the first, and the last two.
        self._marks: list[tuple[float, int]] = []
        self._for_assembly = 0.0

    def less(self, seconds: float) -> "Deadline":
        """Return an earlier deadline, for evaluations of another pace."""
        other = copy.copy(self)
        other._planned, other._last = self._planned - seconds, self._last - seconds
        other._marks = []
        return other

    @contextmanager
    def judging(self) -> Iterator[None]:
        """Time the judging of a sample, to keep enough for the result, which reads it again."""
        start = time.monotonic()
        yield
        self._for_assembly = ASSEMBLY_FACTOR * (time.monotonic() - start)

    def affordable(self, evals: int) -> float:
        """Return how many evaluations may be planned, after `evals` so far."""
        if (left := min(self._planned, self._last - self._for_assembly) - time.monotonic()) <= 0:
            return 0
        pace = self._pace(evals)
        return math.floor(left / pace) if pace else math.inf

    def require(self, evals: int, count: int) -> None:
        """Raise unless there is time for `count` more evaluations, after `evals` so far."""
        now, marks = time.monotonic(), self._marks
        # The first evaluations may include compiling.
        if not marks and evals:
            self._marks = [(now, evals)] * 3
        elif marks and evals - marks[2][1] >= FEWEST_TIMED:
            if now - marks[0][0] > MARK_GROWTH * (marks[2][0] - marks[0][0]):
                self._marks = [marks[0], marks[2], (now, evals)]
        if now + count * self._pace(evals) > self._last:
            raise OutOfTime

    def _pace(self, evals: int) -> float:
        """Return the recent seconds per evaluation, with all the work between; 0 if unknown."""
        if not self._marks or evals - self._marks[1][1] < FEWEST_TIMED:
            return 0.0
        return (time.monotonic() - self._marks[1][0]) / (evals - self._marks[1][1])
