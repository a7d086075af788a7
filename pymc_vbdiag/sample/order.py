"""Quantiles of weighted draws, for many columns at once; NumPy's loop over those in Python."""

import numpy as np

from pymc_vbdiag.core.arrays import Array


class QuantileFunction:
    """Looks up any level in each column of some `values`."""

    def __init__(self, values: Array, weights: Array) -> None:
        rows, self._columns = values.T.copy(), np.arange(values.shape[1])
        if np.ptp(weights):
            order = np.argsort(rows, axis=1)
            self._sorted = np.take_along_axis(rows, order, axis=1)
            # With an offset for each column, one search serves all of them.
            self._owners = self._columns
            self._below = (np.cumsum(weights[order], axis=1) + 2.0 * self._owners[:, None]).ravel()
        else:
            rows.sort(axis=1)
            self._sorted, self._below = rows, np.cumsum(weights)
            self._owners = np.zeros_like(self._columns)

    def __call__(self, levels: Array) -> Array:
        """Return the quantiles at `levels`, whose last axis is broadcast against the columns."""
        count, levels = self._sorted.shape[1], np.clip(np.nan_to_num(levels), 0, 1)
        places = np.searchsorted(self._below, levels + 2.0 * self._owners) - count * self._owners
        return self._sorted[self._columns, np.minimum(places, count - 1)]
