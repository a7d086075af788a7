"""The numerical part of a check, on flat vectors: the three methods, the probes, the engine."""

from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.compare.quantities import Quantity, measure_quantities
from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.deadline import OutOfTime
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, VALUES_AT_ONCE, max_draws
from pymc_vbdiag.core.problem import Problem, Progress, Settings
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.engine import loop as engine
from pymc_vbdiag.engine.correction import Correction
from pymc_vbdiag.engine.evidence import log_evidence
from pymc_vbdiag.judge.assessment import MAX_NOISE, MAX_RHAT
from pymc_vbdiag.judge.judgement import OUT_OF_BUDGET, UNMIXED, Judgement
from pymc_vbdiag.maps.hierarchy import Hierarchy
from pymc_vbdiag.maps.tracing import build_hierarchy
from pymc_vbdiag.methods.affine import AffineResult
from pymc_vbdiag.methods.start import find_start
from pymc_vbdiag.methods.structured import WholeReading, read_conditionals, read_marginals
from pymc_vbdiag.methods.survey import Start, Survey, locate, survey
from pymc_vbdiag.numerics.periodic import OnePeriod
from pymc_vbdiag.probes.defects import (
    Defects,
    inspect_density,
    require_repeatable,
    reserved_evals,
)
from pymc_vbdiag.probes.findings import Findings, probe
from pymc_vbdiag.probes.modes import Modes
from pymc_vbdiag.probes.symmetries import Symmetry
from pymc_vbdiag.sample.drawn import LogEvidence
from pymc_vbdiag.sample.pareto import MIN_TAIL_DRAWS, pareto_k
from pymc_vbdiag.samplers.chains.sampler import MIN_EVALS

INTERRUPTED = "the check was interrupted"
UNCONFIRMED = "no subsample that fits in memory agrees with the full data"
# Weights worth fewer draws than this are further from the posterior than the affine Gaussian.
USABLE_ESS = 30
KHAT_DRAWS = 400
FEWEST_KHAT_DRAWS = 100
READING_SHARE = 0.1
HIERARCHY_NODES = 5
MAX_RECENTRINGS = 2
MAX_FORECAST = 100.0
AUDITED_DRAWS = 3


class Passes(NamedTuple):
    """How many passes were made, over how many rows."""

    passes: int
    rows: int


@dataclass(frozen=True)
class Diagnosis:
    """All that was found out about one fit.

    Attributes
    ----------
    readings : dict
        What the marginal and stepwise methods read from a large or hierarchical model's structure.
    quantities : dict
        The fit beside the correction, for each of the user's variables.
    symmetries : list
        Those that were seen to keep parameters from settling.
    funnels : array
        The parameters along which the sd of others was seen to change severalfold.
    without_variance : boolean array
        The parameters that are improper, or whose tails are too heavy.
    is_short_of_time : bool
        Whether the time left allowed fewer evaluations than the budget did.
    out_of_budget : bool
        Whether more evaluations are what the correction lacks.
    is_sample_full : bool
        Whether the sample has as many draws as memory allows.
    progress : Progress, optional
        Any chains, for a later check to go on from.
    is_stranded : bool
        Whether the fit lies where the posterior has no mass.
    passes : Passes, optional
        Those over any streamed rows.
    """

    problem: Problem
    settings: Settings
    survey: Survey
    readings: dict[str, WholeReading]
    correction: Correction
    quantities: dict[str, Quantity]
    modes: Modes | None
    defects: Defects
    symmetries: list[Symmetry]
    funnels: Array
    without_variance: Array
    khat_vi: float
    evals: int
    interrupted: bool
    is_short_of_time: bool
    out_of_budget: bool
    is_sample_full: bool
    progress: Progress | None
    log_evidence: LogEvidence
    is_stranded: bool
    passes: Passes | None = None

    @property
    def telling_points(self) -> Array:
        """A few of the draws, and any point near them that was found impossible."""
        points, wall = self.correction.sample.points, self.defects.wall
        draws = np.resize(self.correction.draws, (AUDITED_DRAWS, points.shape[1]))
        return draws if wall is None or wall.point is None else np.vstack([draws, wall.point])

    def doubted(self, doubt: str, rng: np.random.Generator) -> "Diagnosis":
        """Return the same estimate with nothing reliable, since its error is not known."""
        moments = self.correction.moments.widened(np.nan)
        correction = replace(self.correction, moments=moments, doubt=doubt, ess=0.0)
        return replace(
            self,
            correction=correction,
            quantities=measure_quantities(self.problem, correction, None, rng),
            out_of_budget=doubt == OUT_OF_BUDGET,
            progress=None,
            log_evidence=LogEvidence(),
        )

    def vouched(self, error: float, offset: float, log_density: float) -> "Diagnosis":
        """Carry a surrogate's estimate over to the exact posterior.

        That adds an `error`, in sds, and an `offset` to the log evidence. The `log_density` is the
        exact one at the mean.
        """
        value, noise, obstacle = self.log_evidence
        return replace(
            self,
            correction=replace(self.correction, moments=self.correction.moments.widened(error)),
            quantities={name: one.widened(error) for name, one in self.quantities.items()},
            defects=replace(self.defects, log_density=log_density),
            log_evidence=LogEvidence(value + offset, np.hypot(noise, error), obstacle),
        )

    def evals_needed(self, noise: Array, rhat: Array) -> int | None:
        """Return a round `max_evals` with which a resumed check would settle most of these."""
        growth = np.median(np.fmax((noise / MAX_NOISE) ** 2, (rhat - 1) / (MAX_RHAT - 1)))
        if not self.correction.ess or not growth < MAX_FORECAST:
            return None
        return int(float(f"{2 * self.evals * max(growth, 1.0):.1g}"))


