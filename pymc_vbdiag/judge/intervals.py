"""Judge central intervals, which can be settled where rare values leave an sd open."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.intervals import Intervals
from pymc_vbdiag.judge.assessment import MAX_RHAT
from pymc_vbdiag.judge.verdicts import Verdict

# An end's error must be below this share of the width, so that a tenth of it is 3.3 errors away.
MAX_END_ERROR = 0.03


def judge_intervals(verdict: Verdict, levels: Array, quantiles: Array) -> Intervals:
    """Add what disputes some elements to the errors of their quantiles, and conclude."""
    (values, errors), found = quantiles, verdict.assessment
    # A bias is in sds, which long tails inflate. So it is scaled by the widest interval instead.
    scores = special.ndtri(levels)[:, None]
    scale = np.fmin((values[-1] - values[0]) / (2 * scores[-1]), found.moments.sd)
    bias = np.where(scale == 0, 0.0, scale * np.hypot(found.bias[0], scores * found.bias[1]))
    errors = np.hypot(errors, bias)
    is_sound = verdict.is_undisputed & ~(found.rhat > MAX_RHAT) & found.is_identified
    return Intervals(levels, values, errors, is_sound & (end_noise(values, errors) < MAX_END_ERROR))


def end_noise(values: Array, errors: Array) -> Array:
    """Return the larger error of each interval's ends, over its width."""
    worst, widths = np.maximum(errors, errors[::-1]), np.abs(values - values[::-1])
    return np.where(worst == 0, 0.0, np.nan_to_num(worst / widths, nan=np.inf, posinf=np.inf))
