"""The things that `data` can be, each of which can make a pass over its rows."""

import copy
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, Protocol

import cloudpickle

from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.rows.batches import Container, chunks, count_rows
from pymc_vbdiag.rows.passes import Likelihood, Pass, Totals, merged
from pymc_vbdiag.rows.tables import in_parts, is_table

AGAIN = "Pass something that starts afresh at each iter(), such as a list or a class with __iter__."
# Dask adds up this many partitions' findings in one task.
FAN_IN = 4
HEAD_ROWS = 1000


class Source(Protocol):
    """Rows that can be read again and again.

    Attributes
    ----------
    is_finite : bool
        Whether a pass is known to end.
    first_number : int
        That of the `first_batch`.
    """

    is_finite: bool
    first_number: int

    def first_batch(self, wanted: Collection[str]) -> Any:
        """Return a batch that has rows, at no cost of a pass; None if there is none.

        From now on, columns that are not `wanted` need not be read.
        """

    def read(
        self,
        work: Pass,
        likelihood: Likelihood,
        containers: Mapping[str, Container],
        threads: Threads,
        watch: Callable[[Totals], None],
    ) -> Totals | None:
        """Make a pass, and show `watch` the findings so far as often as is possible."""


def open_source(data: Any) -> Source:
    """Return the source that `data` stands for, or raise if it is none."""
    if hasattr(data, "to_delayed"):
        return DaskSource(data)
    if isinstance(data, Mapping) or is_table(data) or hasattr(data, "__array__"):
        return IterableSource(lambda: [data], is_finite=True)
    if isinstance(data, Iterator):
        raise TypeError(
            f"Expected `data` that can be read again and again, got a {type(data).__name__}, which "
            f"can be read only once. {AGAIN}"
        )
    if _is_loader(data):
        # A loader that shuffles drops its last short batch, so a copy is read that does not.
        data = copy.copy(data)
        data._batch_source = data._new_iter
    if isinstance(data, Iterable) and not isinstance(data, bytes):
        return IterableSource(data.__iter__, is_finite=isinstance(data, Sequence))
    if callable(data):
        return IterableSource(data)
    raise TypeError(
        "Expected `data` to be a table, a Parquet path or an iterable of batches, got "
        f"{type(data).__name__}."
    )


class IterableSource:
    """The batches that each call of `start` yields, read in this process."""

    def __init__(self, start: Callable[[], Iterable[Any]], *, is_finite: bool = False) -> None:
        self._start, self.is_finite, self.first_number = start, is_finite, 0
        self._begun: Iterator[tuple[int, Any]] | None = None
        self._wanted: Collection[str] = ()

    def _batches(self) -> Iterator[tuple[int, Any]]:
        return enumerate(part for one in self._start() for part in in_parts(one, self._wanted))

    def first_batch(self, wanted: Collection[str]) -> Any:
        """Begin the first pass, which then goes on from there."""
        self._wanted = wanted
        batches = self._batches()
        self.first_number, batch = _first_with_rows(batches)
        self._begun = itertools.chain([(self.first_number, batch)], batches)
        return batch

    def read(
        self,
        work: Pass,
        likelihood: Likelihood,
        containers: Mapping[str, Container],
        threads: Threads,
        watch: Callable[[Totals], None],
    ) -> Totals | None:
        """Make a pass."""
        batches, self._begun, found = self._begun or self._batches(), None, None
        for chunk in chunks(batches, containers):
            found = merged(found, work.read(likelihood, chunk, threads))
            assert found is not None
            watch(found)
        return found


class DaskSource:
    """A Dask collection, whose workers read and evaluate their own partitions.

    Dask repeats the tasks of a worker that is lost. The partitions' findings are added in a fixed
    order, so the number of workers makes no difference.
    """

    is_finite, first_number = True, 0

    def __init__(self, collection: Any) -> None:
        if not hasattr(collection, "divisions"):
            # An array's blocks must hold whole rows.
            collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
        delayed = collection.to_delayed()
        self._partitions = delayed if isinstance(delayed, list) else list(delayed.ravel())

    def first_batch(self, wanted: Collection[str]) -> Any:
        """Fetch the first rows of the first partition that has any."""
        import dask

        heads = (dask.delayed(_head)(partition).compute() for partition in self._partitions)
        self.first_number, batch = _first_with_rows(enumerate(heads))
        return batch

    def read(
        self,
        work: Pass,
        likelihood: Likelihood,
        containers: Mapping[str, Container],
        threads: Threads,
        watch: Callable[[Totals], None],
    ) -> Totals | None:
        """Make a pass, on the default client or else on Dask's own threads."""
        import dask

        # As bytes, which Dask sends once to each worker and does not look into.
        model, task = (
            dask.delayed(cloudpickle.dumps(one)) for one in (likelihood, (work, containers))
        )
        parts = [
            dask.delayed(_read_partition)(model, task, partition, number)
            for number, partition in enumerate(self._partitions)
        ]
        while len(parts) > 1:
            groups = (parts[i : i + FAN_IN] for i in range(0, len(parts), FAN_IN))
            parts = [dask.delayed(_add_up)(*group) for group in groups]
        if (found := parts[0].compute()) is not None:
            watch(found)
        return found


def _is_loader(data: Any) -> bool:
    bases = type(data).__mro__
    return any(b.__name__ == "DataLoader" and b.__module__.startswith("pymc_extras") for b in bases)


def _first_with_rows(batches: Iterator[tuple[int, Any]]) -> tuple[int, Any]:
    """Skip the empty batches."""
    return next(((number, batch) for number, batch in batches if count_rows(batch)), (0, None))


def _head(partition: Any) -> Any:
    return partition[:HEAD_ROWS].copy()


@lru_cache(maxsize=1)
def _unpickled(model: bytes) -> Likelihood:
    return cloudpickle.loads(model)


def _read_partition(model: bytes, task: bytes, partition: Any, number: int) -> Totals | None:
    work, containers = cloudpickle.loads(task)
    own = chunks([(number, partition)], containers, number)
    return _add_up(*(work.read(_unpickled(model), chunk, Threads()) for chunk in own))


def _add_up(*parts: Totals | None) -> Totals | None:
    return reduce(merged, parts, None)
