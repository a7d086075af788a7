"""The numerical part of a check, on flat vectors: the three methods, the witnesses, the ladder."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, VALUES_AT_ONCE
from pymc_vbdiag.core.problem import METHODS, Problem, Progress, Settings
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.methods.structured import WholeReading, read_conditionals, read_marginals
from pymc_vbdiag.methods.survey import FAR_FROM_NORMAL, Start, Survey, locate, survey
from pymc_vbdiag.numerics.periodic import OnePeriod
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.correction import Correction
from pymc_vbdiag.refine.derived import MAX_RHAT, UNMIXED_ERROR
from pymc_vbdiag.refine.estimate import ACCEPTABLE_NOISE
from pymc_vbdiag.refine.judge import MIN_DRAWS, OUT_OF_BUDGET, judge
from pymc_vbdiag.refine.ladder import RUNGS, best_judgement, climb
from pymc_vbdiag.refine.quantities import Quantity, measure_quantities
from pymc_vbdiag.refine.rungs.chains.runner import MIN_EVALS
from pymc_vbdiag.refine.weights import MIN_PSIS_DRAWS, smooth
from pymc_vbdiag.refine.witnesses.defects import (
    Defects,
    inspect_density,
    require_repeatable,
    reserved_evals,
)
from pymc_vbdiag.refine.witnesses.directions import scan_directions
from pymc_vbdiag.refine.witnesses.modes import Modes, find_modes
from pymc_vbdiag.refine.witnesses.tails import measured_marginals, scan_lines

STAGES = (*METHODS, "restarts", *RUNGS)
KHAT_DRAWS = 400
FEWEST_KHAT_DRAWS = 100
SCAN_SHARE = 0.25
READING_SHARE = 0.1
HIERARCHY_NODES = 5
SYMMETRY_SHARE = 0.05
MAX_RECENTRINGS = 2
MAX_FORECAST = 100.0


@dataclass(frozen=True)
class Diagnosis:
    """All that was found out about one fit.

    Attributes
    ----------
    readings : dict
        What the marginal and stepwise methods read from a large or hierarchical model's structure.
    quantities : dict
        The fit beside the correction, for each of the user's variables.
    funnels : array
        The parameters along which the spread of others was seen to change severalfold.
    without_variance : boolean array
        The parameters that are improper, or whose tails are too heavy.
    out_of_budget : bool
        Whether more evaluations are what the correction lacks.
    progress : Progress, optional
        Any chains, for a later check to go on from.
    """

    problem: Problem
    settings: Settings
    survey: Survey
    readings: dict[str, WholeReading]
    correction: Correction
    quantities: dict[str, Quantity]
    modes: Modes | None
    defects: Defects
    funnels: Array
    without_variance: Array
    khat_vi: float
    evals: int
    interrupted: bool
    out_of_budget: bool
    progress: Progress | None

    def evals_needed(self, noise: Array, rhat: Array) -> int | None:
        """Return a round `max_evals` with which a resumed check would settle most of these."""
        # The error that a high R-hat stands for falls as one over the draws, not as its root.
        squares = noise * np.where(rhat > MAX_RHAT, UNMIXED_ERROR, noise)
        growth = np.median(squares) / ACCEPTABLE_NOISE**2
        if not self.correction.evidence.ess or not growth < MAX_FORECAST:
            return None
        kept = 0.0 if self.progress is None else 1.0
        return int(float(f"{self.evals * max(growth - kept, 1.0) * 1.2:.1g}"))


@np.errstate(all="ignore")
def diagnose(problem: Problem, settings: Settings, rng: np.random.Generator) -> Diagnosis:
    """Estimate the posterior's moments within the target's budget, which must be finite.

    A Ctrl-C after the affine method returns what is known by then, in doubt.
    """
    require_repeatable(problem.target, problem.fit)
    settings.on_stage("affine")
    problem, start = _locate(problem, rng)
    target, khat_vi, context, readings = problem.target, np.nan, None, {}
    try:
        with target.limit(target.remaining - reserved_evals(target.remaining)):
            context = Context(problem, settings, survey(problem, settings, start, rng), rng)
            khat_vi = _fit_khat(context)
            _call_witnesses(context)
            readings = _read_structure(context) if context.survey.is_large else {}
            climb(context)
            readings = readings or _read_hierarchy(context)
            if context.judgements and all(one.doubt for one in context.judgements):
                # One variable's symmetry may be no more than that of its prior.
                context.blame_symmetries(lambda symmetry: len(symmetry.blocks) > 1)
    except KeyboardInterrupt:
        # With no budget the methods return at once, having measured nothing.
        with target.limit(0):
            context = context or Context(
                problem, settings, survey(problem, settings, start, rng), rng
            )
        context.interrupted = True

    correction = Correction.of(judgement := best_judgement(context), settings.draws, rng)
    if not context.interrupted:
        context.defects = inspect_density(
            target,
            *correction.moments[:2],
            correction.cov,
            lambda count: correction.draw(count, rng)[0],
            problem.failures,
        )
        judgement = judge(judgement.estimate, context)
        correction = replace(correction, reliable=judgement.reliable, doubt=judgement.doubt)
    exploration, progress = context.exploration, context.latest and context.latest.estimate.progress
    # A large model's weighted draws are most of the memory.
    del judgement
    context.judgements, context.latest = [], None
    return Diagnosis(
        problem,
        settings,
        context.survey,
        readings,
        correction,
        measure_quantities(problem, correction, rng),
        context.modes,
        context.defects,
        exploration.funnels if exploration else no_indices(),
        context.without_variance,
        khat_vi,
        target.evals,
        context.interrupted,
        correction.doubt in ("", OUT_OF_BUDGET) or target.remaining < MIN_EVALS,
        progress,
    )


def _locate(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Start]:
    """Run the affine method, on one period of any angles."""
    fit, angles = problem.fit, problem.hints.circular
    if not len(angles):
        return problem, locate(problem, rng)
    problem = replace(
        problem, target=(target := OnePeriod(problem.target, angles, fit.mean[angles]))
    )
    start = locate(problem, rng)
    for _ in range(MAX_RECENTRINGS):
        if not target.recentre(start.affine.gaussian, fit.mean):
            break
        start = locate(problem, rng)
    return problem, start


def _fit_khat(context: Context) -> float:
    """Return the Pareto k of the fit itself; NaN if it has no density or the budget is too low."""
    target, fit = context.problem.target, context.problem.fit
    is_dear = context.survey.is_expensive or context.survey.is_large or fit.dim > MAX_DENSE_DIM
    count = int(min(FEWEST_KHAT_DRAWS if is_dear else KHAT_DRAWS, target.remaining / 15))
    if fit.logpdf is None or count < MIN_PSIS_DRAWS:
        return np.nan
    parts = np.array_split(fit.draw(count, context.rng), 1 + count * fit.dim // VALUES_AT_ONCE)
    log_weights = [target(points)[0] - fit.logpdf(points) for points in parts if len(points)]
    return smooth(np.concatenate(log_weights))[1]


def _call_witnesses(context: Context) -> None:
    """Measure what no sample would show: long tails, symmetries and, on request, other modes."""
    problem, found, rng = context.problem, context.survey, context.rng
    target, hints, gaussian = problem.target, problem.hints, found.affine.gaussian
    context.tails += measured_marginals(found)
    # A large model's affine map is rough, so its lines go through the conditional mode.
    exploration = context.explore() if found.is_large else None
    if not found.affine.unbounded.any():
        around, first = (
            (exploration.conditional_gaussian, no_indices())
            if exploration
            else (gaussian, found.suspects)
        )
        with target.limit(min(SCAN_SHARE * target.remaining, target.remaining - 2 * MIN_DRAWS)):
            lines = scan_lines(target, around, first, rng)
            # No straight line speaks for a funnel, and an angle's remote mass is its next turn.
            if not (around.is_diagonal or len(hints.governing) or len(hints.circular)):
                context.note_directions(scan_directions(target, around, lines, rng))
        context.tails += [
            line for line in lines if not (exploration and line.param in exploration.held)
        ]
    if found.departure.max() > FAR_FROM_NORMAL and not found.is_large:
        with target.limit(SYMMETRY_SHARE * target.remaining):
            context.all_symmetries()
    if restarts := context.settings.restarts:
        context.settings.on_stage("restarts")
        context.modes = find_modes(target, gaussian, hints, restarts, rng)


def _read_structure(context: Context) -> dict[str, WholeReading]:
    """Run the methods that were asked for on all parameters of a large model."""
    (target, fit), readings = (context.problem.target, context.problem.fit), {}
    if not (found := context.exploration):
        return {}
    with suppress(BudgetExhausted), target.limit(READING_SHARE * target.remaining):
        if "marginal" in context.settings.methods:
            readings["marginal"] = read_marginals(
                found.solver, found.through, found.axes, found.profiles, fit
            )
        if "stepwise" in context.settings.methods:
            readings["stepwise"] = read_conditionals(found.solver, found.through, fit)
    return readings


def _read_hierarchy(context: Context) -> dict[str, WholeReading]:
    """Integrate over the hyperparameters where projections, which maximise over them, failed."""
    settings, found = context.settings, context.exploration
    is_wanted = "marginal" in settings.methods and settings.coordinates != "fit"
    if is_wanted and found and len(found.held) and np.isnan(context.survey.marginal.sd).any():
        with suppress(BudgetExhausted):
            reading = read_marginals(
                found.solver,
                found.through,
                found.axes,
                context.marginals,
                context.problem.fit,
                HIERARCHY_NODES,
            )
            return {"marginal": reading} if np.isfinite(reading.sd).all() else {}
    return {}
