"""What the marginal and stepwise methods share: their coordinates, and reading a variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, correlation
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine import AffineResult, affine
from pymc_vbdiag.methods.inputs import require_choice
from pymc_vbdiag.methods.vbaimh import endless_vbaimh, vbaimh
from pymc_vbdiag.numerics.profile import Profile

COORDINATES = ("whitened", "fit")
READINGS = ("quadrature", "vbaimh")


def choose_gaussian(
    target: Target, fit: Fit, coordinates: str | AffineResult, rng: np.random.Generator
) -> Gaussian:
    """Return the coordinates to work in: the affine method's, or the fit's mean and scales."""
    if isinstance(coordinates, AffineResult):
        if coordinates.gaussian.dim != fit.dim:
            raise ValueError(
                f"Expected coordinates for {fit.dim} parameters, got {coordinates.gaussian.dim}."
            )
        return coordinates.gaussian
    require_choice("coordinates", coordinates, COORDINATES)
    if coordinates == "fit":
        return Gaussian(fit.mean, fit.sd)
    return affine(target, fit, random_seed=rng).gaussian


@dataclass(frozen=True)
class MeasuredBlock:
    """The covariance `block` of the parameters `params`; that of the others is unknown."""

    fit: Fit
    params: Array
    block: Array

    @property
    def sd(self) -> Array:
        """The standard deviations, of shape ``(d,)``."""
        sd = np.full(self.fit.dim, np.nan)
        sd[self.params] = np.sqrt(np.diag(self.block))
        return sd

    @property
    def cov(self) -> Array:
        """The covariance, of shape ``(d, d)``."""
        cov = np.full((self.fit.dim, self.fit.dim), np.nan)
        cov[np.ix_(self.params, self.params)] = self.block
        return cov

    @property
    def corr(self) -> Array:
        """The correlations, of shape ``(d, d)``."""
        return correlation(self.cov)

    @property
    def variance_ratio(self) -> Array:
        """The variances over the fit's, of shape ``(d,)``."""
        return (self.sd / self.fit.sd) ** 2


@dataclass(frozen=True)
class Readings:
    """Variances of several one-dimensional densities, read in two ways; NaN where unmeasured.

    Attributes
    ----------
    quadrature : array
        By quadrature on the spline through the density.
    vbaimh : array
        By VBAIMH on the same spline.
    acceptance_rate, matched_rate : array
        VBAIMH's rates with its first proposal, and with the variance that it read.
    """

    quadrature: Array
    vbaimh: Array
    acceptance_rate: Array
    matched_rate: Array

    @classmethod
    def empty(cls, shape: int | tuple[int, ...]) -> "Readings":
        """Make readings with nothing measured yet."""
        return cls(*(np.full(shape, np.nan) for _ in range(4)))

    def record(
        self,
        places: Array | tuple,
        profiles: Sequence[Profile],
        units: Array | float = 1.0,
        rng: np.random.Generator | None = None,
    ) -> None:
        """Read the profiles that have a variance; their positions are multiples of `units`.

        VBAIMH runs its chains with `rng`. Without one it takes the rates that they tend to.
        """
        if not (closed := [profile for profile in profiles if profile.closed]):
            return
        if rng is None:
            read = endless_vbaimh(*_side_by_side(closed))
        else:
            read = np.transpose([vbaimh(one.logpdf, random_seed=rng) for one in closed])
        found = np.full((4, len(profiles)), np.nan)
        found[:, [one.closed for one in profiles]] = (
            [one.variance for one in closed],
            *read[[0, 1, 3]],
        )
        self.quadrature[places], self.vbaimh[places] = found[:2] * units**2
        self.acceptance_rate[places], self.matched_rate[places] = found[2:]

    def variance(self, reading: str) -> Array:
        """Return the variances by one of the two readings."""
        return self.vbaimh if reading == "vbaimh" else self.quadrature


def _side_by_side(profiles: Sequence[Profile]) -> Array:
    """Return the profiles' grids, masses and cells as columns, which empty cells fill up."""
    columns = np.zeros((3, len(profiles), max(len(one.grid) for one in profiles)))
    for i, one in enumerate(profiles):
        columns[:, i, : len(one.grid)] = one.grid, one.mass, one.cells
    return columns.mT
