"""What a rung of the ladder returns, and the precision that the rungs aim for."""

from dataclasses import dataclass, field

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.blocks import Dependence, LowRank
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.refine.moments import (
    Moments,
    Sample,
    calibrate,
    estimate_covariance,
    sample_factor,
)
from pymc_vbdiag.refine.weights import resample

# In terms of Moments.noise: what a rung aims for; what is not worth a dearer rung; and what is
# still reliable, which leaves a factor 1.2 in a standard deviation four errors away.
GOAL_NOISE = 0.02
ACCEPTABLE_NOISE = 0.032
MAX_NOISE = 0.045
MAX_KHAT = 0.7

OUT_OF_BUDGET = "the budget ended first"


@dataclass(frozen=True)
class Estimate:
    """Posterior moments, draws, and how far to trust them.

    Attributes
    ----------
    source : str
        The rung that made it.
    pool : Sample or Gaussian
        What draws come from.
    ess : float
        The effective size of the pool.
    doubt : str
        Why the rung's own checks failed; empty if they passed.
    vetoed : boolean array
        Parameters that other evidence speaks against.
    funnels : array
        The coordinates along which the spread of others was seen to change severalfold.
    """

    source: str
    moments: Moments
    cov: Array | LowRank
    pool: Sample | Gaussian
    ess: float
    khat: float = np.nan
    doubt: str = ""
    vetoed: Array | bool = False
    funnels: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    @classmethod
    def from_gaussian(cls, source: str, gaussian: Gaussian, doubt: str) -> "Estimate":
        """Wrap a Gaussian whose error is unknown."""
        unknown = np.full(gaussian.dim, np.nan)
        moments = Moments(gaussian.mean, gaussian.sd, *[unknown] * 5)
        wide = gaussian.dim > MAX_DENSE_DIM
        cov = LowRank.with_sd(gaussian.sd) if wide else gaussian.cov
        return cls(source, moments, cov, gaussian, np.inf, doubt=doubt)

    @classmethod
    def from_sample(
        cls,
        source: str,
        sample: Sample,
        moments: Moments,
        *,
        ess: float,
        doubt: str,
        khat: float = np.nan,
        coupling: Array | None = None,
        dependence: Dependence | None = None,
    ) -> "Estimate | None":
        """Complete a sample's moments; None if it collapsed onto one point.

        `coupling` is the matrix behind the control variates, if all draws share one. Where a
        dense covariance would be too large, `dependence` is kept, or else the draws are its factor.
        """
        if not (np.isfinite(moments.sd).all() and moments.sd.all()):
            return None
        cov: Array | LowRank
        if len(moments.sd) <= MAX_DENSE_DIM:
            cov = estimate_covariance(sample, moments, coupling)
        else:
            cov = LowRank.with_sd(
                moments.sd, dependence or Dependence(sample_factor(sample, moments))
            )
        weights = sample.weights if doubt else calibrate(sample, moments)
        pool = Sample(sample.points, weights, sample.groups)
        return cls(source, moments, cov, pool, ess, khat, doubt)

    @property
    def reliable(self) -> Array:
        """Whether each parameter's mean and standard deviation can be trusted."""
        return (self.moments.noise < MAX_NOISE) & ~np.asarray(self.vetoed) & (not self.doubt)

    def weighted(self, count: int, rng: np.random.Generator) -> Sample:
        """Return the pool as it is, or `count` draws if it is a Gaussian."""
        if isinstance(self.pool, Gaussian):
            return Sample.independent(self.pool.draw(count, rng))
        return self.pool

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, float]:
        """Return equally weighted draws, and their effective size given any repeats."""
        if isinstance(self.pool, Gaussian):
            return self.pool.draw(count, rng), float(count)
        indices = resample(self.pool.weights, count, rng)
        distinct = count**2 / (np.bincount(indices) ** 2).sum()
        # Dependence within the pool costs what its weights alone do not account for.
        dependence = max(1 / self.ess - (self.pool.weights**2).sum(), 0.0)
        return self.pool.points[indices], float(1 / (1 / distinct + dependence))
