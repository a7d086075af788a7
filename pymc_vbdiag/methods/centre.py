"""Find a posterior's centre from a start: the affine method, and the Hessian's structure there."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.laplace.sparse.discovery import find_structure, holds
from pymc_vbdiag.laplace.sparse.elimination import TooDense
from pymc_vbdiag.laplace.sparse.structure import Structure
from pymc_vbdiag.methods.affine import AffineResult, affine
from pymc_vbdiag.methods.start import conditional_mode, find_start
from pymc_vbdiag.numerics.periodic import better_centres

# The search for a sparse pattern may take this share of the budget.
SPARSITY_SHARE = 0.25
# A full affine map takes about this many evaluations per parameter.
FULL_AFFINE_COST = 25
# Beyond this size its dense algebra takes longer than all else.
MAX_FULL_AFFINE_DIM = 400
# Beyond this size a model with a sparse Hessian is read by that, and a rough affine map will do.
LARGE_DIM = 120
LARGE_AFFINE_EVALS = 600
# A small and costly model's affine map rests on this many draws, since weights correct it later.
COSTLY_DRAWS = 40
# Two Gaussians' ELBOs are compared on this many draws.
ELBO_DRAWS = 8
# A Gaussian whose mean slope is this large in its own sds, on average, is nowhere near the bulk.
STEEP = 5.0
# The width of a start at the origin.
ORIGIN_SD = 0.3
# With fewer evaluations left, a second beginning would get nowhere.
MIN_EVALS_TO_RESTART = 1500
# Each move of the angles' periods runs the affine method again.
MAX_RECENTRINGS = 2


class Centre(NamedTuple):
    """The affine method's result, and the shape of the Hessian there if it is sparse.

    The start `is_stranded` if it lay where the posterior has no mass, and was no place to begin.
    """

    affine: AffineResult
    structure: Structure | None = None
    is_stranded: bool = False

    @classmethod
    def unmoved(cls, start: Gaussian) -> "Centre":
        """Return a start as it is, for want of evaluations."""
        return cls(AffineResult(start, Fit.from_gaussian(start), False, diverged=False, evals=0))

    @property
    def is_large(self) -> bool:
        """Whether the model has so many effects that its structure is the way to read it."""
        return _is_large(self.structure)

    @property
    def has_hessians(self) -> bool:
        """Whether a Hessian fits in memory."""
        return self.structure is not None or self.affine.gaussian.dim <= MAX_DENSE_DIM


def find_centre(problem: Problem, start: Gaussian, rng: np.random.Generator) -> Centre:
    """Run the affine method, on one period of any angles."""
    if not len(angles := problem.hints.circular):
        return _from_a_possible_start(problem, start, rng)
    centres: Array | None = start.mean[angles]
    for _ in range(1 + MAX_RECENTRINGS):
        assert centres is not None
        problem.centre_periods(centres)
        centre = _from_a_possible_start(problem, start, rng)
        if (
            centres := better_centres(problem.target, centre.affine.gaussian, angles, centres)
        ) is None:
            break
        mean = centre.affine.mean.copy()
        mean[angles] = centres
        start = Gaussian(mean, start.sd)
    return centre


def _from_a_possible_start(problem: Problem, start: Gaussian, rng: np.random.Generator) -> Centre:
    """Begin again from the model's initial point if the start lies beyond a wall.

    ADVI can drift there, since the gradient is zero.
    """
    target, centre = problem.target, locate(problem, start, rng)
    if (
        centre.affine.converged
        or not problem.initial_point
        or target.remaining < MIN_EVALS_TO_RESTART
    ):
        return centre
    point = problem.initial_point() if np.isneginf(target.at(centre.affine.mean)[0]) else None
    if point is None or np.isneginf(target.at(point)[0]):
        return centre
    return locate(problem, find_start(target, point, rng), rng)._replace(is_stranded=True)


def locate(problem: Problem, start: Gaussian, rng: np.random.Generator) -> Centre:
    """Run the affine method, and find the Hessian's structure.

    With many parameters the structure comes first: if there is one, a rough diagonal map will do.
    """
    target, fit, variables = problem.target, Fit.from_gaussian(start), problem.hints.variables
    budget, structure = target.remaining, None
    if fit.dim > LARGE_DIM:
        with target.limit(SPARSITY_SHARE * budget):
            structure = find_structure(target, fit.moments, variables, rng)
    if (known := problem.progress).gaussian is None:
        joint = _run_affine(problem, fit, rng, is_large=_is_large(structure))
        has_hessians = structure is not None or fit.dim <= MAX_FULL_AFFINE_DIM
        if has_hessians and not (joint.converged or joint.diverged):
            joint = _helped_by_newton(problem, joint, structure or Structure.dense(fit.dim), rng)
    else:
        joint = AffineResult(known.gaussian, fit, known.converged, diverged=False, evals=0)
    if joint.unbounded.any():
        return Centre(joint, None)
    with suppress(BudgetExhausted), target.limit(SPARSITY_SHARE * budget):
        if structure is None or not holds(structure, target, joint.gaussian, rng):
            structure = find_structure(target, joint.gaussian, variables, rng)
    return Centre(joint, structure)


def _helped_by_newton(
    problem: Problem, first: AffineResult, structure: Structure, rng: np.random.Generator
) -> AffineResult:
    """Run the affine method again from the mode given the start's scales, if it is still far off.

    From far away, a diagonal map lets the scales make up for the effects, and then crawls.
    """
    target, before = problem.target, problem.target.evals
    half = rng.standard_normal((ELBO_DRAWS // 2, problem.dim))

    def elbo_and_slope(gaussian: Gaussian) -> tuple[float, float]:
        values, gradients = target(gaussian.colour(np.vstack([half, -half])))
        slopes = gaussian.pull(gradients.mean(axis=0))
        return values.mean() + gaussian.log_det, np.sqrt(np.mean(slopes**2))

    with suppress(BudgetExhausted, TooDense):
        elbo, slope = elbo_and_slope(first.gaussian)
        if slope > STEEP:
            start = conditional_mode(target, first.fit.moments, problem.hints.scales, structure)
            again = _fullest_affine(problem, Fit.from_gaussian(start), rng, _is_large(structure))
            if elbo_and_slope(again.gaussian)[0] > elbo:
                return replace(again, fit=first.fit, evals=first.evals + target.evals - before)
    return first


def _run_affine(
    problem: Problem, fit: Fit, rng: np.random.Generator, *, is_large: bool = False
) -> AffineResult:
    """Run the affine method from a start or, if that leads nowhere, from the origin."""
    target, found = problem.target, _fullest_affine(problem, fit, rng, is_large)
    if found.converged or target.remaining < 100 * ELBO_DRAWS:
        return found
    # A vague prior can put a start so far out that no optimiser brings it back.
    origin, z = (
        Fit.normal(np.zeros(fit.dim), np.full(fit.dim, ORIGIN_SD)),
        rng.standard_normal((ELBO_DRAWS, fit.dim)),
    )
    own, other = (
        target(f.colour(z))[0].mean() + f.log_det for f in (found.gaussian, origin.moments)
    )
    if not (other > own and np.isfinite(own)):
        return found
    again = _fullest_affine(problem, origin, rng, is_large)
    return replace(again, fit=found.fit, evals=found.evals + 2 * ELBO_DRAWS + again.evals)


def _fullest_affine(
    problem: Problem, fit: Fit, rng: np.random.Generator, is_large: bool
) -> AffineResult:
    """Use the fullest structure that the budget allows."""
    target, budget = problem.target, problem.target.remaining
    allowance = min(0.5 * budget, max(3000 + 30 * fit.dim, budget / 20))
    if is_large:
        allowance = min(allowance, LARGE_AFFINE_EVALS)
    elif fit.dim <= MAX_FULL_AFFINE_DIM and FULL_AFFINE_COST * fit.dim <= allowance:
        with target.limit(allowance):
            draws = COSTLY_DRAWS if problem.is_small_and_costly else None
            return affine(target, fit, draws=draws, random_seed=rng)
    with target.limit(min(allowance, max(3000, budget / 20))):
        return affine(target, fit, structure="diagonal", random_seed=rng)


def _is_large(structure: Structure | None) -> bool:
    return structure is not None and structure.dim > max(LARGE_DIM, 4 * structure.cost)
