"""Hold a fit's values of one quantity against the estimate's."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import QUANTILES, Comparison
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.engine.correction import Quantity
from pymc_vbdiag.judge.assessment import HEAVY_KURTOSIS
from pymc_vbdiag.sample.weighted import Moments, Sample

# Where a few extreme draws own a standard deviation, the flag rests on draws clipped to these.
CLIP_QUANTILES = (0.02, 0.98)
# With a smaller error than this, in sds, no flag is left open by extreme draws.
SMALL_NOISE = 0.02
LEVELS = list(QUANTILES.values())


class Fitted(NamedTuple):
    """A quantity's moments and quantiles under a fit, and its values at the fit's draws."""

    moments: Moments
    quantiles: Array
    values: Array | None = None

    @classmethod
    def of(cls, values: Array, threads: Threads | None = None) -> "Fitted":
        """Summarise some draws."""
        sample = Sample.unweighted(values, threads=threads)
        return cls(sample.moments(values), sample.quantiles(values, LEVELS), values)

    @classmethod
    def unknown(cls, size: int) -> "Fitted":
        """Return NaN for so many elements."""
        unknown = np.full(size, np.nan)
        return cls(Moments(*[unknown] * len(Moments._fields)), np.tile(unknown, (len(LEVELS), 1)))


class Compared(NamedTuple):
    """A fit beside the estimate, for each element of one quantity.

    Attributes
    ----------
    comparison : Comparison
        As it is reported.
    grounds : list of Comparison
        What a flag may rest on, the best first. Their errors include that of the fit's moments.
    quantiles : array
        The fit's `QUANTILES`.
    """

    comparison: Comparison
    grounds: list[Comparison]
    quantiles: Array


def compare_quantity(quantity: Quantity, fitted: Fitted | None) -> Compared:
    """Put what a fit says of a quantity, if anything, beside the estimate."""
    verdict, best = quantity.verdict, quantity.verdict.moments
    fitted = fitted or Fitted.unknown(len(best.mean))
    own = fitted.moments
    # A constant may differ by rounding between the two sets of draws.
    is_same = (own.sd == 0) & (best.sd == 0) & np.isclose(own.mean, best.mean, atol=0)
    own = own._replace(mean=np.where(is_same, best.mean, own.mean))

    # A flag needs no precise moments, only an estimate that nothing disputes.
    trusted = verdict.is_undisputed
    grounds = [_compare(own, best, trusted & ~verdict.assessment.is_heavy)]
    is_heavy = np.fmax(own.kurtosis, best.kurtosis) > HEAVY_KURTOSIS
    columns = trusted & is_heavy & ~(grounds[0].mcse_sd < SMALL_NOISE * best.sd)
    if fitted.values is not None and columns.any():
        corrected = _clipped(quantity.sample, quantity.values()[:, columns])
        clipped = _compare(
            _clipped(Sample.unweighted(fitted.values), fitted.values[:, columns]),
            corrected.widened(verdict.assessment.bias[:, columns]),
            trusted[columns],
        )
        grounds.append(Comparison(*map(np.copy, grounds[0])))
        for whole, part in zip(grounds[-1], clipped, strict=True):
            whole[columns] = part
    reported = Comparison(own.mean, own.sd, *best[:4], verdict.reliable)
    return Compared(reported, grounds, fitted.quantiles)


def _compare(own: Moments, best: Moments, trusted: Array) -> Comparison:
    """Return the comparison, with any error of the fit's own moments too."""
    comparison = Comparison(own.mean, own.sd, *best[:4], trusted)
    return comparison._replace(
        mcse_mean=np.hypot(best.mcse_mean, own.mcse_mean),
        mcse_sd=np.hypot(best.mcse_sd, own.mcse_sd * comparison.sd_ratio),
    )


def _clipped(sample: Sample, values: Array) -> Moments:
    return sample.moments(np.clip(values, *sample.quantiles(values, CLIP_QUANTILES)))
