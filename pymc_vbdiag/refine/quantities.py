"""Measure the fit and the correction on the scale of the user's own variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import QUANTILES, Comparison
from pymc_vbdiag.core.description import in_batches
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import JUDGING_DRAWS, MAX_STORED_VALUES, max_draws
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.refine.correction import Correction
from pymc_vbdiag.refine.derived import derive, values_of
from pymc_vbdiag.refine.estimate import MAX_NOISE
from pymc_vbdiag.refine.moments import Moments, Sample, estimate_moments
from pymc_vbdiag.refine.witnesses.symmetries import moved_by

# Where a few extreme draws own a standard deviation, the flag rests on draws clipped to these.
CLIP_QUANTILES = (0.02, 0.98)
# Below this error, or this kurtosis, no flag is left open by extreme draws.
SMALL_NOISE = 0.02
HEAVY_KURTOSIS = 5.0
MIN_JUDGING_DRAWS = 32
# With fewer draws than this the error bars are too rough for any but a clear fault.
TRUSTED_DRAWS = 400
# A large fit is drawn less often, down to an error of 2% in its sds.
MAX_FIT_VALUES = 4_000_000
FEWEST_FIT_DRAWS = 1500
NODES = 32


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
    count = min(JUDGING_DRAWS, max_draws(fit.dim))
    pool = correction.weighted(count, rng)
    fit_points = _draw_fit(
        problem, min(count, max(MAX_FIT_VALUES // fit.dim, FEWEST_FIT_DRAWS)), rng
    )
    for names in in_batches(variables):
        size = max(sum(variables[name].size for name in names), 1)
        room = max_draws(size) if size <= fit.dim else MAX_STORED_VALUES // size
        room = max(room, MIN_JUDGING_DRAWS)
        rows = _thin(pool, room, correction.standing.chains, rng)
        points, groups = pool.points[rows], pool.groups[rows]
        corrected = problem.expand(points, names)
        fitted = problem.expand(fit_points[:room], names)
        scarce = room < TRUSTED_DRAWS and size > fit.dim
        for name in names:
            # The tilt suits single parameters, but adds an unseen error to anything else.
            is_tilted = correction.tilted is not None and variables[name].is_aligned
            weights = np.asarray(correction.tilted if is_tilted else pool.weights)[rows]
            balance = pool.balance if isinstance(rows, slice) else None
            sample = Sample(points, weights / weights.sum(), groups, balance=balance)
            values = fitted[name], corrected[name]
            found[name] = _measure(problem, correction, name, values, sample, scarce=scarce)
    return {name: found[name] for name in variables}


def _draw_fit(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Draw from the fit. A mean-field one leaves at zero what is known in closed form."""
    fit, is_read = problem.fit, np.zeros(problem.fit.dim, dtype=bool)
    if not (fit.is_normal and fit.moments.is_diagonal):
        return fit.draw(count, rng)
    for variable in problem.variables.values():
        is_read[variable.sources] |= not variable.is_identity
    if is_read.mean() > 0.5:
        return fit.draw(count, rng)
    points = np.zeros((count, fit.dim))
    points[:, is_read] = Gaussian(fit.mean[is_read], fit.sd[is_read]).draw(count, rng)
    return points


