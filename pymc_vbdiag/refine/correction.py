"""The estimate that is returned: its moments, its covariance and its draws."""

from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.refine.covariance import covariance_of
from pymc_vbdiag.refine.derived import Standing
from pymc_vbdiag.refine.estimate import Evidence, Judgement
from pymc_vbdiag.refine.moments import Moments, Sample, column_slices, resample

DRAWS_PER_CALIBRATION = 40
SMOOTHED_DRAWS = 1500


@dataclass(frozen=True)
class Correction:
    """Posterior moments and draws, and how far to trust them.

    Attributes
    ----------
    source : str
        The rung that made it.
    pool : Sample or Gaussian
        What draws come from, with the effective size `ess`.
    tilted : array, optional
        Other weights for the pool, under which its parameters have the `moments`.
    standing : Standing
        What the pool's scatter hides: all the errors, if it was made to have the `moments`.
    evidence : Evidence
        What its rung saw.
    khat : float
        The Pareto k of its importance weights; NaN if it has none.
    doubt : str
        Why no parameter is reliable; empty if there is no such reason.
    """

    source: str
    moments: Moments
    reliable: Array
    cov: Array | LowRank
    mcse_corr: Array | None
    pool: Sample | Gaussian
    ess: float
    tilted: Array | None
    standing: Standing
    evidence: Evidence
    khat: float
    doubt: str

    @classmethod
    def of(cls, judgement: Judgement, draws: int, rng: np.random.Generator) -> "Correction":
        """Complete a judged estimate, from which about this many `draws` will be taken."""
        estimate, moments, doubt = judgement.estimate, judgement.moments, judgement.doubt
        sample, shape, ess = estimate.sample, estimate.gaussian, estimate.evidence.ess
        pool: Sample | Gaussian
        tilt = None
        if shape is not None:
            stretch = moments.sd / shape.sd
            pool, ess = Gaussian(moments.mean, (shape.factor.T * stretch).T), np.inf
        elif estimate.pool is not None:
            pool = estimate.pool(
                moments, max(draws, min(max_draws(len(moments.sd)), SMOOTHED_DRAWS)), rng
            )
            ess = min(len(pool.points), np.quantile((moments.sd / moments.mcse_mean) ** 2, 0.1))
        else:
            assert sample is not None
            pool = Sample(sample.points, sample.weights, sample.groups, balance=sample.balance)
            tilt = None if doubt else _calibrate(sample, moments)
        evidence, standing = estimate.evidence, judgement.standing
        if shape is not None or estimate.pool is not None:
            standing = standing._replace(bias=moments.errors / moments.sd)
        reliable = judgement.reliable
        return cls(
            estimate.source,
            moments,
            reliable,
            *covariance_of(judgement),
            pool,
            ess,
            tilt,
            standing,
            evidence,
            evidence.khat,
            doubt,
        )

    def weighted(self, count: int, rng: np.random.Generator) -> Sample:
        """Return the pool as it is, or `count` draws if it is a Gaussian."""
        if isinstance(self.pool, Gaussian):
            return Sample.independent(self.pool.draw(count, rng))
        return self.pool

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, float]:
        """Return equally weighted draws, and their effective size given any repeats."""
        if isinstance(self.pool, Gaussian):
            return self.pool.draw(count, rng), float(count)
        indices = resample(self.pool.weights if self.tilted is None else self.tilted, count, rng)
        distinct = count**2 / (np.bincount(indices) ** 2).sum()
        # Dependence within the pool costs what its weights alone do not account for.
        dependence = max(1 / self.ess - (self.pool.weights**2).sum(), 0.0)
        return self.pool.points[indices], float(1 / (1 / distinct + dependence))


def _calibrate(sample: Sample, moments: Moments) -> Array:
    """Return weights under which the draws share the control variates' gain.

    They are the nearest ones that reproduce the corrected means and variances, for as many of the
    most corrected parameters as the sample can afford.
    """
    weights = sample.weights

    def standardised(columns: slice | Array) -> Array:
        x = (sample.points[:, columns] - moments.mean[columns]) / moments.sd[columns]
        return np.where(weights[:, None] > 0, x, 0.0)

    parts = map(standardised, column_slices(sample.points))
    gaps = np.concatenate([np.abs(weights @ x) + np.abs(weights @ x**2 - 1) for x in parts])
    x = standardised(np.argsort(-gaps)[: int(1 / (weights**2).sum() / DRAWS_PER_CALIBRATION)])
    powers = np.hstack([x, x**2 - 1])
    centred = powers - (excess := weights @ powers)
    tilt = np.linalg.lstsq((centred.T * weights) @ centred, -excess, rcond=1e-4)[0]
    weights = weights * np.clip(1 + centred @ tilt, 0.25, 4)
    return weights / weights.sum()
