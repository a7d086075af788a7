"""Count evaluations of a log density against a cap and a clock."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from pymc_vbdiag.core.deadline import Deadline

_COUNTING = threading.Lock()


class BudgetExhausted(RuntimeError):
    """The next evaluations would exceed the budget."""


class Budget:
    """At most `max_evals` evaluations, and no more than a `deadline` allows."""

    def __init__(self, max_evals: float | None = None, deadline: Deadline | None = None) -> None:
        self._ceiling: float = math.inf if max_evals is None else max_evals
        self._deadline, self._evals = deadline, 0

    @property
    def evals(self) -> int:
        """The evaluations made so far."""
        return self._evals

    @property
    def unspent(self) -> float:
        """The evaluations that the cap leaves. Unlike a forecast by the clock, that stays true."""
        return self._ceiling - self._evals

    @property
    def remaining(self) -> float:
        """The evaluations left, or fewer if the time is short."""
        if self._deadline is None:
            return self.unspent
        return min(self.unspent, self._deadline.affordable(self._evals))

    @property
    def is_short_of_time(self) -> bool:
        """Whether the time allows fewer evaluations than the cap does."""
        return self.remaining < self.unspent

    def judging(self) -> AbstractContextManager[None]:
        """Let any deadline learn from a block how long the result will take to assemble."""
        return nullcontext() if self._deadline is None else self._deadline.judging()

    @contextmanager
    def limit(self, evals: float) -> Iterator[None]:
        """Allow at most `evals` further evaluations inside the block."""
        outer = self._ceiling
        self._ceiling = min(outer, self._evals + evals)
        try:
            yield
        finally:
            self._ceiling = outer

    @contextmanager
    def until(self, deadline: Deadline | None) -> Iterator[None]:
        """Keep to another deadline inside the block, or to none."""
        outer, self._deadline = self._deadline, deadline
        try:
            yield
        finally:
            self._deadline = outer

    def require(self, evals: int = 0) -> None:
        """Raise unless the cap and the time allow so many more evaluations."""
        # Not `remaining`, which a slow step could lower after a caller has planned by it.
        if evals and evals > self.unspent:
            raise BudgetExhausted(f"The budget ran out after {self._evals} evaluations.")
        if self._deadline is not None:
            self._deadline.require(self._evals, evals)

    def spend(self, evals: int) -> None:
        """Count evaluations that have been made, on any thread."""
        with _COUNTING:
            self._evals += evals
