"""Compare the fit with the correction on the scale of the user's own variables."""

from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.refine.estimate import MAX_NOISE
from pymc_vbdiag.refine.moments import Sample, estimate_moments
from pymc_vbdiag.report.flags import Comparison, Tolerances, assign_flags

QUANTILES = {"5%": 0.05, "95%": 0.95}
STATISTICS = (
    *Comparison._fields,
    "sd_ratio",
    "mean_shift",
    *(f"vi_{name}" for name in QUANTILES),
    *QUANTILES,
)
# Where a few extreme draws own a standard deviation, the flag rests on draws clipped to these.
CLIP_QUANTILES = (0.02, 0.98)


def compare_variable(
    variable: Variable,
    fit_values: Array,
    values: Array,
    pool: Sample,
    flat: Comparison,
    tolerances: Tolerances,
) -> tuple[Array, Array]:
    """Return a variable's `STATISTICS`, stacked on a first axis, and its flags.

    `values` are the variable's at the points of `pool`, and `fit_values` at the fit's draws.
    """
    shape = values.shape[1:]
    if not values.size:
        return np.empty((len(STATISTICS), *shape)), np.empty(shape, dtype=str)
    fitted = Sample.independent(fit_values.reshape(len(fit_values), -1).astype(float))
    corrected = replace(pool, points=values.reshape(len(values), -1).astype(float))
    if variable.is_identity:
        comparison = Comparison(*(field[variable.own] for field in flat))
        flags = assign_flags(comparison, tolerances)
    else:
        trusted = flat.reliable[variable.sources]
        trusted = trusted if variable.is_aligned else np.full(values[0].size, trusted.all())
        comparison, flags = _compare(fitted, corrected, trusted, tolerances)
        if np.isnan(flat.mcse_sd[variable.sources]).any():
            unknown = np.full(len(flags), np.nan)
            comparison = comparison._replace(mcse_mean=unknown, mcse_sd=unknown)
            flags = assign_flags(comparison, tolerances)
        if (undecided := trusted & (flags == "unknown")).any():
            bulks = _clip(fitted, undecided), _clip(corrected, undecided)
            _, flags[undecided] = _compare(*bulks, trusted[undecided], tolerances)
    levels = list(QUANTILES.values())
    rows = [
        *comparison,
        comparison.sd_ratio,
        comparison.mean_shift,
        *fitted.quantiles(levels),
        *corrected.quantiles(levels),
    ]
    return np.array(rows, dtype=float).reshape(len(rows), *shape), flags.reshape(shape)


def _compare(
    fitted: Sample, corrected: Sample, trusted: Array, tolerances: Tolerances
) -> tuple[Comparison, Array]:
    own, best = estimate_moments(fitted), estimate_moments(corrected)
    precise = (best.noise < MAX_NOISE) | (best.sd == 0)
    comparison = Comparison(own.mean, own.sd, *best[:4], trusted & precise)
    # Here the fit's moments come from draws as well, and add their own error.
    noisier = comparison._replace(
        mcse_mean=np.hypot(best.mcse_mean, own.mcse_mean),
        mcse_sd=np.hypot(best.mcse_sd, own.mcse_sd * comparison.sd_ratio),
        reliable=trusted,
    )
    return comparison, assign_flags(noisier, tolerances)


def _clip(sample: Sample, columns: Array) -> Sample:
    sample = replace(sample, points=sample.points[:, columns])
    return replace(sample, points=np.clip(sample.points, *sample.quantiles(CLIP_QUANTILES)))
