"""Follow the ridge along which loosely known scales trade off against each other.

As a series' noise goes to zero its steps must grow. A straight line through the centre leaves that
ridge at once, and so makes the tail look far shorter than it is.
"""

from collections.abc import Callable

import numpy as np

from pymc_vbdiag.core.arrays import Array

# The step of a difference, in units of the axes, which are about one sd long.
PROBE = 0.7
# The longest move towards the ridge, in the same units.
MAX_RIDGE_MOVE = 3.0
MAX_ROUNDS = 4

LogDensity = Callable[[Array], Array]


class Ridge:
    """The highest log density over some `others` of the axes, as a function of axis `row`.

    `log_density` takes rows of positions. Each evaluation is kept in `positions` and `values`.
    """

    def __init__(self, log_density: LogDensity, size: int, row: int, others: Array) -> None:
        self._log_density, self._row, self._steps = log_density, row, np.eye(size)[others]
        self._crests = [np.zeros(size)]
        self.positions, self.values = np.empty((0, size)), np.empty(0)

    def __call__(self, places: Array) -> Array:
        """Climb from the nearest known crest at each place, from the centre outwards."""
        heights = np.empty(len(places))
        for i in np.argsort(np.abs(places)):
            start = min(self._crests, key=lambda crest: abs(crest[self._row] - places[i])).copy()
            start[self._row] = places[i]
            heights[i] = self._climb(start)
        return heights

    def gains(self, place: float) -> Array:
        """Return what one move along each other axis would gain, from a place on the line."""
        position = np.zeros(self._steps.shape[1])
        position[self._row] = place
        if not np.isfinite(values := self._around(position)).all():
            return np.zeros(len(self._steps))
        slopes, moves = _slopes_and_moves(values)
        return slopes * moves / 2

    def _climb(self, position: Array) -> float:
        height = -np.inf
        for _ in range(MAX_ROUNDS):
            if not np.isfinite(values := self._around(position)).all():
                return max(height, values.max())
            slopes, moves = _slopes_and_moves(values)
            height, position = max(height, values.max()), position + moves @ self._steps
            if np.abs(moves).max() < 2 * PROBE:
                height = max(height, values[0] + slopes @ moves / 2)
                break
        self._crests.append(position)
        return height

    def _around(self, position: Array) -> Array:
        """Evaluate a position, a step back along each other axis, and a step forth."""
        positions = position + PROBE * np.vstack([0 * position, -self._steps, self._steps])
        values = self._log_density(positions)
        self.positions = np.vstack([self.positions, positions])
        self.values = np.r_[self.values, values]
        return values


def _slopes_and_moves(values: Array) -> tuple[Array, Array]:
    """Return the slope along each other axis, and Newton's move, from the values around a point."""
    below, above = values[1:].reshape(2, -1)
    slopes = (above - below) / (2 * PROBE)
    curvatures = (2 * values[0] - below - above) / PROBE**2
    return slopes, slopes / np.maximum(curvatures, np.abs(slopes) / MAX_RIDGE_MOVE + 1e-9)
