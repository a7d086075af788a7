"""The steps of every call: compile a model, estimate its posterior, compare any fits, report."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_vbdiag.api import resume
from pymc_vbdiag.api.options import Options
from pymc_vbdiag.bridge.compiled import CompiledModel, Request, Rows, Subject, compile_model
from pymc_vbdiag.bridge.density.workers import on_workers
from pymc_vbdiag.bridge.fits.given import GivenFit, read_given
from pymc_vbdiag.bridge.fits.provenance import investigate
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.comparison.fits import compare_fit, evals_to_compare
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import Budget
from pymc_vbdiag.core.description import Provenance
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import USUAL_BUDGET, Observer, Settings
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.core.threads import Threads, one_blas_thread, usable_cores
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.engine.subsampled import estimate_tall
from pymc_vbdiag.engine.whole import estimate
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.report.container import build_result
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.progress import show_progress
from pymc_vbdiag.report.verdict import print_verdict

# Fewer evaluations of the full data would not confirm a subsample.
MIN_EVALS_FOR_SUBSAMPLE = 200
# Our compiler's code is held against PyTensor at this many of the draws.
AUDITED_DRAWS = 3


class Estimated(NamedTuple):
    """A compiled model and its estimate, with the history of each fit that was given.

    `readings` are those of an earlier result, and `failures` say why any workers were given up.
    """

    compiled: CompiledModel
    estimate: Estimate
    provenances: list[Provenance]
    readings: dict[str, xr.Dataset]
    failures: list[str]


def run_and_report(wrapper: Wrapper, fits: Sequence[Any], options: Options) -> Any:
    """Return the result for one fit or for none, and print its verdict."""
    (result,) = run(wrapper, fits, options)
    with silenced():
        result, remark = wrapper.hand_back(result)
    if not options.quiet:
        print_verdict(result, remark)
    return result


def run(
    wrapper: Wrapper,
    fits: Sequence[Any],
    options: Options,
    report: Callable[[Outcome], Any] | None = None,
) -> list[Any]:
    """Estimate a posterior once; return a result for each fit, or one result if there are none.

    With `report`, return what that makes of each outcome instead.
    """
    wrapper.require_presentable()
    has_own_workers = options.executor is not None
    threads = Threads(usable_cores() if has_own_workers else options.cores or usable_cores())
    # Overflows and singular matrices are routine far out in the tails; the verdict says the rest.
    # PyMC consults whichever model is open, and the user may be inside another one.
    with silenced(), closing(threads), pm.Model(model=None):
        subject = Subject.of(wrapper)
        given = [read_given(fit, subject) for fit in fits]
        for one in given if options.source is None else ():
            one.require_rows_in_model()
        with show_progress(options.progressbar, _start(given)) as observer, one_blas_thread():
            found = _audited(subject, given, options, threads, observer)
            outcomes = _outcomes(found, given, options)
            pointwise = found.compiled.pointwise
            report = report or (lambda outcome: build_result(outcome, pointwise, found.readings))
            results = [report(outcome) for outcome in outcomes]
    if found.failures:
        warnings.warn(
            f"The workers failed ({found.failures[0]}), so the check was finished without them. "
            "The result is the same.",
            RuntimeWarning,
            stacklevel=4,
        )
    return results


def _start(given: Sequence[GivenFit]) -> Gaussian | None:
    return next((one.fit.moments for one in given if one.fit), None)


def _audited(
    subject: Subject,
    given: Sequence[GivenFit],
    options: Options,
    threads: Threads,
    observer: Observer,
) -> Estimated:
    """Estimate with our compiler and, if PyTensor disagrees with that, again with PyTensor's."""
    compiler = Compiler(not options.compile_kwargs, options.compile_kwargs, threads)
    with ExitStack() as stack:
        found = _estimated(subject, given, options, compiler, observer, stack)
        if not (miscompiled := found.compiled.audit(_telling_points(found.estimate))):
            return found
        compiler = Compiler(False, options.compile_kwargs, threads)
        found = _estimated(subject, given, options, compiler, observer, stack)
    compilation = found.compiled.compilation._replace(miscompiled=miscompiled)
    return found._replace(compiled=replace(found.compiled, compilation=compilation))


def _telling_points(found: Estimate) -> Array:
    """Return a few of the draws, and any point near them that was found impossible."""
    draws = np.resize(found.correction.draws, (AUDITED_DRAWS, found.problem.dim))
    wall = found.defects.wall
    return draws if wall is None or wall.point is None else np.vstack([draws, wall.point])


