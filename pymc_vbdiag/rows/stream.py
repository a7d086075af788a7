"""Make passes over a source, and see that each yields the same rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymc_vbdiag.core.deadline import Deadline
from pymc_vbdiag.core.problem import Observer
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.rows.batches import Container
from pymc_vbdiag.rows.census import Census
from pymc_vbdiag.rows.passes import Likelihood, Pass, Totals
from pymc_vbdiag.rows.sources import AGAIN, Source

ONCE = "One pass must yield every row once, and then stop."


class Declared(NamedTuple):
    """A variable's ``total_size``, and the `slack` of a short batch that a source may differ by."""

    name: str
    rows: int
    slack: int

    def refusal(self, found: str) -> ValueError:
        """Explain that a source has other rows."""
        return ValueError(
            f"Expected the {self.rows:,} rows that are the total_size of {self.name} in `data`, "
            f"got {found}. {ONCE} If the source is right, correct total_size."
        )


class Stream:
    """The rows of a source, of which the model may have `declared` the number.

    Attributes
    ----------
    census : Census or None
        That of the first pass.
    passes : int
        How many were begun.
    """

    def __init__(
        self,
        source: Source,
        likelihood: Likelihood,
        containers: Mapping[str, Container],
        declared: Sequence[Declared],
        threads: Threads,
        observer: Observer,
        deadline: Deadline | None,
    ) -> None:
        self._source, self._likelihood, self._containers = source, likelihood, containers
        self._declared, self._threads = declared, threads
        self._observer, self._deadline = observer, deadline
        self.census: Census | None = None
        self.passes = 0

    def read(self, work: Pass) -> Totals:
        """Make one pass."""
        self._require_time()
        self.passes += 1
        self._observer.reads(self.passes, 0)
        found = self._source.read(
            work, self._likelihood, self._containers, self._threads, self._watch
        )
        if found is None:
            raise ValueError(
                "Expected `data` that can be read again and again, got a source that is empty in "
                f"pass {self.passes}, so it can be read only once. {AGAIN}"
            )
        for one in self._declared:
            if found.census.rows < one.rows - one.slack:
                raise one.refusal(f"{found.census.rows:,}")
        self.census = self.census or found.census
        if found.census.fingerprint != self.census.fingerprint:
            same = found.census.rows == self.census.rows
            raise self._changed("other values" if same else f"{found.census.rows:,}")
        return found

    def _watch(self, found: Totals) -> None:
        rows = found.census.rows
        self._observer.reads(self.passes, rows)
        if self.census is not None and rows > self.census.rows:
            raise self._changed("more")
        for one in self._declared:
            if rows > one.rows + one.slack:
                raise one.refusal(f"{rows:,} or more")
        may_be_endless = self.census is None and not (self._source.is_finite or self._declared)
        if may_be_endless and found.census.epochs:
            symptom = f"has yielded each row about {found.census.epochs:.0f} times"
            raise ValueError(f"Expected `data` to end, got a source that {symptom}. {ONCE}")
        self._require_time()

    def _require_time(self) -> None:
        if self._deadline is not None:
            self._deadline.require(0, 0)

    def _changed(self, now: str) -> ValueError:
        assert self.census is not None
        return ValueError(
            "Expected the same rows in every pass over `data`, got a source that changed: "
            f"{self.census.rows:,} rows in the first, and {now} in pass {self.passes}. {ONCE}"
        )
