"""Integrate many one-dimensional densities at once, from a few values of each one's logarithm."""

from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.spline import Spline, divided_differences

# An impossible point counts as this far below the peak.
WALL = -1e12
# A tail may level off anywhere, so it is followed to this depth, where even a plateau a hundred
# standard deviations long adds little.
DEPTH = 16.0
# The share of the variance by which one interval may err, and its greatest width in sds.
INTERVAL_TOLERANCE = 0.02
MAX_WIDTH = 5.0
MAX_HIDDEN_PEAK = 3.0
# The cells of an interval resolve a fall of the log density up to this.
MAX_DROP = 40.0
CELLS = 24
# An interval's start, the midpoints of its cells and its end, as shares of its width.
PLACES = np.r_[1e-15, (np.arange(CELLS) + 0.5) / CELLS, 1 - 1e-15]
EVERY_INTERVAL = np.s_[:, :, None]
SIDES = np.array([[-1.0], [1.0]])
TINY = np.finfo(float).tiny


class Cells:
    """Densities whose logarithms are splines through the columns of ascending `nodes`.

    Attributes
    ----------
    values, slopes, bends : array
        The values are measured from each column's highest.
    grid, widths, mass : array of shape (density, cell)
        The midpoints of cells that cover the nodes, their widths, and their shares of the mass.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        self.nodes, self.values = nodes, np.maximum(values - values.max(axis=0), WALL)
        self.slopes, self.bends = divided_differences(nodes, self.values)
        self._spline = Spline(nodes, self.values, _moderate(self.bends[:-1], self.bends[1:]))
        self._gaps = nodes[1:] - nodes[:-1]
        # How far the slope falls at each node; infinite if it rises.
        self._falls, falls = np.full(nodes.shape, np.inf), self.slopes[:-1] - self.slopes[1:]
        np.copyto(self._falls[1:-1], falls, where=falls > 0)
        offsets = self._gaps[..., None] * PLACES
        self._places = nodes[:-1, :, None] + offsets
        self._highest = self._ceiling(EVERY_INTERVAL, offsets)
        heights = np.minimum(self._spline.within(EVERY_INTERVAL, offsets), self._highest)
        self.grid, self.widths = _by_density(self._places), (self._gaps.T / CELLS).repeat(CELLS, 1)
        mass = np.exp(_by_density(heights)) * self.widths
        self._total = np.maximum(mass.sum(axis=1), TINY)
        self.mass = mass / self._total[:, None]
        self.mean = np.vecdot(self.mass, self.grid)
        self.variance = np.vecdot(self.mass, (self.grid - self.mean[:, None]) ** 2)

    def logpdf(self, column: int, t: Array) -> Array:
        """Return one normalised log density, at positions within its nodes."""
        intervals = self.nodes[1:-1, column].searchsorted(t), column
        offsets = t - self.nodes[intervals]
        height = np.minimum(
            self._spline.within(intervals, offsets), self._ceiling(intervals, offsets)
        )
        return height - np.log(self._total[column])

    def _ceiling(self, intervals: tuple, offsets: Array) -> Array:
        """Bound a log density that is concave in parts by its neighbouring chords, extended."""
        start, slope = self.values[:-1][intervals], self.slopes[intervals]
        before, after = self._falls[:-1][intervals], self._falls[1:][intervals]
        rise = np.minimum(before * offsets, after * (self._gaps[intervals] - offsets))
        return np.minimum(
            start + slope * offsets + np.where(rise < np.inf, rise, 0), MAX_HIDDEN_PEAK
        )

    @cached_property
    @np.errstate(all="ignore")
    def tails(self) -> list[list[list[float]]]:
        """Each tail's power of decay at its end, and what the rest would add to the variance.

        They are not finite for a density whose peak is not yet resolved.
        """
        ends, beside = [0, -1], [1, -2]
        outer, inner = (SIDES * (self.nodes.take(rows, 0) - self.mean) for rows in (ends, beside))
        last = self.values.take(ends, 0)
        power = (self.values.take(beside, 0) - last) / np.log(outer / np.maximum(inner, outer / 4))
        second_moment = np.exp(last) * outer**3 / (self._total * self.variance)
        return np.array([power, second_moment / np.maximum(power - 3, 0.01)]).T.tolist()

    @cached_property
    def splits(self) -> Array:
        """Where to split each interval that may matter, if the spline is in doubt; else NaN."""
        starts, gaps = self.nodes[:-1], self._gaps
        if len(gaps) < 3:
            return starts + gaps / 2
        changes = np.abs(self.bends[2:-1] - self.bends[1:-2])
        errors = np.concatenate([changes[:1], changes, changes[-1:]]) * gaps**2 / 4
        drops = np.abs(self.slopes) * gaps
        peaks = self._spline.within(np.s_[:,], gaps / 2) > MAX_HIDDEN_PEAK
        errors[peaks | (drops > MAX_DROP) | (gaps > MAX_WIDTH * np.sqrt(self.variance))] = 1.0

        # The ceiling shows what a wall, a step or a peak between two low nodes could hold.
        leverage = 1 + (self._places - self.mean[:, None]) ** 2 / self.variance[:, None]
        shares = np.vecdot(np.exp(self._highest), leverage) * gaps / (2 * len(PLACES) * self._total)
        is_rough = np.minimum(errors, 1) * shares > INTERVAL_TOLERANCE
        # After a steep but finite drop, the mass is near the higher end.
        near = np.where(drops < -WALL / 2, np.sqrt(DEPTH / np.maximum(drops, 4 * DEPTH)), 0.5)
        return np.where(is_rough, starts + gaps * np.where(self.slopes < 0, near, 1 - near), np.nan)


def _by_density(at_places: Array) -> Array:
    """Map ``(interval, density, place)`` to ``(density, cell)``."""
    return at_places[..., 1:-1].swapaxes(0, 1).reshape(at_places.shape[1], -1)


def _moderate(start: Array, end: Array) -> tuple[Array, Array]:
    """Replace two bends by their geometric mean, which suits exponentials and powers alike.

    Beside a wall or a step the larger one is wild, so the mean stays near the smaller.
    """
    first, second = np.abs(start), np.abs(end)
    size = np.minimum(np.sqrt(np.maximum(start * end, 0)), 3 * np.minimum(first, second))
    middle, tilt = np.copysign(size, start), (end - start) * size / (3 * (first + second) + TINY)
    return middle - tilt, middle + tilt
