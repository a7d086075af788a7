"""Judge central intervals, which can be settled where rare values leave an sd open."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.intervals import WIDE_INTERVAL, Intervals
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
    return concluded(levels, values, errors, is_sound)


def end_noise(levels: Array, values: Array, errors: Array) -> Array:
    """Return the larger error of each interval's ends, over its width.

    A narrower interval than the `WIDE_INTERVAL` is first stretched to that, as a normal's would be.
    """
    stretch = np.maximum(special.ndtri((1 + WIDE_INTERVAL) / 2) / np.abs(special.ndtri(levels)), 1)
    worst, widths = np.maximum(errors, errors[::-1]), np.abs(values - values[::-1])
    noise = np.nan_to_num(worst / (stretch[:, None] * widths), nan=np.inf, posinf=np.inf)
    return np.where(worst == 0, 0.0, noise)


def concluded(levels: Array, values: Array, errors: Array, is_sound: Array) -> Intervals:
    """Call an interval reliable if its element is sound and both its ends are precise."""
    is_precise = end_noise(levels, values, errors) < MAX_END_ERROR
    return Intervals(levels, values, errors, is_sound & is_precise)