@np.errstate(all="ignore")
def diagnose(problem: Problem, settings: Settings, rng: np.random.Generator) -> Diagnosis:
    """Estimate the posterior's moments within the target's budget, which must be finite.

    A Ctrl-C after the affine method returns what is known by then, in doubt.
    """
    settings.observer.begins("affine")
    model_target, late, start = problem.target, False, _unmoved(problem)
    try:
        require_repeatable(problem.target, problem.fit)
        problem, start = find_centre(problem, settings, rng)
    except OutOfTime:
        late = True
    if problem.has_fit and start.affine.converged:
        settings.observer.located(problem.fit.moments, start.affine.gaussian)
    target, khat_vi, found, readings = problem.target, np.nan, None, {}
    evidence = LogEvidence()
    state, interrupted = engine.State(Findings(start.affine.unbounded)), False
    try:
        with target.limit(0 if late else target.remaining - reserved_evals(target.remaining)):
            with target.limit(settings.usual_budget - target.evals):
                found = survey(problem, settings, start, rng)
            khat_vi = _fit_khat(problem, found, rng)
            hierarchy = build_hierarchy(problem, found, rng) if found.is_large else None
            state = engine.State(
                probe(problem, settings, found, hierarchy, rng), hierarchy, found.is_large
            )
            readings = _read_structure(problem, settings, hierarchy)
            with closing(engine.Engine(problem, settings, found, rng).run(state)) as states:
                for state in states:  # noqa: B007
                    pass
            readings = readings or _read_hierarchy(problem, settings, found, state.hierarchy)
            evidence = log_evidence(problem, found, state.judgements, state.findings, rng)
    except KeyboardInterrupt:
        interrupted = True
    except OutOfTime:
        late = True
    # What is left takes a few evaluations, and no result can do without them.
    timed, model_target.deadline, target.deadline = target.remaining, None, None
    late = late or timed < target.remaining
    if found is None:
        # With no budget the methods return at once, having measured nothing.
        with target.limit(0):
            found = survey(problem, settings, start, rng)

    judgement = engine.Engine(problem, settings, found, rng).best(state)
    doubt = OUT_OF_BUDGET if judgement is None else judgement.doubt
    if judgement is not None and _is_usable(judgement):
        correction = Correction.of(judgement, settings.draws, rng)
    else:
        judgement = None
        correction = Correction.untested(found.affine.gaussian, doubt, settings.draws, rng)
    defects = Defects()
    if not interrupted:
        defects = inspect_density(
            model_target,
            *correction.moments[:2],
            correction.cov,
            correction.draws,
            problem.failures,
        )
    overriding = {
        INTERRUPTED: interrupted,
        "the gradient fails in places": defects.no_gradient is not None,
        "the data is not weighted as it should be": problem.is_misweighted,
        "rounding errors are too large": defects.rounding > 1,
        "the posterior is improper": state.findings.unbounded.any(),
    }
    doubt = next((reason for reason, holds in overriding.items() if holds), doubt)
    correction = replace(correction, doubt=doubt)
    if defects.wall is not None:
        evidence = evidence._replace(obstacle="impossible values may cut a prior short")
    return Diagnosis(
        problem,
        settings,
        found,
        readings,
        correction,
        measure_quantities(problem, correction, judgement, rng),
        state.findings.modes,
        defects,
        _blamed_symmetries(judgement, state.findings),
        state.hierarchy.funnels if state.hierarchy else no_indices(),
        state.findings.without_variance,
        khat_vi,
        model_target.evals,
        interrupted,
        late,
        doubt in ("", OUT_OF_BUDGET, UNMIXED) or target.remaining < MIN_EVALS,
        judgement is not None and _is_full(judgement),
        state.judgements[-1].estimate.progress if state.judgements else None,
        LogEvidence() if any(overriding.values()) else evidence,
        start.is_stranded,
    )


