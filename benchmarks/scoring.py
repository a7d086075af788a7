"""The rules that score an estimate and its flags against reference moments."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.result.flags import FAULTS


class Score(NamedTuple):
    """One boolean per parameter for each term."""

    right: Array
    reliable: Array
    false_reliable: Array
    false_ok: Array
    false_alarm: Array


def within(
    mean: Array, sd: Array, true_mean: Array, true_sd: Array, factor: float, shift: float
) -> Array:
    """Return where the sd is within `factor`, and the mean within `shift` true sds."""
    scaled = np.abs(np.log(sd / true_sd)) <= np.log(factor)
    return scaled & (np.abs(mean - true_mean) <= shift * true_sd)


def is_right(estimate: tuple[Array, Array], truth: tuple[Array, Array]) -> Array:
    """Return which parameters an estimate gets right; each pair is a mean and an sd."""
    return within(*estimate, *truth, 1.1, 0.2)


def is_near(estimate: tuple[Array, Array], truth: tuple[Array, Array]) -> Array:
    """Return which parameters are close enough to be called reliable."""
    return within(*estimate, *truth, 1.2, 0.3)


def score(
    estimate: tuple[Array, Array],
    fit: tuple[Array, Array],
    truth: tuple[Array, Array],
    reliable: Array,
    flags: Array,
) -> Score:
    """Score an estimate and the flags on a fit; each pair is a mean and an sd."""
    return Score(
        right=is_right(estimate, truth),
        reliable=reliable,
        false_reliable=reliable & ~is_near(estimate, truth),
        false_ok=(flags == "ok") & ~within(*fit, *truth, 1.35, 0.45),
        false_alarm=np.isin(flags, FAULTS) & within(*fit, *truth, 1.08, 0.1),
    )


def false_in_draws(
    drawn: tuple[Array, Array], truth: tuple[Array, Array], reliable: Array
) -> Array:
    """Return where reliable draws are wrong; the limits allow for the noise of their moments."""
    return reliable & ~within(*drawn, *truth, 1.3, 0.35)


def flagged_share(fit: tuple[Array, Array], truth: tuple[Array, Array], flags: Array) -> float:
    """Return the share that has a fault flagged, of what is off by a factor 1.5 or by one sd."""
    is_off = ~within(*fit, *truth, 1.5, 1.0)
    return float(np.isin(flags, FAULTS)[is_off].mean()) if is_off.any() else np.nan


def worst_factor(sd: Array, true_sd: Array) -> float:
    """Return the largest factor by which a measured sd is off; NaN if none was measured."""
    errors = np.abs(np.log(sd / true_sd))
    return float(np.exp(np.nanmax(errors))) if np.isfinite(errors).any() else np.nan
