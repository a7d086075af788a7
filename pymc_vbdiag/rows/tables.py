"""Read the tables of pandas, polars and pyarrow through narwhals, a lazy one part by part."""

import os
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import narwhals as nw
import pyarrow as pa
import pyarrow.dataset as ds
import xarray as xr


def is_table(candidate: Any) -> bool:
    """Return whether something is a table, eager or lazy, or the path of one."""
    is_stored = isinstance(candidate, str | os.PathLike | ds.Dataset)
    return is_stored or isinstance(_wrapped(candidate), nw.DataFrame | nw.LazyFrame)


def in_parts(batch: Any, wanted: Collection[str]) -> Iterator[Any]:
    """Yield the `wanted` columns of a lazy or stored table, and any other batch as it is."""
    if isinstance(batch, str | os.PathLike):
        batch = _open_parquet(batch)
    if isinstance(batch, ds.Dataset):
        # One file and one batch ahead keep a core busy, and the memory small.
        columns = _among(batch.schema.names, wanted)
        yield from batch.to_batches(columns=columns, batch_readahead=1, fragment_readahead=1)
    elif isinstance(frame := _wrapped(batch), nw.LazyFrame):
        frame = frame.select(_among(frame.collect_schema().names(), wanted))
        if frame.implementation.is_polars():
            yield from frame.to_native().collect_batches()
        else:
            yield frame.collect()
    else:
        yield batch


def labelled_columns(batch: Any) -> Mapping[str, Any] | None:
    """Return the columns of a mapping or a table, by their labels as text; None for an array."""
    if isinstance(batch, xr.DataArray) and batch.ndim == 2 and batch.dims[1] in batch.indexes:
        batch = batch.to_pandas()
    if isinstance(frame := _wrapped(batch), nw.DataFrame):
        batch = frame.to_dict()
    return {str(label): batch[label] for label in batch} if isinstance(batch, Mapping) else None


def as_array(column: Any) -> Any:
    """Return a series as NumPy's array, with NaN for a missing number."""
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series.to_numpy() if isinstance(series, nw.Series) else column


def _wrapped(candidate: Any) -> Any:
    if isinstance(candidate, pa.RecordBatch):
        candidate = pa.Table.from_batches([candidate])
    return nw.from_native(candidate, pass_through=True)


def _among(names: list[str], wanted: Collection[str]) -> list[str]:
    # Without any that is wanted, all are read, so that the error can list them.
    return [name for name in names if name in wanted] or names


def _open_parquet(path: Any) -> ds.Dataset:
    try:
        found = ds.dataset(path, format="parquet", partitioning="hive")
        # One file may hold integers where another holds floats.
        schemas = [found.schema, *(one.physical_schema for one in found.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        return ds.dataset(path, schema, format="parquet", partitioning="hive")
    except (OSError, pa.ArrowException) as error:
        raise ValueError(
            f"Expected a Parquet file or a folder of them at {os.fspath(path)!r}, got none that "
            f"can be read ({type(error).__name__}: {error}). Read other formats into a table."
        ) from error
