"""Check the batches that a source yields, and join them into chunks of one size."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.rows.tables import as_array, labelled_columns

Columns: TypeAlias = dict[str, Array]

# Code is compiled for each chunk, which takes about as long as a few evaluations of so many rows,
CHUNK_ROWS = 2**18
# or of so many values.
CHUNK_VALUES = 2**22


class Container(NamedTuple):
    """What one row of a data container looks like, with the `labels` of a matrix's columns."""

    dtype: str
    shape: tuple[int, ...]
    labels: tuple[str, ...] = ()


class Piece(NamedTuple):
    """Some consecutive rows of a batch."""

    batch: int
    start: int
    length: int


class Chunk(NamedTuple):
    """Rows that are evaluated together; the `key` is the same in every pass."""

    columns: Columns
    pieces: list[Piece]
    key: tuple[int, int]

    def place_of(self, row: int) -> str:
        """Say where a row came from."""
        for piece in self.pieces:
            if row < piece.length:
                break
            row -= piece.length
        return f"row {piece.start + row:,} of batch {piece.batch:,}"


def length_of(columns: Columns) -> int:
    """Return the number of rows."""
    return len(next(iter(columns.values())))


def take(columns: Columns, rows: Any) -> Columns:
    """Return some of the rows."""
    return {name: values[rows] for name, values in columns.items()}


def join(parts: list[Columns]) -> Columns:
    """Put rows one after another."""
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def row_size(containers: Mapping[str, Container]) -> int:
    """Count the numbers in one row."""
    return sum(prod(container.shape) for container in containers.values())


def wanted_columns(containers: Mapping[str, Container]) -> set[str]:
    """Return the labels of all columns that could fill some containers."""
    return {*containers, *(label for one in containers.values() for label in one.labels)}


def count_rows(batch: Any) -> int:
    """Return the most rows that any column of a batch has; a malformed one counts as one."""
    columns = labelled_columns(batch)
    arrays = [batch] if columns is None else columns.values()
    return max((_length(one) for one in arrays), default=0)


def filled_by(batch: Any, known: Mapping[str, Container]) -> dict[str, Container]:
    """Return those of the `known` containers that a first batch has values for.

    A matrix that the model does not label takes any labels that this batch gives its columns.
    """
    if (columns := labelled_columns(batch)) is None:
        if len(known) != 1:
            raise TypeError(
                "Expected each batch to be a mapping or a DataFrame with values for "
                f"{shortlist(list(known))}, got a {type(batch).__name__}. Only a model with one "
                "container takes bare arrays."
            )
        return dict(known)
    found = {}
    for name, container in known.items():
        own = labelled_columns(columns[name]) if name in columns and container.shape else None
        if own is not None and own.keys().isdisjoint(container.labels):
            found[name] = container._replace(labels=tuple(own))
        elif name in columns or not columns.keys().isdisjoint(container.labels):
            found[name] = container
    if not found:
        raise lacking(list(known), batch, known)
    return found


def lacking(names: list[str], batch: Any, known: Mapping[str, Container]) -> ValueError:
    """Explain that a first batch has no values for some containers."""
    given, advice = list(labelled_columns(batch) or ()), ""
    if nearest := difflib.get_close_matches(names[0], set(given) - set(known), n=1):
        advice = f" Is {nearest[0]!r} meant to be {names[0]!r}?"
    if known[names[0]].shape and not known[names[0]].labels:
        advice += f" To fill {names[0]} from several columns, name them as the coords of its dims."
    return ValueError(
        f"Expected values for {shortlist(names)} in each batch of `data`, got only "
        f"{shortlist(given)}.{advice}"
    )


