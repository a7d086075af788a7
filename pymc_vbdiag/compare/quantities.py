"""Measure the fit and the correction on the scale of the user's own variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import QUANTILES, Comparison
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import JUDGING_DRAWS, MAX_STORED_VALUES
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.engine.correction import Correction, is_shown_by
from pymc_vbdiag.judge.assessment import MAX_NOISE, Assessment, assess
from pymc_vbdiag.judge.judgement import UNMIXED_RHAT, Judgement
from pymc_vbdiag.sample.weighted import Moments, Sample

# Where a few extreme draws own a standard deviation, the flag rests on draws clipped to these.
CLIP_QUANTILES = (0.02, 0.98)
# Below this error, or this kurtosis, no flag is left open by extreme draws.
SMALL_NOISE = 0.02
NORMAL_KURTOSIS, HEAVY_KURTOSIS = 3.0, 5.0
FEWEST_DRAWS = 128
# A large fit is drawn less often, down to an error of 2% in its sds.
MAX_FIT_VALUES = 4_000_000
FEWEST_FIT_DRAWS = 1500
NODES = 32
LEVELS = list(QUANTILES.values())


class Fitted(NamedTuple):
    """A variable's values at the fit's draws, if there is a fit, with its moments and quantiles."""

    values: Array | None
    moments: Moments
    quantiles: Array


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
    is_hopeless : boolean array
        Whether more evaluations would not make it reliable.
    """

    shape: tuple[int, ...]
    comparison: Comparison
    grounds: list[Comparison]
    quantiles: Array
    rhat: Array
    is_identified: Array
    is_hopeless: Array

    def widened(self, error: float) -> "Quantity":
        """Add an error, in sds, to those that are reported."""
        own = self.comparison
        errors = np.hypot([own.mcse_mean, own.mcse_sd], error * own.sd)
        return replace(self, comparison=own._replace(mcse_mean=errors[0], mcse_sd=errors[1]))


