"""Further proposals around the positions that weigh too much, as in Raftery and Bao (2010).

A triangular marginal cannot follow every bend of a ridge. A heavy draw shows where it is too thin.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array

# A position is heavy from this multiple of the mean weight on.
HEAVY_WEIGHT = 4.0
# In sds of the proposals. Nearer to the mean, a refit of the marginal does better.
TAIL_DEPTH = 1.5
NEIGHBOURS_PER_AXIS = 8
MAX_NEW_PATCHES = 3


class Patch(NamedTuple):
    """A normal proposal, with the Cholesky `factor` of its covariance."""

    centre: Array
    factor: Array

    def propose(self, levels: Array) -> Array:
        """Map points of the unit cube to draws."""
        return self.centre + special.ndtri(levels) @ self.factor.T

    def log_proposal(self, positions: Array) -> Array:
        """Return the log density of those."""
        z = np.linalg.solve(self.factor, (positions - self.centre).T)
        log_det = np.log(np.diag(self.factor)).sum()
        return -((z**2).sum(axis=0) + len(z) * np.log(2 * np.pi)) / 2 - log_det


def patches_at_heavy(positions: Array, masses: Array) -> list[Patch]:
    """Return a patch at each of the few heavy positions that lie furthest out in a tail."""
    count, axes = positions.shape
    z = (positions - masses @ positions) / positions.std(axis=0)
    depths = np.abs(z).max(axis=1)
    heavy = np.flatnonzero((masses * count > HEAVY_WEIGHT) & (depths > TAIL_DEPTH))
    patches = []
    for row in heavy[np.argsort(-masses[heavy] * depths[heavy] ** 2)][:MAX_NEW_PATCHES]:
        near = np.argsort(((z - z[row]) ** 2).sum(axis=1))[1 : 1 + NEIGHBOURS_PER_AXIS * axes]
        # The neighbours that have mass show how the ridge lies, and the others keep the patch wide.
        weights, steps = masses[near] + 1 / count, positions[near] - positions[row]
        cov = (steps.T * weights) @ steps / weights.sum()
        patches.append(Patch(positions[row], np.linalg.cholesky(cov)))
    return patches
