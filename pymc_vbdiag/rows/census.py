"""Count and hash rows, to tell a source that changes, or that starts again for ever."""

import zlib
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.rows.batches import Columns, length_of

# The rows with the smallest hashes are a random sample of the distinct rows.
WATCHED_ROWS = 256
# Rows that all come this often or more may be epochs of the same data,
MIN_EPOCHS = 12
# if the variance of their counts is at most this many times a Poisson's.
MAX_DISPERSION = 1.5


class Census(NamedTuple):
    """What some rows come to, in any order.

    Attributes
    ----------
    hashes, repeats : array
        The smallest hashes, and how many rows have each.
    is_continuous : bool
        Whether some column has so many values that rows would not repeat by chance.
    """

    rows: int
    checksum: int
    hashes: Array
    repeats: Array
    is_continuous: bool

    @classmethod
    def of(cls, columns: Columns) -> "Census":
        """Take that of one chunk."""
        hashes, first = _row_hashes(columns), _first_values(columns)
        limit = np.partition(hashes, last := min(WATCHED_ROWS, len(hashes)) - 1)[last]
        distinct = (len(np.unique(column[column % 1 > 0])) for column in first.T)
        return cls(
            len(hashes),
            int(hashes.sum()),
            *_smallest(*np.unique(hashes[hashes // WATCHED_ROWS <= limit], return_counts=True)),
            any(count > WATCHED_ROWS / 2 for count in distinct),
        )

    def merged(self, other: "Census") -> "Census":
        """Return that of both."""
        hashes, places = np.unique(np.r_[self.hashes, other.hashes], return_inverse=True)
        return Census(
            self.rows + other.rows,
            (self.checksum + other.checksum) % 2**64,
            *_smallest(hashes, np.bincount(places, np.r_[self.repeats, other.repeats])),
            self.is_continuous or other.is_continuous,
        )

    @property
    def fingerprint(self) -> str:
        """A text that tells these rows from others."""
        return f"{self.rows:016x}{self.checksum:016x}"

    @property
    def epochs(self) -> float:
        """How often every row has come, if that shows a source that starts again; otherwise 0."""
        mean = float(self.repeats.mean())
        is_even = self.repeats.var() < MAX_DISPERSION * mean
        return mean if self.is_continuous and mean >= MIN_EPOCHS and is_even else 0.0


def _smallest(hashes: Array, repeats: Array) -> tuple[Array, Array]:
    return hashes[:WATCHED_ROWS], repeats[:WATCHED_ROWS]


def _first_values(columns: Columns) -> Array:
    count = min(WATCHED_ROWS, length_of(columns))
    return np.hstack([values[:count].reshape(count, -1) for values in columns.values()]) * 1.0


def _row_hashes(columns: Columns) -> Array:
    total = np.zeros(length_of(columns), np.uint64)
    for name, values in columns.items():
        bits = values.astype(float, copy=False).reshape(len(total), -1).view(np.uint64)
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        factors = rng.integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
        # A product carries changes only upwards, so the high bits are first copied down.
        mixed = bits >> 32
        mixed ^= bits
        total += np.einsum("ij,j->i", mixed, factors)
    total ^= total >> 32
    total *= 0x9E3779B97F4A7C15
    return total ^ (total >> 29)
