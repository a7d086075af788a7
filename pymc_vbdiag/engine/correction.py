"""The estimate that is returned: its moments, its covariance and its draws."""

from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.judge.assessment import HEAVY_KURTOSIS
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.sample.weighted import Moments, Sample, column_slices

# The returned draws may differ from the whole sample by this much in a log sd, or by so many of
# the errors that as few normal draws would have.
MAX_DRAWN_GAP, DRAWN_ERRORS = 0.17, 5.0
EXTREME_SDS = 3.0


@dataclass(frozen=True)
class Correction:
    """Posterior moments and draws, and how far to trust them.

    Attributes
    ----------
    source : str
        The method that made it.
    draws : array
        Equally weighted rows of the sample, as they were drawn.
    ess, draws_ess : float
        The effective size of the whole sample, and that of the `draws`.
    khat : float
        The Pareto k of its importance weights; NaN if it has none.
    doubt : str
        Why no parameter is reliable; empty if there is no such reason.
    sample : Sample
        The one that the `draws` were taken from.
    """

    source: str
    moments: Moments
    is_precise: Array
    cov: Array | LowRank
    mcse_corr: Array | None
    draws: Array
    ess: float
    draws_ess: float
    khat: float
    doubt: str
    sample: Sample

    @property
    def reliable(self) -> Array:
        """Whether each parameter's mean and standard deviation can be trusted."""
        return self.is_precise & (not self.doubt)

    @classmethod
    def of(cls, judgement: Judgement, count: int, rng: np.random.Generator) -> "Correction":
        """Complete a judged estimate, and take so many draws from it."""
        estimate, moments = judgement.estimate, judgement.params.moments
        sample = estimate.sample
        rows = sample.resample(count, rng, _order_by_extremes(judgement))
        ess = min(np.quantile(np.nan_to_num(moments.sd / moments.mcse_mean), 0.1) ** 2, len(sample))
        return cls(
            estimate.source,
            moments,
            judgement.params.is_precise,
            *estimate.covariance(moments),
            sample.points[rows],
            ess,
            _effective_size(sample, rows, ess),
            estimate.khat,
            judgement.doubt,
            sample,
        )

    @classmethod
    def untested(
        cls, gaussian: Gaussian, doubt: str, count: int, rng: np.random.Generator
    ) -> "Correction":
        """Wrap a Gaussian whose error is unknown."""
        moments = Moments(gaussian.mean, gaussian.sd, *np.full((4, gaussian.dim), np.nan))
        cov = LowRank.with_sd(gaussian.sd) if gaussian.dim > MAX_DENSE_DIM else gaussian.cov
        none, draws = np.zeros(gaussian.dim, dtype=bool), gaussian.draw(count, rng)
        sample = Sample.unweighted(draws)
        return cls(
            "affine", moments, none, cov, None, draws, 0.0, float(count), np.nan, doubt, sample
        )


def is_shown_by(drawn: Array, moments: Moments) -> Array:
    """Return whether the returned draws of each element have the sd of the whole sample.

    They need not, where rare values own the variance.
    """
    sd = np.concatenate([drawn[:, own].std(axis=0, dtype=float) for own in column_slices(drawn)])
    limit = max(MAX_DRAWN_GAP, DRAWN_ERRORS / np.sqrt(2 * len(drawn)))
    return (
        (moments.sd == 0)
        | (len(drawn) < 2 * DRAWN_ERRORS**2)
        | (np.abs(np.log(sd / moments.sd)) < limit)
    )


def _order_by_extremes(judgement: Judgement) -> Array:
    """Sort the draws by the heavy-tailed element in which each is most extreme, and by how far.

    Resampling in this order gives each tail its share, so that few draws still show its variance.
    The ordinary draws come first, as they were, which keeps those of a chain far apart.
    """
    sample, columns = judgement.estimate.sample, 0
    largest, owner = np.full(len(sample), EXTREME_SDS), np.zeros(len(sample), dtype=int)
    for name, found in judgement.variables.items():
        is_heavy = found.is_precise & (found.moments.kurtosis > HEAVY_KURTOSIS)
        if is_heavy.any() and judgement.sample_for(name) is sample:
            mean, sd = found.moments.values[:, is_heavy]
            sizes = (
                np.abs(judgement.problem.values_of(name, sample.points)[:, is_heavy] - mean) / sd
            )
            owner = np.where(sizes.max(axis=1) > largest, columns + 1 + sizes.argmax(axis=1), owner)
            largest, columns = np.fmax(largest, sizes.max(axis=1)), columns + len(sd)
    return np.lexsort([largest, owner])


def _effective_size(sample: Sample, rows: Array, ess: float) -> float:
    """Count repeats among the rows, and the dependence that the weights alone do not show."""
    repeats = (np.bincount(rows) ** 2).sum() / len(rows) ** 2
    return float(1 / (repeats + max(1 / max(ess, 1.0) - sample.weights @ sample.weights, 0.0)))
