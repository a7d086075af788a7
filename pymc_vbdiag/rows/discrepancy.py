"""Measure by how much a surrogate's posterior differs from the exact one.

With the gap ``g = log p - log surrogate`` at the surrogate's draws, the exact mean of a quantity f
differs by ``Cov(f, g)``, to first order. So no mean is off by more than ``sd(g)`` of its standard
deviations, and n draws measure each such shift to within ``sd(g) / sqrt(n)``.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array

FALSE_ALARM_RATE = 0.01
# At an extreme draw the gap may differ from the others' by this much,
MAX_TAIL_GAP = 0.3
# or by so many of their sds.
TAIL_GAP_SDS = 6.0
# A point this far below the lowest draw, by both densities, has no mass that matters.
NEGLIGIBLE_LEVEL = 20.0


class Discrepancy(NamedTuple):
    """What the exact density shows at some of a surrogate's draws.

    Attributes
    ----------
    offset : float
        The log of the exact evidence over the surrogate's.
    spread : float
        The sd of the gaps; infinite if one is, or if a tail disagrees.
    noise : float
        The error, in sds, with which a shift is measured.
    bias : float
        The largest shift of a mean or an sd, in sds, as far as it is beyond chance.
    """

    offset: float
    spread: float
    noise: float
    bias: float

    @property
    def error(self) -> float:
        """The error, in sds, that the surrogate adds to any mean or sd."""
        return float(np.hypot(self.noise, self.bias))


def measure(at_draws: Array, at_extremes: Array, quantities: Iterable[Array]) -> Discrepancy:
    """Compare the exact log density, in a first row, with the surrogate's, in a second.

    Each of the `quantities` has a row of values for each of the draws.
    """
    gaps = at_draws[0] - at_draws[1]
    if not np.isfinite(gaps).all():
        return Discrepancy(np.nan, np.inf, np.inf, np.inf)
    middle, spread, count = gaps.mean(), gaps.std(ddof=1), len(gaps)
    exact, surrogate = at_extremes[0], at_extremes[1] + middle
    matters = np.maximum(exact, surrogate) > at_draws[0].min() - NEGLIGIBLE_LEVEL
    if not (np.abs(exact - surrogate)[matters] < max(MAX_TAIL_GAP, TAIL_GAP_SDS * spread)).all():
        return Discrepancy(np.nan, np.inf, np.inf, np.inf)
    unit, largest, size = _standardised(gaps), 0.0, 0
    for values in quantities:
        first = _standardised(values)
        for power in (first, _standardised(first * first)):
            largest = max(largest, np.abs(unit @ power).max(initial=0) / count)
            size += power.shape[1]
    chance = -special.ndtri(FALSE_ALARM_RATE / (2 * size)) / np.sqrt(count)
    offset = special.logsumexp(gaps) - np.log(count)
    return Discrepancy(offset, spread, spread / np.sqrt(count), spread * max(largest - chance, 0))


def most_extreme(draws: Array, count: int) -> Array:
    """Return those draws in which some parameter lies furthest out, on either side."""
    z = _standardised(draws)
    rows, reach = np.r_[z.argmax(axis=0), z.argmin(axis=0)], np.r_[z.max(axis=0), -z.min(axis=0)]
    return draws[list(dict.fromkeys(rows[np.argsort(-reach)].tolist()))[:count]]


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return np.nan_to_num(centred / centred.std(axis=0), posinf=0, neginf=0)
