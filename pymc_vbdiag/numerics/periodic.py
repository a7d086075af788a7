"""Make a density that is periodic in some angles proper, by keeping one period of each."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# The width of a period's soft edges. It adds at most 0.3% to an angle's standard deviation.
EDGE = 0.08
GRID = 16
# A centre is kept unless it is off by this many radians, with an edge within this many sds.
MAX_OFFSET = 0.1
NEAR_EDGE = 4.0


class OnePeriod(Target):
    """A target times a window of length ``2 pi`` around `centres`, for each of the `angles`.

    The window is a box with logistic edges. Its copies, a period apart, add up to one, so draws
    that are wrapped onto the circle are exact.
    """

    def __init__(self, periodic: Target, angles: Array, centres: Array) -> None:
        super().__init__(periodic, grad=True, max_evals=None)
        self._periodic, self._angles, self.centres = periodic, angles, centres
        self.evals, self._ceiling = periodic.evals, periodic._ceiling
        self.deadline = periodic.deadline
        self.precision, self.is_bitwise_repeatable = (
            periodic.precision,
            periodic.is_bitwise_repeatable,
        )

    def _evaluate_rows(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._evaluate_periodic(points)
        offsets = points[:, self._angles] - self.centres
        inside = (np.pi + np.array([offsets, -offsets])) / EDGE
        values += special.log_expit(inside).sum(axis=(0, 2))
        gradients[:, self._angles] += np.subtract(*special.expit(-inside)) / EDGE
        self._mark_impossible(values, gradients)
        return values, gradients

    def _evaluate_periodic(self, points: Array) -> tuple[Array, Array]:
        self.evals += len(points)
        return self._periodic(points)

    def recentre(self, gaussian: Gaussian, near: Array) -> bool:
        """Centre each period on its angle's circular mean, on the turn closest to the point `near`.

        Return whether that makes the Gaussian, which was fitted to the old periods, out of date.
        """
        old, angles = self.centres, self._angles
        new = gaussian.mean[angles]
        exposed = np.abs(new - old) + NEAR_EDGE * gaussian.sd[angles] > np.pi
        turn = 2 * np.pi * np.arange(GRID) / GRID
        for row in np.flatnonzero(exposed)[: int(min(self.remaining / (8 * GRID), len(angles)))]:
            points = gaussian.mean + np.outer(turn, np.eye(1, gaussian.dim, angles[row]))
            weights = special.softmax(self._evaluate_periodic(points)[0])
            new[row] += np.nan_to_num(np.angle(weights @ np.exp(1j * turn)))
        self.centres = near[angles] + np.angle(np.exp(1j * (new - near[angles])))
        return bool((exposed & (np.abs(self.centres - old) > MAX_OFFSET)).any())
