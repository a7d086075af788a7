"""Check the batches that a source yields, and join them into chunks of one size."""

from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import require_known, shortlist

Columns: TypeAlias = dict[str, Array]

# Code is compiled for each chunk, which takes about as long as a few evaluations of this much.
CHUNK_ROWS, CHUNK_VALUES = 2**18, 2**22


class Container(NamedTuple):
    """What one row of a data container looks like."""

    dtype: str
    shape: tuple[int, ...]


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


def names_in(batch: Any, known: list[str]) -> list[str]:
    """Return those of the `known` containers that a batch is for, in their order."""
    if isinstance(batch, Mapping | pd.DataFrame):
        require_known("data", list(batch.keys()), known)
        if not len(batch.keys()):
            raise ValueError(f"Expected batches with values for {shortlist(known)}, got none.")
        return [name for name in known if name in batch]
    if len(known) != 1:
        raise TypeError(
            f"Expected each batch to be a mapping or a DataFrame with values for {shortlist(known)}"
            f", got a {type(batch).__name__}. Only a model with one container takes bare arrays."
        )
    return known


def as_columns(batch: Any, number: int, containers: Mapping[str, Container]) -> Columns:
    """Return a batch's arrays by name, after checking their names and shapes."""
    if not isinstance(batch, Mapping | pd.DataFrame):
        batch = dict.fromkeys(names_in(batch, list(containers)), batch)
    if sorted(map(str, batch.keys())) != sorted(containers):
        raise ValueError(
            f"Expected {shortlist(list(containers))} in every batch, as in the first, got "
            f"{shortlist(list(map(str, batch.keys())))} in batch {number:,}."
        )
    columns = {name: _as_numbers(batch[name], name, number) for name in containers}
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


def _as_numbers(values: Any, name: str, number: int) -> Array:
    try:
        if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float, na_value=np.nan)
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
