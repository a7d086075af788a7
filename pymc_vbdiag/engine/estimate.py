"""Estimate one mode of a posterior from its centre: the three methods, the probes, the loop."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.deadline import OutOfTime
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.problem import Problem, Progress, Settings
from pymc_vbdiag.engine.correction import Correction
from pymc_vbdiag.engine.evidence import NoIntegral, labelling_of, log_integral
from pymc_vbdiag.engine.loop import Engine, State
from pymc_vbdiag.engine.readings import read_hierarchy, read_structure
from pymc_vbdiag.engine.stopping import MIN_GROWTH
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import Judgement, untested
from pymc_vbdiag.maps.tracing import build_hierarchy
from pymc_vbdiag.methods.centre import Centre, find_centre
from pymc_vbdiag.methods.start import WIDTHS, find_start
from pymc_vbdiag.methods.structured import WholeReading
from pymc_vbdiag.methods.survey import Survey, survey
from pymc_vbdiag.modes.symmetries import Symmetry
from pymc_vbdiag.probes.defects import Defects, inspect_density, require_repeatable, reserved_evals
from pymc_vbdiag.probes.findings import Findings, probe
from pymc_vbdiag.sample.drawn import LogIntegral
from pymc_vbdiag.samplers.chains.sampler import MIN_EVALS

# Weights worth fewer draws than this are further from the posterior than the affine Gaussian.
USABLE_ESS = 30


class Passes(NamedTuple):
    """How many passes were made, over how many rows."""

    passes: int
    rows: int


class Effort(NamedTuple):
    """What was spent, and what ran out.

    Attributes
    ----------
    is_short_of_time : bool
        Whether the time left allowed fewer evaluations than the budget did.
    is_spent : bool
        Whether too few evaluations are left to try anything else.
    is_sample_full : bool
        Whether the sample has as many draws as memory allows.
    passes : Passes, optional
        Those over any streamed rows.
    share_of_rows : float
        What one evaluation of the estimate's own target counts as.
    """

    evals: int
    is_short_of_time: bool = False
    is_spent: bool = False
    is_sample_full: bool = False
    passes: Passes | None = None
    share_of_rows: float = 1.0


class Modes(NamedTuple):
    """The modes that a search has told apart, the start's own first and then the heaviest.

    Attributes
    ----------
    gaussians : list
        Each one's moments, or only a Gaussian that was fitted to it if it was left out.
    shares, errors : array
        Each one's share of the mass, and its error; NaN for one that was left out.
    is_complete : bool
        Whether the search ended by its rule, and not for want of evaluations.
    """

    gaussians: list[Gaussian]
    shares: Array
    errors: Array
    starts: int
    is_complete: bool = True


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """All that was found out about one posterior.

    Attributes
    ----------
    readings : dict
        What the marginal and stepwise methods read from a large or hierarchical model's structure.
    symmetries : list
        Those that were seen to keep parameters from settling.
    relabelled : list
        Those of which the draws show one image: one labelling of a mixture, or one sign.
    funnels : array
        The parameters along which the sd of others was seen to change severalfold.
    progress : Progress, optional
        Any chains, for a later check to go on from.
    """

    problem: Problem
    settings: Settings
    survey: Survey
    readings: dict[str, WholeReading]
    findings: Findings
    correction: Correction
    defects: Defects
    symmetries: list[Symmetry]
    relabelled: Sequence[Symmetry]
    funnels: Array
    log_integral: LogIntegral | NoIntegral
    progress: Progress | None
    effort: Effort
    modes: Modes | None = None

    def returning(self, **fields: Array) -> "Estimate":
        """Replace some of what is known of the returned draws."""
        returned = self.correction.returned._replace(**fields)
        return replace(self, correction=replace(self.correction, returned=returned))

    def revised(self, doubts: Iterable[Doubt] = (), error: float = 0.0) -> "Estimate":
        """Judge again with further doubts, and with a further error in sds; NaN if unknown."""
        integral = NoIntegral.IN_DOUBT if doubts else self.log_integral
        if isinstance(integral, LogIntegral):
            integral = integral._replace(error=np.hypot(integral.error, error))
        return replace(
            self, correction=self.correction.revised(doubts, error), log_integral=integral
        )


class Known(NamedTuple):
    """What is known before a mode is estimated.

    Attributes
    ----------
    symmetries : list, optional
        Those of the density, if they have been sought.
    switching : array
        The parameters that must be updated one at a time.
    stop : exception, optional
        A Ctrl-C or the deadline, if that has come already.
    """

    centre: Centre
    symmetries: list[Symmetry] | None = None
    switching: Array = no_indices()
    stop: BaseException | None = None


@dataclass
class _Work:
    """What has been found so far, which is all there is after a Ctrl-C or the deadline."""

    known: Known
    state: State
    survey: Survey | None = None
    readings: dict[str, WholeReading] = field(default_factory=dict)
    log_integral: LogIntegral | NoIntegral = NoIntegral.IN_DOUBT
    is_interrupted: bool = False
    is_late: bool = False


@np.errstate(all="ignore")
def estimate_mode(
    problem: Problem, known: Known, settings: Settings, rng: np.random.Generator
) -> Estimate:
    """Estimate what lies around a centre within its target's budget, which must be finite.

    A Ctrl-C returns what is known by then, in doubt.
    """
    target, work = problem.target, _Work(known, State(Findings(known.centre.affine.unbounded)))
    try:
        if known.stop is not None:
            raise known.stop
        with target.limit(target.budget.unspent - reserved_evals(target.remaining)):
            _explore(problem, settings, work, rng)
    except KeyboardInterrupt:
        work.is_interrupted = True
    except OutOfTime:
        work.is_late = True
    work.is_late |= target.budget.is_short_of_time
    # What is left takes a few evaluations, and no result can do without them.
    with target.budget.until(None):
        return _conclude(problem, settings, work, rng)


def centre_of(
    problem: Problem, start: Gaussian | None, settings: Settings, rng: np.random.Generator
) -> Centre:
    """Run the affine method from a start, or else from the initial point."""
    settings.observer.begins("affine")
    point = (start or around_initial_point(problem)).mean
    require_repeatable(problem.target, point)
    start = start or find_start(problem.target, point, rng)
    with problem.target.limit(settings.usual_budget):
        centre = find_centre(problem, start, rng)
    if centre.affine.converged:
        settings.observer.located(centre.affine.gaussian)
    return centre


def around_initial_point(problem: Problem) -> Gaussian:
    """Return a round Gaussian at the model's own start."""
    point = problem.initial_point() if problem.initial_point else np.zeros(problem.dim)
    return Gaussian(point, np.full(problem.dim, WIDTHS[0]))


