"""Compare the fit with the correction on the scale of the user's own variables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.limits import MAX_STORED_VALUES, max_draws
from pymc_vbdiag.refine.estimate import MAX_NOISE, Estimate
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
# Flags rest on this many of a Gaussian's draws, however few are kept, if memory allows.
JUDGING_DRAWS = 4000
MIN_JUDGING_DRAWS = 32
# With fewer draws than this the error bars are too rough for any but a clear fault.
TRUSTED_DRAWS = 400

Expand = Callable[[Array, Sequence[str]], dict[str, Array]]


def in_batches(variables: dict[str, Variable]) -> Iterator[list[str]]:
    """Group the variables to evaluate together.

    The free ones are kept apart from the Deterministics, which may raise.
    """
    for is_free in (True, False):
        batch: list[str] = []
        size = 0
        for name, variable in variables.items():
            if (variable.own is not None) != is_free:
                continue
            if batch and (size + variable.size) * JUDGING_DRAWS > MAX_STORED_VALUES:
                yield batch
                batch, size = [], 0
            batch.append(name)
            size += variable.size
        if batch:
            yield batch


def compare_variables(
    variables: dict[str, Variable],
    expand: Expand,
    fit: Fit,
    estimate: Estimate,
    flat: Comparison,
    tolerances: Tolerances,
    rng: np.random.Generator,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each variable's `STATISTICS`, stacked on a first axis, and each one's flags."""
    count = min(JUDGING_DRAWS, max_draws(fit.dim))
    pool, fit_points = estimate.weighted(count, rng), fit.draw(count, rng)
    found = {}
    for names in in_batches(variables):
        size = max(sum(variables[name].size for name in names), 1)
        room = max_draws(size) if size <= fit.dim else MAX_STORED_VALUES // size
        room = max(room, MIN_JUDGING_DRAWS)
        sample = _thin(pool, room, rng)
        corrected, fitted = expand(sample.points, names), expand(fit_points[:room], names)
        scarce = room < TRUSTED_DRAWS and size > fit.dim
        basis = flat._replace(reliable=flat.reliable & (not scarce))
        for name in names:
            found[name] = _compare_variable(
                variables[name], fitted[name], corrected[name], sample, basis, tolerances
            )
    return {n: found[n][0] for n in variables}, {n: found[n][1] for n in variables}


def _thin(pool: Sample, most: int, rng: np.random.Generator) -> Sample:
    """Keep a random part of the draws that have any weight; a variable may be NaN at the rest."""
    rows = np.flatnonzero(pool.weights > 0)
    if len(rows) > most:
        rows = np.sort(rng.choice(rows, most, replace=False))
    elif len(rows) == len(pool.weights):
        return pool
    weights = pool.weights[rows]
    return Sample(pool.points[rows], weights / weights.sum(), pool.groups[rows])


def _compare_variable(
    variable: Variable,
    fit_values: Array,
    values: Array,
    pool: Sample,
    flat: Comparison,
    tolerances: Tolerances,
) -> tuple[Array, Array]:
    """`values` are the variable's at the points of `pool`, and `fit_values` at the fit's draws."""
    shape = values.shape[1:]
    if not values.size:
        return np.empty((len(STATISTICS), *shape)), np.empty(shape, dtype=str)
    fitted = Sample.independent(fit_values.reshape(len(fit_values), -1).astype(float, copy=False))
    corrected = replace(pool, points=values.reshape(len(values), -1).astype(float, copy=False))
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
