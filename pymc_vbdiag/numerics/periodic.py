"""Choose which period of each angle to keep."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# The width of a period's soft edges. It adds at most 0.3% to an angle's standard deviation.
EDGE = 0.08
# The points of a period at which its circular mean is measured.
GRID = 16
# A centre is kept unless it is off by this many radians.
MAX_OFFSET = 0.1
# An edge that is more sds away than this cuts nothing off.
NEAR_EDGE = 4.0


def better_centres(
    target: Target, gaussian: Gaussian, angles: Array, centres: Array
) -> Array | None:
    """Return the circular means of the angles whose period cuts into a Gaussian; None if none does.

    The target keeps one period of each of the `angles`, around these `centres`.
    """
    is_cut = np.abs(gaussian.mean[angles] - centres) + NEAR_EDGE * gaussian.sd[angles] > np.pi
    offsets, shifts = np.pi * ((2 * np.arange(GRID) + 1) / GRID - 1), np.zeros(len(angles))
    for row in np.flatnonzero(is_cut)[: int(min(target.remaining / (8 * GRID), len(angles)))]:
        points = np.tile(gaussian.mean, (GRID, 1))
        points[:, angles[row]] = centres[row] + offsets
        weights = special.softmax(target(points)[0])
        shifts[row] = np.nan_to_num(np.angle(weights @ np.exp(1j * offsets)))
    return centres + shifts if (np.abs(shifts) > MAX_OFFSET).any() else None
