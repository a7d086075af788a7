"""The R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), for many parameters at once.

It equals ArviZ's, which loops over the parameters in Python.
"""

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import VALUES_AT_ONCE


def rank_rhat(chains: Array) -> Array:
    """Return the rank-normalised, folded split R-hat, for draws of shape (chain, draw, param)."""
    count, half = 2 * len(chains), chains.shape[1] // 2
    found = []
    for part in np.array_split(
        chains, min(1 + chains.size // VALUES_AT_ONCE, chains.shape[2]), axis=2
    ):
        split = np.concatenate([part[:, :half], part[:, -half:]]).reshape(count * half, -1).T.copy()
        folded = np.abs(split - np.median(split, axis=1, keepdims=True))
        found.append(np.maximum(_rhat(split, count), _rhat(folded, count)))
    return np.concatenate(found)


def _rhat(rows: Array, count: int) -> Array:
    size = rows.shape[1]
    # Tied draws share a rank, which is a multiple of a half.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    z = scores[(2 * stats.rankdata(rows, axis=1) - 2).astype(int)].reshape(len(rows), count, -1)
    between, within = z.mean(axis=2).var(axis=1, ddof=1), z.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - count / size)
