"""Join the verdicts on several modes, and hold any mass that was left out against a verdict."""

from collections.abc import Sequence

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.judge.assessment import Assessment
from pymc_vbdiag.sample.weighted import Moments


def mixed(parts: Sequence[Assessment], shares: Array, errors: Array) -> Assessment:
    """Assess a mixture; `errors` are those of the logarithms of the parts' masses."""
    own = Moments(*np.array([one.moments for one in parts]).swapaxes(0, 1))
    # Offsets from one part keep a constant's mean exact.
    mean = own.mean[0] + shares @ (own.mean - own.mean[0])
    gaps, variances = own.mean - mean, own.sd**2
    sd = np.sqrt(shares @ (variances + gaps**2))
    weights, errors = shares[:, None], errors[:, None]

    # A log mass that is off by e moves any expectation by share * e * (its own - the whole's).
    of_mean = np.hypot(own.mcse_mean, errors * gaps)
    of_variance = np.linalg.norm(
        [
            2 * own.sd * own.mcse_sd,
            2 * gaps * own.mcse_mean,
            errors * (variances + gaps**2 - sd**2),
        ],
        axis=0,
    )
    mcse_mean, mcse_variance = (
        np.linalg.norm(weights * one, axis=0) for one in (of_mean, of_variance)
    )
    third, fourth = own.skewness * own.sd**3, own.kurtosis * variances**2
    scale = np.where(sd > 0, sd, 1.0)
    moments = Moments(
        mean,
        sd,
        mcse_mean,
        np.where(sd > 0, mcse_variance / (2 * scale), shares @ own.mcse_sd),
        shares @ (third + 3 * variances * gaps + gaps**3) / scale**3,
        shares @ (fourth + 4 * third * gaps + 6 * variances * gaps**2 + gaps**4) / scale**4,
    )
    biases = np.array([one.bias for one in parts]) * (weights * own.sd / scale)[:, None]

    def in_any(flags: list[Array]) -> Array:
        return np.asarray(np.any(flags, axis=0))

    return Assessment(
        moments,
        np.linalg.norm(biases, axis=0),
        np.fmax.reduce([one.rhat for one in parts]),
        ~in_any([~one.is_identified for one in parts]),
        in_any([one.is_heavy for one in parts]),
        in_any([one.has_long_tails for one in parts]),
        in_any([one.is_hopeless for one in parts]),
        ~in_any([~one.is_binary for one in parts]),
    )


def moved_by_mass(moments: Moments, values: Array, weights: Array) -> Array:
    """Return how far some more mass would move each mean and sd, in sds.

    It lies at rows of `values`, whose `weights` are shares of all the mass.
    """
    gaps = np.nan_to_num(values - moments.mean)
    shift = weights @ gaps
    variance = (1 - weights.sum()) * moments.sd**2 + weights @ gaps**2 - shift**2
    # Single points say nothing of the spread around them, so they never narrow an estimate.
    moves = np.abs([shift, np.maximum(np.sqrt(variance) - moments.sd, 0)])
    return np.where(moves == 0, 0.0, moves / moments.sd)
