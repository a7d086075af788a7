"""Where divergences happen, which says more than how many there are."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array

# In sds. Nearer to the mean than this, divergences are in the bulk.
TAIL_DEPTH = 1.5
# How often divergences may seem to gather in some tail by chance.
CHANCE_GATHERING = 2e-3


def tail_depths(points: Array, mean: Array, sd: Array) -> Array:
    """Return how many sds into each parameter's tail divergences gather; zero if they do not."""
    if not len(points):
        return np.zeros(len(sd))
    chance = -special.ndtri(CHANCE_GATHERING / len(sd)) / np.sqrt(len(points))
    depths = np.abs(points.mean(axis=0) - mean) / sd
    return np.where(depths > max(TAIL_DEPTH, chance), depths, 0.0)
