"""The simplest map: one Gaussian."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.covariance import Dependence
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.maps.adaptive import AdaptiveProposal
from pymc_vbdiag.maps.conditional import Conditional
from pymc_vbdiag.maps.interface import Mapped, Proposal, Transform
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.numerics.student import student_draws

# Each coordinate gives two control variates, and no sample affords them for more than this many.
MAX_CONTROLLED = 100


@dataclass(frozen=True)
class GaussianMap:
    """The map without hyperparameters."""

    target: Target
    gaussian: Gaussian
    params: Array = field(default_factory=no_indices)
    hubs: Array = field(default_factory=no_indices)
    profiles: list[Profile] = field(default_factory=list)
    marginals: list[Marginal] = field(default_factory=lambda: [Marginal.of([])])
    batch_shape: tuple[int, int] = (1, 1)

    @property
    def log_volume(self) -> float:
        """The Gaussian's log determinant."""
        return float(self.gaussian.log_det)

    def draw(self, positions: Array, rng: np.random.Generator) -> Iterator[Conditional]:
        """Make one draw for each row, with slightly heavier tails than the Gaussian's."""
        dim = self.gaussian.dim
        for part in np.array_split(positions, 1 + len(positions) * dim // VALUES_AT_ONCE):
            z, log_proposal = student_draws(len(part), dim, rng)
            values, _ = self.target(points := self.gaussian.colour(z))
            yield Conditional(
                points[:, None],
                values[:, None],
                (values - log_proposal)[:, None],
                z[:, None, :MAX_CONTROLLED].copy(),
                (log_standard_normal(z) - log_proposal)[:, None],
                np.empty((len(part), 0)),
                np.empty((len(part), 2, 0)),
            )

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """Return a new source of draws."""
        return AdaptiveProposal(self, self.target, self.gaussian.dim, rng)

    def typical_covariance(self) -> Array:
        """Return the Gaussian's own."""
        return self.gaussian.cov

    def transform(self) -> Transform:
        """Return the Gaussian's colouring."""
        gaussian: Any = self.gaussian
        return lambda z: Mapped(gaussian.colour(z), 0.0, gaussian.pull)

    def conditional_covariance(self, positions: Array) -> Array:
        """Return the Gaussian's own."""
        return self.gaussian.cov

    def conditional_dependence(self) -> Dependence:
        """Return none, since so large a Gaussian is diagonal."""
        return Dependence(np.empty((self.gaussian.dim, 0)))


def log_standard_normal(z: Array) -> Array:
    """Return the log density of rows of standard normal coordinates."""
    return -(np.vecdot(z, z) + z.shape[-1] * np.log(2 * np.pi)) / 2
