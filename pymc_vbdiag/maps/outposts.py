"""Further proposals around positions with heavy weights, as in incremental mixture sampling.

Such a position shows a region that the marginal misses, often a curved ridge. Draws around it share
its weight and find what lies beyond (Raftery and Bao, 2010).
"""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor

# A position is heavy with this many times the mean weight.
HEAVY_WEIGHT = 3.0
MAX_OUTPOSTS = 6
# Outwards, the draws around one spread over this share of its distance from the bulk.
REACH = 0.5


class Outposts:
    """An equal mixture of Gaussians, each as wide as the bulk and drawn out away from it."""

    def __init__(self, gaussians: list[Gaussian]) -> None:
        self._gaussians = gaussians

    @classmethod
    def around_heavy(cls, positions: Array, weights: Array) -> "Outposts | None":
        """Return those for positions whose weights sum to one; None if none is heavy."""
        heaviest = np.argsort(-weights)[:MAX_OUTPOSTS]
        if not len(heavy := heaviest[weights[heaviest] * len(weights) > HEAVY_WEIGHT]):
            return None
        # The axes of the positions are about one sd long.
        bulk, outwards = np.eye(positions.shape[1]), positions[heavy] - weights @ positions
        factors = (lower_factor(np.column_stack([bulk, REACH * one])) for one in outwards)
        return cls(list(map(Gaussian, positions[heavy], factors)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return so many positions."""
        owners = rng.integers(len(self._gaussians), size=count)
        return np.array([one.draw(count, rng) for one in self._gaussians])[owners, np.arange(count)]

    def log_proposal(self, positions: Array) -> Array:
        """Return their log density."""
        each = [one.logpdf(positions) for one in self._gaussians]
        return np.asarray(special.logsumexp(each, axis=0) - np.log(len(each)))
