"""Follow the ridge along which loosely known scales trade off against each other.

As a series' noise goes to zero its steps must grow. A straight line through the centre leaves that
ridge at once, and so makes the tail look far shorter than it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array

# The step of a difference, in widths of the ridge.
PROBE = 0.7
# The longest move towards the ridge, in units of the axes, which are about one sd long.
MAX_RIDGE_MOVE = 3.0
MAX_ROUNDS = 6

LogDensity = Callable[[Array], Array]


class _Crest(NamedTuple):
    """A position, and the sd along each other axis there, or 1 if it is more."""

    position: Array
    widths: Array


class _Move(NamedTuple):
    """Newton's `steps` along the other axes, what each should gain, and the widths it assumes."""

    steps: Array
    gains: Array
    widths: Array


class Ridge:
    """The log density along axis `row`, with some `others` integrated out by Laplace's method.

    `log_density` takes rows of positions. Each evaluation is kept in `positions` and `values`.
    """

    def __init__(self, log_density: LogDensity, size: int, row: int, others: Array) -> None:
        self._log_density, self._row, self._axes = log_density, row, np.eye(size)[others]
        self._crests = [_Crest(np.zeros(size), np.ones(len(others)))]
        self.positions, self.values = np.empty((0, size)), np.empty(0)

    def __call__(self, places: Array) -> Array:
        """Climb at each place, from the centre outwards."""
        heights = np.empty(len(places))
        for i in np.argsort(np.abs(places)):
            heights[i] = self._climb(self._start(places[i]))
        return heights

    def gains(self, place: float) -> Array:
        """Return what one move along each other axis would gain at a place."""
        if not np.isfinite(values := self._around(start := self._start(place))).all():
            return np.zeros(len(self._axes))
        return _move(values, start.widths).gains

    def _start(self, place: float) -> _Crest:
        nearest = min(self._crests, key=lambda crest: abs(crest.position[self._row] - place))
        position = nearest.position.copy()
        position[self._row] = place
        return _Crest(position, nearest.widths)

    def _climb(self, crest: _Crest) -> float:
        height = -np.inf
        for _ in range(MAX_ROUNDS):
            if not np.isfinite(values := self._around(crest)).all():
                return max(height, values.max()) + np.log(crest.widths).sum()
            move, height = _move(values, crest.widths), max(height, values.max())
            # A parabola through points far down the sides of a narrow ridge overshoots its top.
            is_resolved = (move.widths > crest.widths / 2).all()
            crest = _Crest(crest.position + move.steps @ self._axes, move.widths)
            if is_resolved and (np.abs(move.steps) < PROBE * move.widths).all():
                height = max(height, values[0] + move.gains.sum())
                break
        self._crests.append(crest)
        return height + np.log(crest.widths).sum()

    def _around(self, crest: _Crest) -> Array:
        """Evaluate a position, a step back along each other axis, and a step forth."""
        steps = PROBE * crest.widths[:, None] * self._axes
        positions = crest.position + np.vstack([0 * crest.position, -steps, steps])
        values = self._log_density(positions)
        self.positions = np.vstack([self.positions, positions])
        self.values = np.r_[self.values, values]
        return values


def _move(values: Array, widths: Array) -> _Move:
    """Fit a parabola along each other axis to the values around a crest of these widths."""
    (below, above), probes = values[1:].reshape(2, -1), PROBE * widths
    slopes = (above - below) / (2 * probes)
    curvatures = (2 * values[0] - below - above) / probes**2
    steps = slopes / np.maximum(curvatures, np.abs(slopes) / MAX_RIDGE_MOVE + 1e-9)
    return _Move(steps, slopes * steps / 2, np.maximum(curvatures, 1.0) ** -0.5)
