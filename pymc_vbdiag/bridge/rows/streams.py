"""Join a model to the source of its rows, and make the first pass over them."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.density.factory import TargetFactory
from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.minibatch import has_total_size
from pymc_vbdiag.bridge.model.written_terms import WrittenTerm, is_written
from pymc_vbdiag.bridge.rows.graphs import SplitModel
from pymc_vbdiag.bridge.rows.likelihood import TESTED_ROWS, RowLikelihood
from pymc_vbdiag.bridge.rows.tall import Surrogates
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.deadline import Deadline, OutOfTime
from pymc_vbdiag.core.description import Batching
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.core.problem import Observer
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.jit.lowering.ops import content_of
from pymc_vbdiag.rows.batches import (
    Chunk,
    Columns,
    Container,
    chunks,
    count_rows,
    filled_by,
    lacking,
    length_of,
    row_size,
    take,
    wanted_columns,
)
from pymc_vbdiag.rows.passes import Pass, require_valid_extremes
from pymc_vbdiag.rows.sources import Source
from pymc_vbdiag.rows.stream import Declared, Stream
from pymc_vbdiag.rows.subsample import Sampling
from pymc_vbdiag.rows.tall import Exact, TallData, first_size

# A batch is a small part of the data only if the data has at least this many.
FEWEST_BATCHES = 4


@dataclass(frozen=True)
class Streamed:
    """A model's streamed rows, with the `containers` that they go into."""

    data: TallData
    surrogates: Surrogates
    containers: dict[str, Any]
    batching: Batching
    fingerprint: str


