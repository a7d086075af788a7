"""Check the gradient against the values of the log density.

Along a chord between two draws the slope must add up to the difference of the values. It does not
across a step, which has no gradient, or if the gradient is wrong. Either biases whatever leans on
Stein's identity, by about the mean discrepancy over the chords, in standard deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target

MAX_CHORDS = 256
CHORDS_AT_ONCE = 16
# A piece of a chord is halved until its discrepancy is this small, or it is this short.
TOLERANCE = 0.02
TRAPEZOID_TOLERANCE = 0.005
MIN_PIECE = 2.0**-7
# A step that none of n chords crosses can still cause a bias of about this over n.
UNSEEN = 0.4


def chord_ends(points: Array, values: Array, gradients: Array, rows: Array | None = None) -> Array:
    """Pair consecutive points; return each end's row, value and slope, of shape (3, 2, chord)."""
    count = min(len(values) // 2, MAX_CHORDS)
    first, second = slice(0, 2 * count, 2), slice(1, 2 * count, 2)
    spans = points[second] - points[first]
    slopes = [np.einsum("np,np->n", gradients[end], spans) for end in (first, second)]
    rows = np.arange(len(values)) if rows is None else rows
    return np.array([[rows[first], rows[second]], [values[first], values[second]], slopes])


@dataclass(frozen=True)
class Chords:
    """Points of a log density, and the `chord_ends` among them.

    The check may take about `max_evals` evaluations. `density` is the target in the points'
    coordinates, if those are not its own.
    """

    target: Target
    points: Array
    ends: Array
    max_evals: int
    density: Callable[[Array], tuple[Array, Array]] | None = None

    @cached_property
    def error(self) -> float:
        """The bias that the check cannot rule out, in standard deviations."""
        gaps: list[float] = []
        spent, count = 0, min(self.ends.shape[2], MAX_CHORDS)
        while len(gaps) < count and spent < self.max_evals:
            last = min(len(gaps) + CHORDS_AT_ONCE, count)
            found, cost = self._discrepancies(self.ends[..., len(gaps) : last])
            gaps, spent = [*gaps, *found], spent + cost
        return (UNSEEN + sum(gaps)) / len(gaps) if gaps else 1.0

    def _discrepancies(self, ends: Array) -> tuple[Array, int]:
        """Integrate the slope along each of these chords, by adaptive Simpson's rule."""
        rows, others = ends[0].astype(int)
        # Each piece has its chord, and at both ends a position, a value and a slope.
        chord, t = np.arange(len(rows)), np.repeat([[0.0], [1.0]], len(rows), axis=1)
        pieces = np.array([t, *ends[1:]])
        gaps, cost = np.zeros(len(rows)), 0
        t, values, slopes = pieces
        gap = values[1] - values[0] - slopes.mean(axis=0)
        while True:
            halve = (
                np.isfinite(gap)
                & (np.abs(gap) > (TOLERANCE if cost else TRAPEZOID_TOLERANCE))
                & (np.ptp(pieces[0], axis=0) > MIN_PIECE)
            )
            halve &= cost < 2 * self.max_evals and halve.sum() <= self.target.remaining
            np.add.at(gaps, chord[~halve], gap[~halve])
            if not halve.any():
                # An impossible point is the largest of steps.
                return np.fmin(np.abs(gaps), 1.0), cost
            chord, pieces = chord[halve], pieces[..., halve]
            t, values, slopes = pieces
            middle = t.mean(axis=0)
            starts = self.points[rows[chord]]
            spans = self.points[others[chord]] - starts
            value, gradient = (self.density or self.target)(starts + middle[:, None] * spans)
            slope, cost = (gradient * spans).sum(axis=1), cost + len(chord)
            simpson = values[1] - values[0] - (t[1] - t[0]) * (slopes.sum(axis=0) + 4 * slope) / 6
            # Both halves inherit the verdict on the whole piece.
            centre = np.array([middle, value, slope])
            halves = np.stack([pieces[:, 0], centre], 1), np.stack([centre, pieces[:, 1]], 1)
            chord, pieces = np.tile(chord, 2), np.concatenate(halves, axis=2)
            gap = np.tile(np.where(np.isfinite(value), simpson / 2, np.inf), 2)
