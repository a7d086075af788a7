"""Hold a whole fit against an estimate, on the flat vector and on the user's scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.comparison.labels import relabelled
from pymc_vbdiag.comparison.quantities import LEVELS, Compared, Fitted, compare_quantity
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import JUDGING_DRAWS, MAX_DENSE_DIM, MAX_STORED_VALUES, VALUES_AT_ONCE
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.verdicts import FEWEST_DRAWS
from pymc_vbdiag.methods.survey import COSTLY_DATA_SIZE
from pymc_vbdiag.sample.drawn import LogIntegral
from pymc_vbdiag.sample.pareto import MIN_TAIL_DRAWS, pareto_k
from pymc_vbdiag.sample.weighted import Moments

NORMAL_KURTOSIS = 3.0
# A large fit is drawn until it has given this many values,
MAX_FIT_VALUES = 4_000_000
# but often enough for an error of 2% in its sds.
FEWEST_FIT_DRAWS = 1500
# A transform's moments under a normal are integrated on this many nodes.
HERMITE_NODES = 32
# A fit's Pareto k takes this many evaluations,
KHAT_DRAWS = 400
# or this many if they are costly,
COSTLY_KHAT_DRAWS = 100
# and at most this share of the budget.
KHAT_SHARE = 1 / 15
# Nearly all of a fit's mass lies within this many of its sds from its mean.
FIT_REACH = 2.0
# A fit refutes an estimate if it shows this many times the variance, which noise cannot explain.
REFUTING_VARIANCE = 2.0
# A slope counts as far as it exceeds this many of its errors.
SLOPE_ERRORS = 3.0


class _Trial(NamedTuple):
    """What the exact density says at a fit's draws."""

    khat: float = np.nan
    elbo: float = np.nan
    slope: float = np.nan


@dataclass(frozen=True)
class ComparedFit:
    """A fit beside an estimate. All that it says of groups which it has not seen is NaN.

    Attributes
    ----------
    moments : array of shape (2, d)
        Its means and sds.
    draws : array
        As many as the estimate has.
    khat : float
        Its Pareto k as a proposal, which took so many `evals`.
    elbo : float
        From the same evaluations; NaN if they were of a subsample.
    slope : float
        The least that the ELBO's steepest slope in a mean can be, in nats for each of its sds.
    is_start : bool
        Whether the estimate set out from it. Any other has been given the estimate's labelling.
    """

    fit: Fit
    moments: Array
    variables: dict[str, Compared]
    draws: Array
    khat: float
    evals: float
    elbo: float
    slope: float
    is_start: bool


def evals_to_compare(fit: Fit, budget: float) -> int:
    """Return how much of a budget to keep for comparing a fit."""
    count = int(min(KHAT_DRAWS, KHAT_SHARE * budget))
    return count if fit.logpdf is not None and count >= MIN_TAIL_DRAWS else 0


