"""Join a model to the source of its rows, and make the first pass over them."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.changes import factored_terms
from pymc_vbdiag.bridge.compiling import evaluate_once, raise_unless_local
from pymc_vbdiag.bridge.data import content_of
from pymc_vbdiag.bridge.given import GivenFit
from pymc_vbdiag.bridge.minibatch import has_total_size
from pymc_vbdiag.bridge.row_graphs import SplitModel
from pymc_vbdiag.bridge.row_likelihood import TESTED_ROWS, RowLikelihood
from pymc_vbdiag.bridge.tall import Setting, Surrogates
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.deadline import Deadline, OutOfTime
from pymc_vbdiag.core.description import Batching
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.core.problem import Observer
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.rows.batches import (
    Chunk,
    Columns,
    Container,
    chunks,
    length_of,
    names_in,
    row_size,
    take,
)
from pymc_vbdiag.rows.passes import Pass, require_valid_extremes
from pymc_vbdiag.rows.sources import Source
from pymc_vbdiag.rows.stream import Stream
from pymc_vbdiag.rows.subsample import Sampling
from pymc_vbdiag.rows.tall import Exact, TallData, first_size

# A loader drops less than this share of the rows; a larger gap is a wrong `total_size`.
DROPPED_SHARE = 0.01


@dataclass(frozen=True)
class Streamed:
    """A model's streamed rows, with the `containers` that they go into."""

    data: TallData
    surrogates: Surrogates
    containers: dict[str, Any]
    batching: Batching
    fingerprint: str


