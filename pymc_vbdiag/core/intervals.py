"""Central intervals, with the errors of their ends."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array

# The customary intervals are taken from the whole sample, and others from the returned draws.
STORED_INTERVALS = (0.5, 0.8, 0.89, 0.9, 0.94, 0.95)
# That of `summary`, for which a sample grows where long tails leave an sd open.
DEFAULT_INTERVAL = 0.9
# The widest customary one, by whose width the errors of all are measured.
WIDE_INTERVAL = 0.95


class Intervals(NamedTuple):
    """Quantiles and their errors, of shape (level, element), at ascending symmetric `levels`.

    `reliable` has a row for each level too, and speaks of the interval that ends there.
    """

    levels: Array
    value: Array
    mcse: Array
    reliable: Array


def levels_of(*probabilities: float) -> Array:
    """Return the levels of the median and of some central intervals' ends."""
    tails = (1 - np.array(probabilities)) / 2
    return np.unique(np.r_[tails, 0.5, 1 - tails].round(12))


def level_name(level: float) -> str:
    """Return a quantile's name, such as ``2.5%``."""
    return f"{100 * level:.10g}%"
