"""The numerical part of a check, on flat vectors: the three methods, then the refinement."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.survey import METHODS, Survey, survey
from pymc_vbdiag.refine.chains import MIN_EVALS, KernelFactory
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.importance import fit_khat
from pymc_vbdiag.refine.ladder import climb, judge_affine
from pymc_vbdiag.refine.modes import Modes, find_modes

STAGES = (*METHODS, "restarts", "importance sampling", "nested Laplace", "chains")
# Weighted draws per returned draw, which keeps repeats few.
POOL_RATIO = 1.5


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
    on_stage: Callable[[str], None] = lambda name: None,
) -> Diagnosis:
    """Estimate the posterior's moments within the target's budget, which must be finite."""
    found = survey(
        target,
        fit,
        hints,
        rng,
        methods=methods,
        wanted=wanted,
        coordinates=coordinates,
        on_stage=on_stage,
    )
    khat_vi = fit_khat(target, fit, rng, thrifty=found.thrifty)
    modes = None
    if restarts:
        on_stage("restarts")
        modes = find_modes(target, found.affine.frame, hints, restarts, rng)
    if refine:
        pool_size = int(POOL_RATIO * max(draws, 1000 if fit.dim <= MAX_DENSE_DIM else 0))
        estimate = climb(target, found, hints, kernel, rng, pool_size=pool_size, on_stage=on_stage)
    else:
        estimate = judge_affine(target, found, rng)
    if modes is not None:
        estimate = replace(estimate, vetoed=estimate.vetoed | modes.affected)
    out_of_budget = target.remaining < MIN_EVALS
    return Diagnosis(
        fit, hints, found, estimate, modes, khat_vi, target.evals, refine, out_of_budget
    )