def as_columns(batch: Any, number: int, containers: Mapping[str, Container]) -> Columns:
    """Return the containers' values in a batch, after checking their shapes."""
    if (given := labelled_columns(batch)) is None:
        given = dict.fromkeys(filled_by(batch, containers), batch)
    columns = {name: _values_for(name, one, given, number) for name, one in containers.items()}
    if len({values.shape[:1] for values in columns.values()}) > 1:
        shapes = {name: values.shape for name, values in columns.items()}
        raise ValueError(
            f"Expected equally many rows in each column, got the shapes {shapes} in batch "
            f"{number:,}."
        )
    for name, values in columns.items():
        if not values.ndim or (len(values) and values.shape[1:] != containers[name].shape):
            wanted = ", ".join(map(str, ("rows", *containers[name].shape)))
            raise ValueError(
                f"Expected {name} to have the shape ({wanted}), as in the model, got "
                f"{values.shape} in batch {number:,}."
            )
    return columns


def chunks(
    batches: Iterable[tuple[int, Any]], containers: Mapping[str, Container], part: int = 0
) -> Iterator[Chunk]:
    """Cut and join numbered batches, so that the chunks do not depend on the batches' sizes."""
    size = int(np.clip(CHUNK_VALUES // max(row_size(containers), 1), 1, CHUNK_ROWS))
    parts: list[Columns] = []
    pieces, room, made = list[Piece](), size, 0
    for number, batch in batches:
        if not count_rows(batch):
            continue
        columns, start = as_columns(batch, number, containers), 0
        while length := min(length_of(columns) - start, room):
            pieces.append(piece := Piece(number, start, length))
            parts.append({k: _copied(v, k, containers[k], piece) for k, v in columns.items()})
            start, room = start + length, room - length
            if not room:
                full, parts, pieces = Chunk(join(parts), pieces, (part, made)), [], []
                yield full
                room, made = size, made + 1
    if parts:
        yield Chunk(join(parts), pieces, (part, made))


def _length(values: Any) -> int:
    try:
        return len(values)
    except TypeError:
        return 1


def _values_for(name: str, container: Container, given: Mapping[str, Any], number: int) -> Array:
    """Return a container's own entry, or else stack the columns that have its labels."""
    if name in given:
        if not container.labels or (own := labelled_columns(given[name])) is None:
            return _as_numbers(given[name], name, number)
        given = own
    if missing := [label for label in container.labels or [name] if label not in given]:
        raise ValueError(
            f"Expected {shortlist(missing)}{f' for {name}' if container.labels else ''} in every "
            f"batch, got only {shortlist(list(given))} in batch {number:,}."
        )
    return np.stack([_as_numbers(given[one], one, number) for one in container.labels], axis=1)


def _as_numbers(values: Any, name: str, number: int) -> Array:
    try:
        values = as_array(values)
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if (array := np.asarray(values)).dtype == object:
            # Parquet's lists arrive as one array in each cell.
            return np.array(array.tolist(), dtype=float)
        if array.dtype.kind in "biuf":
            return array
        reason = f"the dtype {array.dtype}"
    except (TypeError, ValueError) as error:
        reason = f"values that make no array of them ({str(error).rstrip('.')})"
    raise ValueError(f"Expected numbers in {name}, got {reason} in batch {number:,}.")


def _copied(values: Array, name: str, container: Container, piece: Piece) -> Array:
    """Copy rows in the container's dtype, since a source may reuse its buffer."""
    values = values[piece.start : piece.start + piece.length]
    with np.errstate(invalid="ignore"):
        copied = values.astype(container.dtype, order="C")
    if copied.dtype.kind == "f":
        is_lost = np.isnan(copied)
    else:
        is_lost = copied != values
    if not is_lost.any():
        return copied
    where = tuple(np.argwhere(is_lost)[0])
    place = f"row {piece.start + where[0]:,} of batch {piece.batch:,}"
    if np.isnan(values[where]):
        raise ValueError(f"Expected numbers in {name}, got NaN in {place}. Drop or fill such rows.")
    raise ValueError(
        f"Expected values in {name} that its container's dtype {container.dtype} holds, got "
        f"{values[where]} in {place}. If they are meant, build the container from floats."
    )
