"""Measure the fit and the correction on the scale of the user's own variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import QUANTILES, Comparison
from pymc_vbdiag.core.description import Variable, in_batches
from pymc_vbdiag.core.limits import JUDGING_DRAWS, MAX_STORED_VALUES, max_draws
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.refine.correction import Correction
from pymc_vbdiag.refine.derived import derive, values_of
from pymc_vbdiag.refine.estimate import MAX_NOISE
from pymc_vbdiag.refine.moments import Moments, Sample, estimate_moments
from pymc_vbdiag.refine.witnesses.symmetries import moved_by

# Where a few extreme draws own a standard deviation, the flag rests on draws clipped to these.
CLIP_QUANTILES = (0.02, 0.98)
# Below this error no flag is left open by extreme draws.
SMALL_NOISE = 0.02
MIN_JUDGING_DRAWS = 32
# With fewer draws than this the error bars are too rough for any but a clear fault.
TRUSTED_DRAWS = 400


@dataclass(frozen=True)
class Quantity:
    """The fit beside the correction, for each element of one variable.

    Attributes
    ----------
    comparison : Comparison
        As it is reported.
    grounds : list of Comparison
        What a flag may rest on, the best first. Their errors include that of the fit's moments.
    quantiles : array
        The fit's `QUANTILES`, then the correction's.
    rhat : array
        NaN without chains.
    is_identified : boolean array
        Whether an element ignores the model's symmetries.
    """

    shape: tuple[int, ...]
    comparison: Comparison
    grounds: list[Comparison]
    quantiles: Array
    rhat: Array
    is_identified: Array


def measure_quantities(
    problem: Problem, correction: Correction, rng: np.random.Generator
) -> dict[str, Quantity]:
    """Compare the fit with the correction for each of the problem's variables."""
    fit, variables, found = problem.fit, problem.variables, {}
    if not variables:
        return {}
    flat = Comparison(fit.mean, fit.sd, *correction.moments[:4], correction.reliable)
    count = min(JUDGING_DRAWS, max_draws(fit.dim))
    pool, fit_points = correction.weighted(count, rng), fit.draw(count, rng)
    for names in in_batches(variables):
        size = max(sum(variables[name].size for name in names), 1)
        room = max_draws(size) if size <= fit.dim else MAX_STORED_VALUES // size
        room = max(room, MIN_JUDGING_DRAWS)
        sample = _thin(pool, room, correction.standing.chains, rng)
        corrected, fitted = (
            problem.expand(sample.points, names),
            problem.expand(fit_points[:room], names),
        )
        scarce = room < TRUSTED_DRAWS and size > fit.dim
        for name in names:
            expand = partial(values_of, problem, name)
            found[name] = _measure(
                variables[name],
                fitted[name],
                corrected[name],
                sample,
                flat,
                correction,
                expand,
                scarce=scarce,
            )
    return {name: found[name] for name in variables}


def _thin(pool: Sample, most: int, chains: int, rng: np.random.Generator) -> Sample:
    """Keep a random part of the draws that have any weight; a variable may be NaN at the rest."""
    rows = np.flatnonzero(pool.weights > 0)
    if len(rows) > most and chains:
        length = len(rows) // chains
        rows = rows.reshape(chains, -1)[:, :: -(-length * chains // most)].ravel()
    elif len(rows) > most:
        rows = np.sort(rng.choice(rows, most, replace=False))
    elif len(rows) == len(pool.weights):
        return pool
    weights = pool.weights[rows]
    return Sample(pool.points[rows], weights / weights.sum(), pool.groups[rows])


def _measure(
    variable: Variable,
    fit_values: Array,
    values: Array,
    pool: Sample,
    flat: Comparison,
    correction: Correction,
    expand: Callable[[Array], Array],
    *,
    scarce: bool,
) -> Quantity:
    """`values` are the variable's at the points of `pool`, and `fit_values` at the fit's draws."""
    shape, levels = values.shape[1:], list(QUANTILES.values())
    if not values.size:
        empty = Comparison(*(field[:0] for field in flat))
        return Quantity(
            shape, empty, [empty], np.empty((2 * len(levels), 0)), np.empty(0), empty.reliable
        )
    fitted = Sample.independent(fit_values.reshape(len(fit_values), -1).astype(float, copy=False))
    corrected = replace(pool, points=values.reshape(len(values), -1).astype(float, copy=False))
    quantiles = np.vstack([fitted.quantiles(levels), corrected.quantiles(levels)])
    if variable.is_identity:
        comparison, rhat = (
            Comparison(*(own[variable.own] for own in flat)),
            correction.evidence.rhat,
        )
        rhat = np.full(values[0].size, np.nan) if rhat is None else rhat[variable.own]
        moved = moved_by(correction.standing.symmetries, len(flat.sd))[variable.own]
        return Quantity(shape, comparison, [comparison], quantiles, rhat, ~moved)

    found = derive(variable, corrected.points, pool, correction.standing, expand)
    trusted = np.maximum(found.bias[0] / 2, found.bias[1]) < MAX_NOISE
    trusted &= not (correction.doubt or scarce)
    trusted &= flat.reliable[variable.own] if variable.is_aligned else True
    comparison, noisier = _compare(fitted, found.moments, trusted)
    grounds = [noisier]
    if (trusted & ~(noisier.mcse_sd < SMALL_NOISE * noisier.sd)).any():
        clipped = estimate_moments(_clip(corrected))[0].widened(found.bias)
        grounds.append(_compare(_clip(fitted), clipped, trusted)[1])
    return Quantity(shape, comparison, grounds, quantiles, found.rhat, found.is_identified)


def _compare(fitted: Sample, best: Moments, trusted: Array) -> tuple[Comparison, Comparison]:
    """Return the comparison, and the same with the error of the fit's moments, from draws too."""
    own, _ = estimate_moments(fitted)
    precise = (best.noise < MAX_NOISE) | (best.sd == 0)
    comparison = Comparison(own.mean, own.sd, *best[:4], trusted & precise)
    return comparison, comparison._replace(
        mcse_mean=np.hypot(best.mcse_mean, own.mcse_mean),
        mcse_sd=np.hypot(best.mcse_sd, own.mcse_sd * comparison.sd_ratio),
        reliable=trusted,
    )


def _clip(sample: Sample) -> Sample:
    return replace(sample, points=np.clip(sample.points, *sample.quantiles(CLIP_QUANTILES)))