@np.errstate(all="ignore")
def compare_fit(
    estimate: Estimate,
    fit: Fit,
    unfitted: Array,
    evals: int,
    rng: np.random.Generator,
    *,
    is_start: bool = True,
) -> ComparedFit:
    """Compare a fit in at most so many `evals`; it says nothing of some `unfitted` coordinates."""
    problem = estimate.problem
    if not is_start:
        fit = relabelled(fit, estimate, rng)

    def known(rows: Array) -> Array:
        rows[:, unfitted] = np.nan
        return rows

    moments = known(np.array([fit.mean, fit.sd]))
    count = np.clip(MAX_FIT_VALUES // fit.dim, FEWEST_FIT_DRAWS, JUDGING_DRAWS)
    points, variables = known(_draw_read(problem, fit, min(count, _room(fit.dim)), rng)), {}
    for name, quantity in estimate.correction.variables.items():
        variable = problem.variables[name]
        values, fitted = problem.values_of(name, points[: _room(variable.size)]), None
        # Whole numbers cannot show that they came from a NaN.
        if values.dtype.kind == "f" or not np.isin(variable.sources, unfitted).any():
            fitted = _summarise(problem, name, fit, moments, values)
        variables[name] = compare_quantity(quantity, fitted)
    before = problem.target.evals
    khat, elbo, slope = _try_draws(estimate, fit, evals, rng)
    spent = (problem.target.evals - before) * estimate.effort.share_of_rows
    draws = known(fit.draw(estimate.settings.draws, rng))
    return ComparedFit(fit, moments, variables, draws, khat, spent, elbo, slope, is_start)


@np.errstate(all="ignore")
def refutes(compared: ComparedFit, estimate: Estimate) -> bool:
    """Return whether a fit lies in a mode that an estimate has missed.

    Its ELBO bounds the log of the mass around it from below, and a share ``w`` of the mass at ``D``
    sds from the mean adds ``w D^2`` to the variance.
    """
    if not isinstance(estimate.log_integral, LogIntegral):
        return False
    (mean, sd), moments = compared.moments, estimate.correction.moments
    gaps = (np.abs(mean - moments.mean) - FIT_REACH * sd) / moments.sd
    gaps[estimate.problem.hints.circular] = 0.0
    share = np.exp(compared.elbo - estimate.log_integral.value)
    return bool(share * np.nanmax(gaps, initial=0.0) ** 2 > REFUTING_VARIANCE)


def _room(size: int) -> int:
    return max(MAX_STORED_VALUES // max(size, 1), FEWEST_DRAWS)


def _draw_read(problem: Problem, fit: Fit, count: int, rng: np.random.Generator) -> Array:
    """Draw from a fit. A mean-field one leaves at zero what is known in closed form."""
    if not (fit.is_normal and fit.moments.is_diagonal):
        return fit.draw(count, rng)
    is_read = np.zeros(fit.dim, dtype=bool)
    for variable in problem.variables.values():
        is_read[variable.sources] |= not variable.is_identity
    if is_read.mean() > 0.5:
        return fit.draw(count, rng)
    points = np.zeros((count, fit.dim))
    points[:, is_read] = Gaussian(fit.mean[is_read], fit.sd[is_read]).draw(count, rng)
    return points


def _summarise(problem: Problem, name: str, fit: Fit, moments: Array, values: Array) -> Fitted:
    """Summarise a variable by its `values`, or from the fit's `moments` where those fix it."""
    variable = problem.variables[name]
    if variable.is_identity and fit.is_normal:
        mean, sd = moments[:, variable.own]
        errors_and_shape = np.outer([0, 0, 0, NORMAL_KURTOSIS], np.ones(variable.size))
        quantiles = mean + np.outer(special.ndtri(LEVELS), sd)
        return Fitted(Moments(mean, sd, *errors_and_shape), quantiles, values)
    found = Fitted.of(values, problem.target.threads)
    is_angle = np.isin(problem.hints.circular, variable.sources).any()
    if variable.is_identity:
        exact = moments[:, variable.own]
    elif variable.is_aligned and fit.is_normal and not is_angle:
        exact = _under_normal(partial(problem.values_of, name), *moments)
    else:
        return found
    return found._replace(moments=found.moments.replaced(exact, 0 * found.moments.errors))


def _under_normal(expand: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """Return the means and sds of elements that each depend on one normal coordinate."""
    nodes, weights = special.roots_hermitenorm(HERMITE_NODES)
    values, weights = expand(mean + sd * nodes[:, None]), weights / weights.sum()
    return np.array([centre := weights @ values, np.sqrt(weights @ (values - centre) ** 2)])


def _try_draws(estimate: Estimate, fit: Fit, evals: int, rng: np.random.Generator) -> _Trial:
    """Return NaN if the fit has no density, or the evaluations or the time are too few."""
    problem = estimate.problem
    is_large = estimate.survey.centre.is_large or fit.dim > MAX_DENSE_DIM
    if is_large or problem.is_small_and_costly or problem.hints.data_size >= COSTLY_DATA_SIZE:
        evals = min(evals, COSTLY_KHAT_DRAWS)
    count = int(min(evals, problem.target.remaining))
    is_stopped = estimate.effort.is_short_of_time or Doubt.INTERRUPTED in estimate.correction.doubts
    if fit.logpdf is None or count < MIN_TAIL_DRAWS or is_stopped:
        return _Trial()
    parts = np.array_split(fit.draw(count, rng), 1 + count * fit.dim // VALUES_AT_ONCE)
    log_ratios, sums = np.empty(0), np.zeros((2, fit.dim))
    try:
        for points in filter(len, parts):
            values, gradients = problem.target(points)
            log_ratios = np.r_[log_ratios, values - fit.logpdf(points)]
            sums += [gradients.sum(axis=0), (gradients**2).sum(axis=0)]
    except KeyboardInterrupt:
        # The estimate is complete, and is worth far more than this figure.
        return _Trial()
    mean, square = sums / count
    errors = np.sqrt(np.abs(square - mean**2) / count)
    return _Trial(
        pareto_k(log_ratios),
        log_ratios.mean() if estimate.effort.share_of_rows == 1 else np.nan,
        np.max((np.abs(mean) - SLOPE_ERRORS * errors) * fit.sd),
    )