class OpenStream:
    """A source of which only the first batch has been read, and found to suit the model.

    Its rows go into the model's containers, or into some `others` that stand in the graph.
    """

    def __init__(self, factory: TargetFactory, source: Source, others: Mapping[str, Any]) -> None:
        model, self._factory, self._source = factory.model, factory, source
        known = _containers(model) | dict(others)
        if not known:
            raise ValueError(
                "Expected a model with pm.Data containers for the rows of `data`, got one with "
                "none. Wrap each array that a batch replaces in pm.Data."
            )
        kinds = {name: _kind_of(model, name, one) for name, one in known.items()}
        if (batch := source.first_batch(wanted_columns(kinds))) is None:
            raise ValueError("Expected rows in `data`, got an empty source.")
        kinds |= (filled := filled_by(batch, kinds))
        self.containers, self._split = {name: known[name] for name in filled}, SplitModel(model)
        self._readers = self._split.readers(self.containers)
        # A column that only a Deterministic reads plays no part, whatever it holds.
        used = _used_by([self._split.graphs[name] for name in self._readers], known)
        self._read = {name: one for name, one in used.items() if name in filled}
        self._kinds = {name: filled[name] for name in self._read}
        self._held = length_of({name: content_of(one) for name, one in self._read.items()})
        self._batch_sizes = self._held, count_rows(batch)
        chunk = next(chunks([(source.first_number, batch)], self._kinds))
        self._head = take(chunk.columns, slice(TESTED_ROWS))
        missing = self._unfilled(used)
        self._likelihood = self._checked(chunk, lacking(missing, batch, kinds) if missing else None)
        if factory.compiler.uses_jit:
            self._likelihood.use_machine_code(model, factory.layout, self._head)

    def read(
        self,
        rng: np.random.Generator,
        stack: ExitStack,
        observer: Observer,
        deadline: Deadline | None,
    ) -> Streamed:
        """Count and check all rows, and draw an even subsample."""
        factory, declared, size = self._factory, self._declared(), row_size(self._kinds)
        stream = Stream(
            self._source,
            self._likelihood,
            self._kinds,
            declared,
            factory.compiler.threads,
            observer,
            deadline,
        )
        kept = first_size(factory.layout.dim, size, is_streamed=True)
        try:
            found = stream.read(Pass(sampling=Sampling(kept, int(rng.integers(2**63)))))
        except OutOfTime:
            raise ValueError(
                "Expected a `max_time` that allows a pass over `data`, got one that ended during "
                "the first. Raise it, and make sure that the source comes to an end."
            ) from None
        assert found.candidates is not None
        first, rows = found.candidates.subsample(), found.census.rows
        self._require_no_batch_factor(rows)
        # The first batch of a sorted file may have been too uniform to tell.
        spread_out = rng.permutation(len(first.weights))[:TESTED_ROWS]
        _require_additive(self._likelihood, take(first.columns, spread_out))
        surrogates = Surrogates(
            factory, self._split, self._split.over_rows(self._read, self._head, {}), stack
        )
        prior = factory.target(surrogates.priors, surrogates.impossible)

        def read(points: Array, sampling: Sampling | None) -> Exact:
            found, (values, gradients) = stream.read(Pass(points, sampling)), prior(points)
            subsample = found.candidates and found.candidates.subsample()
            return Exact(values + found.values, gradients + found.gradients, subsample)

        def per_row(columns: Columns) -> Target:
            return self._likelihood.target(columns, factory.compiler.threads)

        data = TallData(rows, size, first, read, surrogates, per_row, stream)
        batching = self._batching(declared, rows)
        return Streamed(data, surrogates, self.containers, batching, found.census.fingerprint)

    def _unfilled(self, used: Mapping[str, Any]) -> list[str]:
        """Name the containers that seem to hold rows, and that no batch fills."""
        others = {name: one for name, one in used.items() if name not in self._read}
        return [name for name, one in others.items() if len(content_of(one)) == self._held]

    def _checked(self, chunk: Chunk, missing: ValueError | None) -> RowLikelihood:
        """Return the likelihood of any rows; if that fails, a `missing` column is to blame."""
        try:
            likelihood = RowLikelihood(
                self._factory, self._split.over_rows(self._read, self._head, {})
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
            if missing is not None:
                raise missing from error
            reason = str(error).partition("\n")[0]
            raise ValueError(
                "Expected a likelihood that adds up over any number of rows, got one that fails on "
                f"a batch of another size ({reason}). Keep every array with rows in a pm.Data, and "
                "write shape=container.shape instead of a number."
            ) from error
        require_valid_extremes(likelihood, chunk)
        return likelihood

    def _declared(self) -> list[Declared]:
        """Return the ``total_size`` of each observed variable that reads the rows."""
        factory, observed = self._factory, self._factory.model.observed_RVs
        scaled = [one for one in observed if has_total_size(one) and one.name in self._readers]
        sizes = {v.name: v.owner.inputs[1] for v in scaled if hasattr(v.owner.inputs[1], "dtype")}
        if not sizes:
            return []
        values = evaluate_once(factory.model, factory.layout, list(sizes.values()), factory.point)
        return [
            Declared(name, rows, max(self._short_batches(rows), default=1) - 1)
            for name, rows in zip(sizes, map(int, values), strict=True)
        ]

    def _short_batches(self, rows: int) -> list[int]:
        return [size for size in self._batch_sizes if FEWEST_BATCHES * size <= rows]

    def _batching(self, declared: list[Declared], rows: int) -> Batching:
        model, found = self._factory.model, Batching()
        found.missing_rows = max([0, *(one.rows - rows for one in declared)])
        if self._held < rows:
            scaled = [one.name for one in declared]
            observed = [one.name for one in model.observed_RVs]
            found.unscaled = [k for k in self._readers if k in observed and k not in scaled]
        return found

    def _require_no_batch_factor(self, rows: int) -> None:
        """Raise if a written term has a factor that makes one batch count for all the rows."""
        model, layout, point = self._factory.model, self._factory.layout, self._factory.point
        ratios = [rows / size for size in self._batch_sizes if 0 < 2 * size <= rows]
        for owner in (*filter(is_written, model.observed_RVs), *model.potentials):
            if owner.name in self._readers and ratios:
                if factor := WrittenTerm(model, layout, owner, point).factor_like(ratios):
                    raise ValueError(
                        f"Expected {owner.name} to count each row of `data` once, got a factor of "
                        f"{factor:.4g} in it, which is what scales a batch up to all {rows:,} "
                        "rows. Check a model without that factor. If it belongs to the likelihood, "
                        "write it inside the square or the term that it scales."
                    )


def _containers(model: pm.Model) -> dict[str, Any]:
    return {one.name: one for one in model.data_vars if one.ndim}


def _used_by(graphs: list[Any], containers: Mapping[str, Any]) -> dict[str, Any]:
    read = set(ancestors(graphs))
    return {name: one for name, one in containers.items() if one in read}


def _kind_of(model: pm.Model, name: str, container: Any) -> Container:
    shape, dims = content_of(container).shape[1:], model.named_vars_to_dims.get(name, ())
    labels = model.coords.get(dims[1]) if len(dims) == 2 else None
    return Container(container.dtype, shape, tuple(map(str, labels or ())))


class _Entangled(ValueError):
    """A row's log-likelihood depends on the other rows."""


def _require_additive(likelihood: RowLikelihood, columns: Columns) -> None:
    if names := likelihood.entangled(columns):
        raise _Entangled(
            f"Expected a likelihood that adds up over the rows, got one in {shortlist(names)} that "
            "depends on which rows share a batch, as a series does, or a column that is centred or "
            "scaled on its batch. Compute lags, centres and scales beforehand, from all the data."
        )