def measure_quantities(
    problem: Problem, correction: Correction, judgement: Judgement | None, rng: np.random.Generator
) -> dict[str, Quantity]:
    """Compare each variable's fit with the correction, by its draws if there is no `judgement`."""
    if not problem.variables:
        return {}
    count = np.clip(MAX_FIT_VALUES // problem.fit.dim, FEWEST_FIT_DRAWS, JUDGING_DRAWS)
    count, found = min(count, _room(problem.fit.dim)), {}
    fit_points = problem.as_fitted(_draw_fit(problem, count, rng)) if problem.has_fit else None
    for name, variable in problem.variables.items():
        if judgement is not None:
            sample, assessment = judgement.sample_for(name), judgement.variables[name]
        else:
            sample = Sample.unweighted(correction.draws[: _room(variable.size)])
            assessment = assess(sample, problem.values_of(name, sample.points))
            assessment = assessment.disputed(np.full(variable.size, np.nan))
            if variable.is_identity:
                moments = Moments(*(field[variable.own] for field in correction.moments))
                assessment = replace(assessment, moments=moments)
        fitted = None
        if fit_points is not None:
            fitted = problem.values_of(name, fit_points[: _room(variable.size)])
            if fitted.dtype.kind != "f" and np.isin(variable.sources, problem.unfitted).any():
                fitted = None
        found[name] = compare_with_fit(
            _of_fit(problem, name, fitted),
            sample,
            problem.values_of(name, sample.points),
            assessment,
            problem.expand(correction.draws, [name])[name],
            is_in_doubt=bool(correction.doubt),
        )
    return found


def _room(size: int) -> int:
    return max(MAX_STORED_VALUES // max(size, 1), FEWEST_DRAWS)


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


def compare_with_fit(
    fitted: Fitted,
    sample: Sample,
    values: Array,
    assessment: Assessment,
    drawn: Array,
    *,
    is_in_doubt: bool,
) -> Quantity:
    """Judge a variable by its `values` in a sample, and by those that are `drawn` for the user."""
    own, best = fitted.moments, assessment.moments
    # A constant may differ by rounding between the two sets of draws.
    is_same = (own.sd == 0) & (best.sd == 0) & np.isclose(own.mean, best.mean, atol=0)
    own = own._replace(mean=np.where(is_same, best.mean, own.mean))

    # A flag needs no precise moments, only an estimate that nothing disputes.
    trusted = np.maximum(assessment.bias[0] / 2, assessment.bias[1]) < MAX_NOISE
    trusted &= ~(assessment.rhat > UNMIXED_RHAT) & (len(sample) >= FEWEST_DRAWS and not is_in_doubt)
    reliable = trusted & assessment.is_precise & is_shown_by(drawn.reshape(len(drawn), -1), best)
    grounds = [_compare(own, best, trusted & ~assessment.is_heavy)]
    is_heavy = np.fmax(own.kurtosis, best.kurtosis) > HEAVY_KURTOSIS
    columns = trusted & is_heavy & ~(grounds[0].mcse_sd < SMALL_NOISE * best.sd)
    if fitted.values is not None and columns.any():
        clipped = _compare(
            _clipped(Sample.unweighted(fitted.values), fitted.values[:, columns]),
            _clipped(sample, values[:, columns]).widened(assessment.bias[:, columns]),
            trusted[columns],
        )
        grounds.append(Comparison(*map(np.copy, grounds[0])))
        for whole, part in zip(grounds[-1], clipped, strict=True):
            whole[columns] = part
    return Quantity(
        drawn.shape[1:],
        Comparison(own.mean, own.sd, *best[:4], reliable),
        grounds,
        np.vstack([fitted.quantiles, sample.quantiles(values, LEVELS)]),
        assessment.rhat,
        assessment.is_identified,
        assessment.is_hopeless | assessment.has_long_tails | (assessment.is_precise & ~reliable),
    )


def summarise_fit(values: Array | None, size: int, threads: Threads | None = None) -> Fitted:
    """Return the moments and quantiles of a variable's `values` under a fit; NaN without any."""
    if values is None:
        unknown = np.full(size, np.nan)
        moments = Moments(*[unknown] * len(Moments._fields))
        return Fitted(None, moments, np.tile(unknown, (len(LEVELS), 1)))
    sample = Sample.unweighted(values, threads=threads)
    return Fitted(values, sample.moments(values), sample.quantiles(values, LEVELS))


def _of_fit(problem: Problem, name: str, values: Array | None) -> Fitted:
    """Summarise a variable under the fit, in closed form where there is one."""
    variable, fit = problem.variables[name], problem.fit
    moments = problem.as_fitted(np.array([fit.mean, fit.sd]))
    if values is not None and variable.is_identity and fit.is_normal:
        mean, sd = moments[:, variable.own]
        errors_and_shape = np.outer([0, 0, 0, NORMAL_KURTOSIS], np.ones(variable.size))
        quantiles = mean + np.outer(special.ndtri(LEVELS), sd)
        return Fitted(values, Moments(mean, sd, *errors_and_shape), quantiles)
    found = summarise_fit(values, variable.size, problem.target.threads)
    is_angle = np.isin(problem.hints.circular, variable.sources).any()
    if values is not None and variable.is_identity:
        exact = moments[:, variable.own]
    elif values is not None and variable.is_aligned and fit.is_normal and not is_angle:
        exact = _under_normal(partial(problem.values_of, name), *moments)
    else:
        return found
    return found._replace(moments=found.moments.replaced(exact, 0 * found.moments.errors))


def _under_normal(expand: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """Return the means and sds of elements that each depend on one normal coordinate."""
    nodes, weights = special.roots_hermitenorm(NODES)
    values, weights = expand(mean + sd * nodes[:, None]), weights / weights.sum()
    return np.array([centre := weights @ values, np.sqrt(weights @ (values - centre) ** 2)])


def _compare(own: Moments, best: Moments, trusted: Array) -> Comparison:
    """Return the comparison, with any error of the fit's own moments too."""
    comparison = Comparison(own.mean, own.sd, *best[:4], trusted)
    return comparison._replace(
        mcse_mean=np.hypot(best.mcse_mean, own.mcse_mean),
        mcse_sd=np.hypot(best.mcse_sd, own.mcse_sd * comparison.sd_ratio),
    )


def _clipped(sample: Sample, values: Array) -> Moments:
    return sample.moments(np.clip(values, *sample.quantiles(values, CLIP_QUANTILES)))
