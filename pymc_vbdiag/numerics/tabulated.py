"""A one-dimensional density whose logarithm is linear between knots."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.profile import Profile

# No knot lies further below the peak than this, so that every piece keeps some mass.
FLOOR = 60.0
# Beyond a profile's nodes the density falls to the floor over this share of their range.
MARGIN = 0.5


class Tabulated:
    """The density with these log `heights`, up to a constant, at ascending `knots`."""

    def __init__(self, knots: Array, heights: Array) -> None:
        heights = np.maximum(heights - heights.max(), -FLOOR)
        self.knots, self._widths, self._rises = knots, np.diff(knots), np.diff(heights)
        masses = np.exp(heights[:-1]) * self._widths * special.exprel(self._rises)
        self.heights = heights - np.log(masses.sum())
        self._below = np.r_[0.0, np.cumsum(masses)] / masses.sum()

    @classmethod
    def of(cls, profile: Profile) -> "Tabulated":
        """Tabulate a profile, with a tail on either side."""
        grid, margin = profile.grid, MARGIN * np.ptp(profile.grid)
        knots, first = np.unique(np.r_[grid[0] - margin, grid, grid[-1] + margin], True)
        return cls(knots, np.r_[-np.inf, profile.logpdf(grid), -np.inf][first])

    def tempered(self, power: float) -> "Tabulated":
        """Return the density to a power; below one, that widens it."""
        return Tabulated(self.knots, power * self.heights)

    def logpdf(self, x: Array) -> Array:
        """Return the log density, which is ``-inf`` beyond the knots."""
        return np.interp(x, self.knots, self.heights, left=-np.inf, right=-np.inf)

    def slope(self, x: Array) -> Array:
        """Return the derivative of the log density."""
        return (self._rises / self._widths)[self.knots[1:-1].searchsorted(x)]

    def ppf(self, levels: Array) -> Array:
        """Return the quantiles."""
        piece = self._below[1:-1].searchsorted(levels)
        width, rise = self._widths[piece], self._rises[piece]
        flat = (levels - self._below[piece]) / (np.exp(self.heights[piece]) * width)
        is_flat = np.abs(rise) < 1e-9
        sloped = np.log1p(np.maximum(flat * rise, -1 + 1e-15)) / np.where(is_flat, 1.0, rise)
        return self.knots[piece] + width * np.where(is_flat, flat, sloped).clip(0, 1)

    def normal_scores(self, x: Array) -> Array:
        """Return the values of a standard normal that have the same quantile levels."""
        piece = self.knots[1:-1].searchsorted(x)
        offset = (x - self.knots[piece]).clip(0, self._widths[piece])
        inside = np.exp(self.heights[piece]) * offset * special.exprel(self.slope(x) * offset)
        return special.ndtri((self._below[piece] + inside).clip(1e-12, 1 - 1e-12))
