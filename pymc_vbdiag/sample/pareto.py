"""The Pareto k of Vehtari, Simpson, Gelman, Yao and Gabry (2024): how heavy a tail is."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import psislw

MIN_TAIL_DRAWS = 25
# Logarithms that vary less than this are equal but for rounding, and have no tail to fit.
CONSTANT_RANGE = 1e-4
# Above this k, a mean converges too slowly for its error to be measured.
MAX_PARETO_K = 0.7


def pareto_k(log_values: Array) -> float:
    """Return the shape of the upper tail of some positive values; infinite if they are too few."""
    kept = np.sort(log_values[np.isfinite(log_values)])
    if len(kept) < MIN_TAIL_DRAWS:
        return np.inf
    if kept[-1] - kept[-MIN_TAIL_DRAWS // 5] < CONSTANT_RANGE:
        return 0.0
    khat = psislw(kept - kept[-1])[1]
    return np.inf if np.isnan(khat) else khat
