"""What the numerics are given of data with many rows, in memory or streamed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.rows.batches import Columns
from pymc_vbdiag.rows.stream import Stream
from pymc_vbdiag.rows.subsample import Sampling, Subsample

# A first subsample has this many rows for each parameter.
ROWS_PER_PARAMETER = 100
# Up to this many parameters, the weights are made to match every entry of a dense Hessian,
MAX_CALIBRATED_DIM = 120
# with this many rows for each.
ROWS_PER_ENTRY = 4
# A stream's passes cost more than any work on so many rows.
FEWEST_STREAMED = 20_000
# In memory, the work on so many is half the cost.
FEWEST_IN_MEMORY = 2500
# A subsample has at most so many rows,
MAX_ROWS = 1_000_000
# and so many numbers.
MAX_VALUES = 16_000_000


class Exact(NamedTuple):
    """The full data's log posterior and its gradient at some points, and any new subsample."""

    values: Array
    gradients: Array
    subsample: Subsample | None = None


@dataclass(frozen=True)
class TallData:
    """So many rows, of `row_size` numbers each.

    Attributes
    ----------
    first : Subsample
        An even one.
    read : callable
        Makes one pass, for some points and any sampling.
    surrogate : callable
        Returns the log posterior given a subsample. Any earlier one is then out of date.
    per_row : callable
        Returns a target whose terms are some rows' log-likelihoods.
    stream : Stream, optional
        Where the rows come from, unless they are in memory.
    """

    rows: int
    row_size: int
    first: Subsample
    read: Callable[[Array, Sampling | None], Exact]
    surrogate: Callable[[Subsample], Target]
    per_row: Callable[[Columns], Target]
    stream: Stream | None = None


def max_size(row_size: int) -> int:
    """Return the most rows that a subsample may have."""
    return min(MAX_ROWS, max(MAX_VALUES // row_size, FEWEST_IN_MEMORY))


def first_size(dim: int, row_size: int, *, is_streamed: bool) -> int:
    """Return the rows that a subsample has at first, for so many parameters."""
    fewest = FEWEST_STREAMED if is_streamed else FEWEST_IN_MEMORY
    for_curvature = ROWS_PER_ENTRY * dim**2 if dim <= MAX_CALIBRATED_DIM else 0
    return min(max(fewest, ROWS_PER_PARAMETER * dim, for_curvature), max_size(row_size))