def _estimated(
    subject: Subject,
    given: Sequence[GivenFit],
    options: Options,
    compiler: Compiler,
    observer: Observer,
    stack: ExitStack,
) -> Estimated:
    start, rng, readings = _start(given), options.rng, {}
    request = Request(options.var_names, options.draws, options.pointwise, options.max_evals)
    rows = _rows(given, options, observer)
    compiled = compile_model(subject, start, request, compiler, stack, rows)
    provenances = [investigate(one, compiled) for one in given]
    if (earlier := options.resume) is not None:
        compiled, rng = resume.taken_over(earlier, compiled), resume.fresh_generator(earlier, rng)
        readings = resume.finished_readings(earlier, options.methods)
    settings = Settings(
        methods=[method for method in options.methods if method not in readings],
        refine=options.refine,
        wanted=None if options.var_names is None else compiled.description.reported,
        coordinates=_fit_coordinates(start) if options.coordinates == "fit" else None,
        draws=options.draws,
        restarts=options.restarts,
        observer=observer,
        usual_budget=options.max_evals or USUAL_BUDGET,
    )
    if options.deadline is not None:
        # The variables are compiled now, so that the work is planned for the time that this leaves.
        compiled.problem.expand(compiled.point[None], None)
    kept = sum(_evals_to_compare(one, options) for one in given)
    with on_workers(compiled.problem.target, options.cores, options.executor) as failures:
        found = _within_budget(compiled, start, settings, options, kept, rng)
    batchings = [compiled.compilation.batching, *(one.batching for one in provenances)]
    if any(batching.is_misweighted for batching in batchings):
        found = found.revised([Doubt.MISWEIGHTED])
    return Estimated(compiled, found, provenances, readings, failures)


def _fit_coordinates(start: Gaussian | None) -> Gaussian | None:
    return start and Gaussian(start.mean, start.sd)


def _rows(given: Sequence[GivenFit], options: Options, observer: Observer) -> Rows | None:
    """Allow a subsample, unless the rows are in memory and the options would gain nothing by it."""
    is_short = (options.max_evals or math.inf) < MIN_EVALS_FOR_SUBSAMPLE
    is_exact = options.resume is not None or options.compile_kwargs or is_short
    if options.source is None and is_exact:
        return None
    containers = {name: one for fit in given for name, one in fit.containers.items()}
    return Rows(options.source, options.rng, observer, options.deadline, containers)


def _evals_to_compare(given: GivenFit, options: Options) -> int:
    return evals_to_compare(given.fit, options.max_evals or USUAL_BUDGET) if given.fit else 0


def _within_budget(
    compiled: CompiledModel,
    start: Gaussian | None,
    settings: Settings,
    options: Options,
    kept: int,
    rng: np.random.Generator,
) -> Estimate:
    """Work on a subsample if the data is tall, and otherwise, or if that fails, on all of it.

    So many evaluations are `kept` for later.
    """
    problem, target, tall = compiled.problem, compiled.problem.target, compiled.density.tall
    if tall is not None:
        # The target of a stream is itself a subsample, whose evaluations cost next to nothing.
        budget = target.budget if tall.stream is None else Budget(options.max_evals)
        with budget.limit(budget.remaining - kept):
            found = estimate_tall(problem, start, tall, settings, budget, options.deadline, rng)
        if found is not None:
            return found
    settings.observer.counts(lambda: target.evals)
    allowed = (options.max_evals or compiled.default_budget) - target.evals - kept
    with target.budget.until(options.deadline), target.limit(allowed):
        return estimate(problem, start, settings, rng)


def _outcomes(found: Estimated, given: Sequence[GivenFit], options: Options) -> list[Outcome]:
    compiled = found.compiled
    alone = Outcome(found.estimate, compiled.description, compiled.compilation, options.tolerances)
    outcomes = []
    for one, provenance in zip(given, found.provenances, strict=True):
        compared, evals = None, _evals_to_compare(one, options)
        if one.fit is not None:
            is_start = one.fit.moments is _start(given)
            compared = compare_fit(
                found.estimate, one.fit, one.unfitted, evals, options.rng, is_start=is_start
            )
        outcomes.append(replace(alone, provenance=provenance, compared=compared))
    return outcomes or [alone]