def _explore(problem: Problem, settings: Settings, work: _Work, rng: np.random.Generator) -> None:
    centre, symmetries, switching, _ = work.known
    with problem.target.limit(max(settings.usual_budget - problem.target.evals, 0)):
        work.survey = found = survey(problem, settings, centre, rng)
    if len(switching):
        # No curvature or spline speaks for such a density.
        work.state = State(Findings(centre.affine.unbounded, symmetries=symmetries))
    else:
        hierarchy = build_hierarchy(problem, found, rng) if centre.is_large else None
        findings = probe(problem, found, hierarchy, symmetries, rng)
        work.state = State(findings, hierarchy, centre.is_large)
        work.readings = read_structure(settings, hierarchy)
    with closing(Engine(problem, settings, found, switching, rng).run(work.state)) as states:
        for state in states:
            work.state = state
    work.readings = work.readings or read_hierarchy(settings, found, work.state.hierarchy)
    work.log_integral = log_integral(problem, work.state.judgements, work.state.findings, rng)


def _conclude(
    problem: Problem, settings: Settings, work: _Work, rng: np.random.Generator
) -> Estimate:
    target, state = problem.target, work.state
    # With no budget the methods return at once, having measured nothing.
    with target.limit(0):
        found = work.survey or survey(problem, settings, work.known.centre, rng)
    judgement = Engine(problem, settings, found, work.known.switching, rng).best(state)
    if judgement is not None and _is_usable(judgement):
        correction = Correction.of(judgement, settings.draws, rng)
    else:
        fallback = untested(problem, found.affine.gaussian, settings.draws, rng)
        fallback = replace(fallback, doubts=(judgement or fallback).doubts)
        correction = Correction.of(fallback, settings.draws, rng).revised(error=np.nan)
        judgement = None
    defects = Defects()
    if not work.is_interrupted:
        moments, cov = correction.moments, correction.covariance.matrix
        defects = inspect_density(target, moments.mean, moments.sd, cov, correction.draws)
    if judgement is not None and not judgement.doubts and judgement.drawn.diverged is not None:
        # A trajectory diverges where the gradient fails, so few divergences show that little does.
        defects = replace(defects, no_gradient=None)
    overriding = {
        Doubt.INTERRUPTED: work.is_interrupted,
        Doubt.NO_GRADIENT: defects.no_gradient is not None,
        Doubt.ROUNDING: defects.rounding > 1,
        Doubt.IMPROPER: state.findings.unbounded.any(),
    }
    is_full = judgement is not None and _is_full(judgement)
    return Estimate(
        problem=problem,
        settings=settings,
        survey=found,
        readings=work.readings,
        findings=state.findings,
        correction=correction,
        defects=defects,
        symmetries=_blamed_symmetries(judgement, state.findings),
        relabelled=labelling_of(judgement, state.findings).symmetries if judgement else (),
        funnels=state.hierarchy.funnels if state.hierarchy else no_indices(),
        log_integral=work.log_integral,
        progress=state.judgements[-1].drawn.progress if state.judgements else None,
        effort=Effort(target.evals, work.is_late, target.remaining < MIN_EVALS, is_full),
    ).revised([doubt for doubt, holds in overriding.items() if holds])


def _is_usable(judgement: Judgement) -> bool:
    weights = judgement.drawn.sample.weights
    return not judgement.doubts or 1 / (weights @ weights) > USABLE_ESS


def _is_full(judgement: Judgement) -> bool:
    problem, size = judgement.problem, len(judgement.drawn.sample)
    open_sizes = [
        len(one.noise) for one in judgement.variables.values() if not one.is_precise.all()
    ]
    return MIN_GROWTH * size > max_draws(max([problem.dim, *open_sizes]))


def _blamed_symmetries(judgement: Judgement | None, findings: Findings) -> list[Symmetry]:
    if judgement is not None and (judgement.symmetries or not judgement.doubts):
        return judgement.symmetries
    # One variable's symmetry may be no more than that of its prior.
    return [symmetry for symmetry in findings.symmetries or [] if len(symmetry.blocks) > 1]