def _thin(pool: Sample, most: int, chains: int, rng: np.random.Generator) -> Array | slice:
    """Choose some of the draws that have any weight; a variable may be NaN at the rest."""
    rows = np.flatnonzero(pool.weights > 0)
    if len(rows) > most and chains:
        length = len(rows) // chains
        rows = rows.reshape(chains, -1)[:, :: -(-length * chains // most)].ravel()
    elif len(rows) > most:
        rows = np.sort(rng.choice(rows, most, replace=False))
    return slice(None) if len(rows) == len(pool.weights) else rows


def _measure(
    problem: Problem,
    correction: Correction,
    name: str,
    values: tuple[Array, Array],
    pool: Sample,
    *,
    scarce: bool,
) -> Quantity:
    """`values` are the variable's at the fit's draws, and at the points of `pool`."""
    variable, fit, standing = problem.variables[name], problem.fit, correction.standing
    shape, levels = values[0].shape[1:], list(QUANTILES.values())
    flat = Comparison(fit.mean, fit.sd, *correction.moments[:4], correction.reliable)
    if not values[0].size:
        empty = Comparison(*(field[:0] for field in flat))
        return Quantity(shape, empty, [empty], np.empty((2 * len(levels), 0)), *empty[-2:])
    rows = [own.reshape(len(own), -1).astype(float, copy=False) for own in values]
    fitted, corrected = Sample.independent(rows[0]), replace(pool, points=rows[1])
    if variable.is_identity and fit.is_normal:
        own_quantiles = (fit.mean + np.outer(special.ndtri(levels), fit.sd))[:, variable.own]
    else:
        own_quantiles = fitted.quantiles(levels)
    quantiles = np.vstack([own_quantiles, corrected.quantiles(levels)])
    if variable.is_identity:
        comparison = Comparison(*(field[variable.own] for field in flat))
        rhat = np.full(fit.dim, np.nan) if (known := correction.evidence.rhat) is None else known
        moved = moved_by(standing.symmetries, fit.dim)[variable.own]
        return Quantity(shape, comparison, [comparison], quantiles, rhat[variable.own], ~moved)

    expand = partial(values_of, problem, name)
    found = derive(variable, corrected.points, pool, standing, expand)
    trusted = np.maximum(found.bias[0] / 2, found.bias[1]) < MAX_NOISE
    trusted &= not (correction.doubt or scarce)
    own, best = estimate_moments(fitted)[0], found.moments
    if variable.is_aligned:
        trusted &= flat.reliable[variable.own]
        is_smooth = not np.isin(problem.hints.circular, variable.sources).any()
        if is_smooth and fit.is_normal:
            own = own.replaced(_under_normal(expand, fit.mean, fit.sd), 0 * own.errors)
        if is_smooth and isinstance(correction.pool, Gaussian) and trusted.all():
            best = best.replaced(*_with_errors(expand, correction.moments))
    comparison, noisier = _compare(own, best, trusted)
    grounds = [noisier]
    is_heavy = np.fmax(own.kurtosis, best.kurtosis) > HEAVY_KURTOSIS
    if (columns := trusted & is_heavy & ~(noisier.mcse_sd < SMALL_NOISE * noisier.sd)).any():
        own, best = (estimate_moments(_clip(one, columns))[0] for one in (fitted, corrected))
        _, clipped = _compare(own, best.widened(found.bias[:, columns]), trusted[columns])
        grounds.append(Comparison(*map(np.copy, noisier)))
        for whole, part in zip(grounds[-1], clipped, strict=True):
            whole[columns] = part
    return Quantity(shape, comparison, grounds, quantiles, found.rhat, found.is_identified)


def _under_normal(expand: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """Return the means and sds of elements that each depend on one normal coordinate."""
    nodes, weights = special.roots_hermitenorm(NODES)
    values, weights = expand(mean + sd * nodes[:, None]), weights / weights.sum()
    return np.array([centre := weights @ values, np.sqrt(weights @ (values - centre) ** 2)])


def _with_errors(expand: Callable[[Array], Array], moments: Moments) -> tuple[Array, Array]:
    """Return the same, and how far the errors of the coordinates' moments move them."""
    mean, sd, mcse_mean, mcse_sd = moments[:4]
    values = _under_normal(expand, mean, sd)
    moved = _under_normal(expand, mean + mcse_mean, sd), _under_normal(expand, mean, sd + mcse_sd)
    return values, np.hypot(moved[0] - values, moved[1] - values)


def _compare(own: Moments, best: Moments, trusted: Array) -> tuple[Comparison, Comparison]:
    """Return the comparison, and the same with any error of the fit's own moments too."""
    precise = (best.noise < MAX_NOISE) | (best.sd == 0)
    comparison = Comparison(own.mean, own.sd, *best[:4], trusted & precise)
    return comparison, comparison._replace(
        mcse_mean=np.hypot(best.mcse_mean, own.mcse_mean),
        mcse_sd=np.hypot(best.mcse_sd, own.mcse_sd * comparison.sd_ratio),
        reliable=trusted,
    )


def _clip(sample: Sample, columns: Array) -> Sample:
    sample = replace(sample, points=sample.points[:, columns])
    return replace(sample, points=np.clip(sample.points, *sample.quantiles(CLIP_QUANTILES)))
