"""Judge a fit against an estimate, as far as the estimate's error allows."""

from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison

FAULTS = ("shifted", "too_narrow", "too_wide")
FLAGS = (*FAULTS, "unknown", "ok")

# A fault needs two errors' distance from half the tolerance, and `ok` from one and a half.
ERROR_BARS = 2.0
SURELY_FAULTY = 0.5
SURELY_FINE = 1.5
# What an unreliable estimate must show to count as clear evidence. Such estimates err mostly by
# being too narrow, so they say little about a fit being too wide.
CLEAR_SHIFT = 5.0
CLEARLY_NARROW = 3.0
CLEARLY_WIDE = 30.0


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
    far = shift * np.minimum(comparison.sd_ratio, 1) > max(CLEAR_SHIFT, 2 * tolerances.mean)
    # An estimate with no error bar, which no sample has tested, is no evidence about a width.
    margin = ERROR_BARS * comparison.mcse_sd
    narrow = comparison.sd - margin > max(CLEARLY_NARROW, 2 * tolerances.sd) * comparison.vi_sd
    wide = comparison.sd + margin < comparison.vi_sd / max(CLEARLY_WIDE, 2 * tolerances.sd)
    conditions = [
        np.where(trusted, shifted, far),
        np.where(trusted, scaled & (log_ratio > 0), narrow),
        np.where(trusted, scaled & (log_ratio < 0), wide),
        trusted & centred & matched,
    ]
    return np.select(conditions, [*FAULTS, "ok"], "unknown")


def first_decided(grounds: list[Comparison], tolerances: Tolerances) -> Array:
    """Return each element's flag by the first comparison that does not leave it unknown."""
    flags, *others = (assign_flags(comparison, tolerances) for comparison in grounds)
    for other, comparison in zip(others, grounds[1:], strict=True):
        flags = np.where((flags == "unknown") & comparison.reliable, other, flags)
    return flags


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