def _unmoved(problem: Problem) -> Start:
    fit = problem.fit
    return Start(AffineResult(fit.moments, fit, converged=False, diverged=False, evals=0), None)


def _is_usable(judgement: Judgement) -> bool:
    weights = judgement.estimate.sample.weights
    return not judgement.doubt or 1 / (weights @ weights) > USABLE_ESS


def _is_full(judgement: Judgement) -> bool:
    problem, size = judgement.problem, len(judgement.estimate.sample)
    open_sizes = [
        len(one.noise) for one in judgement.variables.values() if not one.is_precise.all()
    ]
    return engine.MIN_GROWTH * size > max_draws(max([problem.fit.dim, *open_sizes]))


def _blamed_symmetries(judgement: Judgement | None, findings: Findings) -> list[Symmetry]:
    if judgement is not None and (judgement.symmetries or not judgement.doubt):
        return judgement.symmetries
    # One variable's symmetry may be no more than that of its prior.
    return [symmetry for symmetry in findings.symmetries or [] if len(symmetry.blocks) > 1]


def find_centre(
    problem: Problem, settings: Settings, rng: np.random.Generator
) -> tuple[Problem, Start]:
    """Run the affine method, on one period of any angles."""
    if not problem.has_fit:
        problem = replace(problem, fit=find_start(problem.target, problem.fit.mean, rng))
    fit, angles = problem.fit, problem.hints.circular

    def run(problem: Problem) -> Start:
        with problem.target.limit(settings.usual_budget):
            return _anew_if_impossible(problem, locate(problem, rng), rng)

    if not len(angles):
        return problem, run(problem)
    target = OnePeriod(problem.target, angles, fit.mean[angles])
    start = run(problem := replace(problem, target=target))
    for _ in range(MAX_RECENTRINGS):
        if not target.recentre(start.affine.gaussian, fit.mean):
            break
        start = run(problem)
    return problem, start


def _anew_if_impossible(problem: Problem, start: Start, rng: np.random.Generator) -> Start:
    """Begin again from the model's initial point if the fit has drifted beyond a wall.

    ADVI can, since the gradient there is zero.
    """
    target, found = problem.target, start.affine
    if found.converged or problem.initial_point is None or target.remaining < MIN_EVALS:
        return start
    point = problem.initial_point() if np.isneginf(target.at(found.mean)[0]) else None
    if point is None or np.isneginf(target.at(point)[0]):
        return start
    again = locate(replace(problem, fit=find_start(target, point, rng)), rng)
    return again._replace(affine=replace(again.affine, fit=problem.fit), is_stranded=True)


def _fit_khat(problem: Problem, found: Survey, rng: np.random.Generator) -> float:
    """Return the Pareto k of the fit itself; NaN if it has no density or the budget is too low."""
    target, fit = problem.target, problem.fit
    is_costly = found.is_expensive or found.is_large or fit.dim > MAX_DENSE_DIM
    count = int(min(FEWEST_KHAT_DRAWS if is_costly else KHAT_DRAWS, target.remaining / 15))
    if not problem.has_fit or fit.logpdf is None or count < MIN_TAIL_DRAWS:
        return np.nan
    parts = np.array_split(fit.draw(count, rng), 1 + count * fit.dim // VALUES_AT_ONCE)
    return pareto_k(np.concatenate([target(x)[0] - fit.logpdf(x) for x in parts if len(x)]))


def _read_structure(
    problem: Problem, settings: Settings, hierarchy: Hierarchy | None
) -> dict[str, WholeReading]:
    """Run the methods that were asked for on all parameters of a large model."""
    target, fit, readings = problem.target, problem.fit, {}
    if hierarchy is None:
        return {}
    solver, through = hierarchy.solver, hierarchy.through
    with suppress(BudgetExhausted), target.limit(READING_SHARE * target.remaining):
        if "marginal" in settings.methods:
            readings["marginal"] = read_marginals(
                solver, through, hierarchy.axes, hierarchy.profiles, fit
            )
        if "stepwise" in settings.methods:
            readings["stepwise"] = read_conditionals(solver, through, fit)
    return readings


def _read_hierarchy(
    problem: Problem, settings: Settings, found: Survey, hierarchy: Hierarchy | None
) -> dict[str, WholeReading]:
    """Integrate over the hyperparameters where projections, which maximise over them, failed."""
    is_wanted = "marginal" in settings.methods and settings.coordinates != "fit"
    if is_wanted and hierarchy and len(hierarchy.params) and np.isnan(found.marginal.sd).any():
        with suppress(BudgetExhausted):
            reading = read_marginals(
                hierarchy.solver,
                hierarchy.through,
                hierarchy.axes,
                hierarchy.profiles,
                problem.fit,
                HIERARCHY_NODES,
            )
            return {"marginal": reading} if np.isfinite(reading.sd).all() else {}
    return {}
