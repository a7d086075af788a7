"""The numerical part of a check, on flat vectors: the three methods, then the refinement."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.survey import METHODS, Survey, run_affine, survey
from pymc_vbdiag.refine.chains import MIN_EVALS, KernelFactory
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.importance import fit_khat
from pymc_vbdiag.refine.ladder import climb, judge_affine
from pymc_vbdiag.refine.modes import Modes, find_modes
from pymc_vbdiag.safeguards import MIN_BUDGET, RESERVED_EVALS, Defects, Failures, inspect_density

STAGES = (*METHODS, "restarts", "importance sampling", "nested Laplace", "Krylov solves", "chains")
# Weighted draws per returned draw, which keeps repeats few.
POOL_RATIO = 1.5
INTERRUPTED = "the check was interrupted"


@dataclass(frozen=True)
class Diagnosis:
    """All that was found out about one fit."""

    fit: Fit
    hints: Hints
    survey: Survey
    estimate: Estimate
    modes: Modes | None
    khat_vi: float
    evals: int
    refined: bool
    out_of_budget: bool
    defects: Defects


@np.errstate(all="ignore")
def diagnose(
    target: Target,
    fit: Fit,
    hints: Hints,
    kernel: KernelFactory | None,
    rng: np.random.Generator,
    *,
    methods: Collection[str] = METHODS,
    refine: bool = True,
    wanted: Array | None = None,
    coordinates: str = "whitened",
    draws: int = 1000,
    restarts: int = 0,
    failures: Failures | None = None,
    on_stage: Callable[[str], None] = lambda name: None,
) -> Diagnosis:
    """Estimate the posterior's moments within the target's budget, which must be finite.

    A Ctrl-C after the affine method returns its Gaussian, in doubt.
    """
    on_stage("affine")
    joint = run_affine(target, fit, rng)
    measure = partial(survey, target, fit, hints, rng, methods=methods, wanted=wanted, joint=joint)
    found, modes, khat_vi, defects = None, None, np.nan, Defects()
    try:
        with target.limit(target.remaining - RESERVED_EVALS * (target.remaining >= MIN_BUDGET)):
            found = measure(coordinates=coordinates, on_stage=on_stage)
            khat_vi = fit_khat(target, fit, rng, thrifty=found.thrifty)
            if restarts:
                on_stage("restarts")
                modes = find_modes(target, joint.frame, hints, restarts, rng)
            if refine:
                size = int(POOL_RATIO * max(draws, 1000 if fit.dim <= MAX_DENSE_DIM else 0))
                estimate = climb(
                    target,
                    found,
                    hints,
                    kernel,
                    rng,
                    pool_size=size,
                    wanted=wanted,
                    on_stage=on_stage,
                )
            else:
                estimate = judge_affine(target, found, rng)
        defects = inspect_density(target, estimate, failures)
        estimate = replace(estimate, doubt=defects.doubt or estimate.doubt)
    except KeyboardInterrupt:
        estimate = Estimate.from_gaussian("affine", joint.frame, INTERRUPTED)
    if found is None:
        # With no budget the methods return at once, having measured nothing.
        with target.limit(0):
            found = measure()
    if modes is not None:
        estimate = replace(estimate, vetoed=estimate.vetoed | modes.affected)
    out_of_budget = target.remaining < MIN_EVALS
    return Diagnosis(
        fit, hints, found, estimate, modes, khat_vi, target.evals, refine, out_of_budget, defects
    )
