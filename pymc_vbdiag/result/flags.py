"""Judge a fit against an estimate, as far as the estimate's error allows."""

from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison

FAULTS = ("shifted", "too_narrow", "too_wide")
FLAGS = (*FAULTS, "unknown", "ok")

# A flag keeps a distance of this many errors.
ERROR_BARS = 2.0
# A fault needs that distance from this share of the tolerance,
SURELY_FAULTY = 0.5
# and `ok` from this multiple of it.
SURELY_FINE = 1.5
# An unreliable estimate must be over the tolerance by this many errors, each at least this large.
# It errs mostly by being too narrow, so a fit that seems too wide needs a further factor.
ROUGH_ERROR_BARS = 3.0
LEAST_ROUGH_ERROR = 0.04
WIDE_MARGIN = 1.25
# Where no sample has tested an estimate, only a shift of this many sds is evidence.
CLEAR_SHIFT = 5.0


@dataclass(frozen=True)
class Tolerances:
    """How far a fit's mean may be off, in posterior sds, and by what factor its sd."""

    mean: float = 0.25
    sd: float = 1.2


def assign_flags(comparison: Comparison, tolerances: Tolerances) -> Array:
    """Return one of `FLAGS` per element."""
    shift, log_ratio = np.abs(comparison.mean_shift), np.log(comparison.sd_ratio)
    scale = np.where(comparison.sd > 0, comparison.sd, np.inf)
    shifted, centred = _decide(shift, comparison.mcse_mean / scale, tolerances.mean)
    scaled, matched = _decide(np.abs(log_ratio), comparison.mcse_sd / scale, np.log(tolerances.sd))

    trusted = comparison.reliable
    errors = np.array([comparison.mcse_mean / 2, comparison.mcse_sd]) / scale
    mean_margin, sd_margin = ROUGH_ERROR_BARS * np.maximum(errors, LEAST_ROUGH_ERROR) * [[2], [1]]
    # A shift is measured in the wider of the two sds, since the estimate's may be too narrow.
    share = np.minimum(comparison.sd_ratio, 1)
    far = (shift - mean_margin) * share > 2 * tolerances.mean
    far |= shift * share > max(CLEAR_SHIFT, 2 * tolerances.mean)
    narrow = comparison.sd_ratio * (1 - sd_margin) > tolerances.sd
    wide = comparison.sd_ratio * (1 + sd_margin) * WIDE_MARGIN * tolerances.sd < 1
    conditions = [
        np.where(trusted, shifted, far),
        np.where(trusted, scaled & (log_ratio > 0), narrow),
        np.where(trusted, scaled & (log_ratio < 0), wide),
        trusted & centred & matched,
    ]
    return np.select(conditions, [*FAULTS, "ok"], "unknown")


def first_decided(grounds: list[Comparison], tolerances: Tolerances) -> Array:
    """Return each element's flag by the first comparison that does not leave it unknown.

    A later one cannot pass a fit that the first finds far off, however uncertain that is.
    """
    first = grounds[0]
    is_far = severity(first.mean_shift, first.sd_ratio, tolerances) > SURELY_FINE
    flags, *others = (assign_flags(comparison, tolerances) for comparison in grounds)
    for other, comparison in zip(others, grounds[1:], strict=True):
        flags = np.where((flags == "unknown") & comparison.reliable, other, flags)
    return np.where((flags == "ok") & is_far, "unknown", flags)


def severity(mean_shift: Array, sd_ratio: Array, tolerances: Tolerances) -> Array:
    """Return the larger of the two discrepancies, in multiples of its tolerance."""
    with np.errstate(all="ignore"):
        stretch = np.abs(np.log(sd_ratio)) / np.log(tolerances.sd)
        return np.nan_to_num(np.fmax(np.abs(mean_shift) / tolerances.mean, stretch))


def _decide(size: Array, error: Array, tolerance: float) -> tuple[Array, Array]:
    """Return where a discrepancy is over the tolerance, and where under; neither if in doubt."""
    over = (size > tolerance) & (size - ERROR_BARS * error > SURELY_FAULTY * tolerance)
    under = (size <= tolerance) & (size + ERROR_BARS * error < SURELY_FINE * tolerance)
    return over, under
