"""What one pass does with each chunk, wherever that lies, and how the findings add up."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.rows.batches import Chunk, Columns, length_of, take
from pymc_vbdiag.rows.census import Census
from pymc_vbdiag.rows.subsample import Candidates, Sampling


class Likelihood(Protocol):
    """The log-likelihood of any rows. It can be pickled, and called from several threads."""

    def evaluate(
        self, columns: Columns, summed: Array | None, each: Array | None, threads: Threads
    ) -> tuple[Array, Array, Array]:
        """Return the total and its gradient at some points, and each row's term at others."""

    def fault(self, columns: Columns) -> str:
        """Say what is wrong with some rows, such as an index beyond the effects; or nothing."""


class Totals(NamedTuple):
    """The sums of some rows at each point, and any candidates for a subsample."""

    census: Census
    values: Any = 0.0
    gradients: Any = 0.0
    candidates: Candidates | None = None


def merged(first: Totals | None, second: Totals | None) -> Totals | None:
    """Add up the findings of two sets of rows; None is that of no rows."""
    if first is None or second is None:
        return first or second
    return Totals(
        first.census.merged(second.census),
        first.values + second.values,
        first.gradients + second.gradients,
        first.candidates and second.candidates and first.candidates.merged(second.candidates),
    )


@dataclass(frozen=True)
class Pass:
    """The `points` to evaluate, and any subsample to draw."""

    points: Array | None = None
    sampling: Sampling | None = None

    @np.errstate(all="ignore")
    def read(self, likelihood: Likelihood, chunk: Chunk, threads: Threads) -> Totals:
        """Return what one chunk adds."""
        require_valid_extremes(likelihood, chunk)
        columns, sampling, found = chunk.columns, self.sampling, Totals(Census.of(chunk.columns))
        scored, scores = sampling and sampling.points, np.ones(length_of(columns))
        if self.points is not None:
            values, gradients, terms = likelihood.evaluate(columns, self.points, scored, threads)
            found = found._replace(values=values, gradients=gradients)
            if sampling is not None and scored is not None:
                scores = sampling.scores(terms)
        if sampling is None:
            return found
        return found._replace(candidates=Candidates.among(columns, scores, sampling, chunk.key))


def require_valid_extremes(likelihood: Likelihood, chunk: Chunk) -> None:
    """Try the rows that hold a column's lowest or highest index, or an infinity."""
    suspects = []
    for values in chunk.columns.values():
        flat = values.reshape(len(values), -1)
        is_whole = (flat[:64] % 1 == 0).all(axis=0)
        for column in flat.T[np.flatnonzero(is_whole)]:
            suspects += [column.argmin(), column.argmax()]
        if not np.isfinite(flat.sum()):
            suspects += list(np.isinf(flat).argmax(axis=0))
    rows = np.unique(suspects)
    if len(rows) and likelihood.fault(take(chunk.columns, rows)):
        for row in rows:
            if fault := likelihood.fault(take(chunk.columns, [row])):
                raise ValueError(
                    f"Expected rows that suit the model, got {fault} in {chunk.place_of(row)}."
                )