class OpenStream:
    """A source of which only the first batch has been read, and found to suit the model."""

    def __init__(self, setting: Setting, source: Source, given: GivenFit) -> None:
        model, self._setting, self._source, self._given = setting.model, setting, source, given
        known = {one.name: one for one in model.data_vars if one.ndim} | given.containers
        if not known:
            raise ValueError(
                "Expected a model with pm.Data containers for the rows of `data`, got one with "
                "none. Wrap each array that a batch replaces in pm.Data."
            )
        if (batch := source.first_batch()) is None:
            raise ValueError("Expected rows in `data`, got an empty source.")
        self.containers = {name: known[name] for name in names_in(batch, list(known))}
        self._kinds = {
            k: Container(v.dtype, content_of(v).shape[1:]) for k, v in self.containers.items()
        }
        chunk = next(chunks([(source.first_number, batch)], self._kinds))
        self._head, self._split = take(chunk.columns, slice(TESTED_ROWS)), SplitModel(model)
        self._likelihood = self._checked_likelihood(chunk, known)
        if setting.compiler.uses_jit:
            self._likelihood.use_machine_code(model, setting.layout, self._head)

    def read(
        self,
        rng: np.random.Generator,
        stack: ExitStack,
        observer: Observer,
        deadline: Deadline | None,
    ) -> Streamed:
        """Count and check all rows, and draw an even subsample."""
        setting, declared, size = self._setting, self._declared(), row_size(self._kinds)
        stream = Stream(
            self._source,
            self._likelihood,
            self._kinds,
            max(declared.values(), default=0),
            setting.compiler.threads,
            observer,
            deadline,
        )
        kept = first_size(setting.layout.dim, size, is_streamed=True)
        try:
            found = stream.read(Pass(sampling=Sampling(kept, int(rng.integers(2**63)))))
        except OutOfTime:
            raise ValueError(
                "Expected a `max_time` that allows a pass over `data`, got one that ended during "
                "the first. Raise it, and make sure that the source comes to an end."
            ) from None
        assert found.candidates is not None
        first, rows = found.candidates.subsample(), found.census.rows
        # The first batch of a sorted file may have been too uniform to tell.
        spread_out = rng.permutation(len(first.weights))[:TESTED_ROWS]
        _require_additive(self._likelihood, take(first.columns, spread_out))
        surrogates = Surrogates(
            setting, self._split, self._split.over_rows(self.containers, self._head, {}), stack
        )
        prior = setting.compile(surrogates.priors, surrogates.impossible)

        def read(points: Array, sampling: Sampling | None) -> Exact:
            found, (values, gradients) = stream.read(Pass(points, sampling)), prior(points)
            subsample = found.candidates and found.candidates.subsample()
            return Exact(values + found.values, gradients + found.gradients, subsample)

        def per_row(columns: Columns) -> Target:
            return self._likelihood.target(columns, setting.compiler.threads)

        data = TallData(rows, size, first, read, surrogates, per_row, surrogates.impossible, stream)
        batching = self._batching(declared, rows)
        return Streamed(data, surrogates, self.containers, batching, found.census.fingerprint)

    def _checked_likelihood(self, chunk: Chunk, known: dict[str, Any]) -> RowLikelihood:
        read = set(ancestors([self._split.graphs[k] for k in self._split.readers(self.containers)]))
        held = length_of({name: content_of(one) for name, one in self.containers.items()})
        others = [k for k, v in known.items() if k not in self.containers and v in read]
        try:
            likelihood = self._setting.likelihood(
                self._split.over_rows(self.containers, self._head, {})
            )
            if not likelihood.fault(self._head):
                # Repeated, so that a first batch of a single row tells as much.
                _require_additive(
                    likelihood, take(self._head, np.arange(TESTED_ROWS - 1) % length_of(self._head))
                )
        except _Entangled:
            raise
        except Exception as error:
            raise_unless_local(error)
            if missing := [name for name in others if len(content_of(known[name])) == held]:
                raise ValueError(
                    f"Expected values for {shortlist(missing)} in each batch of `data`, got only "
                    f"{shortlist(list(self.containers))}."
                ) from error
            reason = str(error).partition("\n")[0]
            raise ValueError(
                "Expected a likelihood that adds up over any number of rows, got one that fails on "
                f"a batch of another size ({reason}). Keep every array with rows in a pm.Data, and "
                "write shape=container.shape instead of a number."
            ) from error
        require_valid_extremes(likelihood, chunk)
        return likelihood

    def _declared(self) -> dict[str, int]:
        """Return the rows by the ``total_size`` of each observed variable that reads them."""
        setting, readers = self._setting, self._split.readers(self.containers)
        scaled = [v for v in setting.model.observed_RVs if has_total_size(v) and v.name in readers]
        sizes = {v.name: v.owner.inputs[1] for v in scaled if hasattr(v.owner.inputs[1], "dtype")}
        if not sizes:
            return {}
        values = evaluate_once(setting.model, setting.layout, list(sizes.values()), setting.point)
        return dict(zip(sizes, map(int, values), strict=True))

    def _batching(self, declared: dict[str, int], rows: int) -> Batching:
        setting, readers, found = self._setting, self._split.readers(self.containers), Batching()
        factored = factored_terms(setting.model, setting.layout, setting.point)
        found.uncertain = [name for name in factored if name in readers]
        for name, size in declared.items():
            if abs(size / rows - 1) > DROPPED_SHARE:
                found.misscaled[name] = size / rows
            found.missing_rows = max(found.missing_rows, size - rows)
        held = length_of({name: content_of(one) for name, one in self.containers.items()})
        if self._given.kind == "optimised" and held < rows:
            scaled = {*declared, *self._given.scaled, *found.uncertain}
            observed = [one.name for one in setting.model.observed_RVs]
            found.unscaled = [name for name in readers if name in observed and name not in scaled]
        return found


class _Entangled(ValueError):
    """A row's log-likelihood depends on the other rows."""


def _require_additive(likelihood: RowLikelihood, columns: Columns) -> None:
    if names := likelihood.entangled(columns):
        raise _Entangled(
            f"Expected a likelihood that adds up over the rows, got one in {shortlist(names)} that "
            "depends on which rows share a batch, as a series does, or a column that is centred or "
            "averaged on its batch. Compute lags and centres beforehand, from all the data."
        )
