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


@dataclass(frozen=True)
class Chords:
    """Points of a log density in consecutive pairs, with its values and gradients there.

    The check may take about `max_evals` evaluations. `density` is the target in the points'
    coordinates, if those are not its own.
    """

    target: Target
    points: Array
    values: Array
    gradients: Array
    max_evals: int
    density: Callable[[Array], tuple[Array, Array]] | None = None

    @cached_property
    def error(self) -> float:
        """The bias that the check cannot rule out, in standard deviations."""
        gaps: list[float] = []
        spent, count = 0, min(len(self.points) // 2, MAX_CHORDS)
        while len(gaps) < count and spent < self.max_evals:
            rows = 2 * np.arange(len(gaps), min(len(gaps) + CHORDS_AT_ONCE, count))
            found, cost = self._discrepancies(rows)
            gaps, spent = [*gaps, *found], spent + cost
        return (UNSEEN + sum(gaps)) / len(gaps) if gaps else 1.0

    def _discrepancies(self, rows: Array) -> tuple[Array, int]:
        """Integrate the slope from each of these points to the next, by adaptive Simpson's rule."""
        ends = np.array([rows, rows + 1])
        starts, spans = self.points[rows], self.points[rows + 1] - self.points[rows]
        # Each piece has its chord, and at both ends a position, a value and a slope.
        chord, t = np.arange(len(rows)), np.repeat([[0.0], [1.0]], len(rows), axis=1)
        pieces = np.array([t, self.values[ends], (self.gradients[ends] * spans).sum(axis=2)])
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
            value, gradient = (self.density or self.target)(
                starts[chord] + middle[:, None] * spans[chord]
            )
            slope, cost = (gradient * spans[chord]).sum(axis=1), cost + len(chord)
            simpson = values[1] - values[0] - (t[1] - t[0]) * (slopes.sum(axis=0) + 4 * slope) / 6
            # Both halves inherit the verdict on the whole piece.
            centre = np.array([middle, value, slope])
            halves = np.stack([pieces[:, 0], centre], 1), np.stack([centre, pieces[:, 1]], 1)
            chord, pieces = np.tile(chord, 2), np.concatenate(halves, axis=2)
            gap = np.tile(np.where(np.isfinite(value), simpson / 2, np.inf), 2)
