"""Run the three methods on one budget, spending it on the parameters that matter most."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.problem import USUAL_BUDGET, Problem, Settings
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.laplace.sparse.discovery import find_structure, holds
from pymc_vbdiag.laplace.sparse.structure import Structure
from pymc_vbdiag.methods.affine import AffineResult, affine
from pymc_vbdiag.methods.marginal import MarginalResult, Projector
from pymc_vbdiag.methods.readings import choose_gaussian
from pymc_vbdiag.methods.stepwise import StepwiseResult, stepwise
from pymc_vbdiag.numerics.profile import Profile

# Each method's share of a small budget, and its evaluations out of the usual one.
MARGINAL_ALLOWANCE = (0.28, 4000)
STEPWISE_ALLOWANCE = (0.08, 3200)
SPARSITY_SHARE = 0.25
# A full affine map takes some 25 evaluations per parameter, and dense algebra.
FULL_AFFINE_COST = 25
MAX_FULL_AFFINE_DIM = 400
LARGE_DIM = 120
LARGE_AFFINE_EVALS = 600
ELBO_DRAWS = 8
ORIGIN_SD = 0.3
DEPARTURE_DRAWS = 32
# Beyond this departure no Gaussian method will be right, so the budget is kept for refining.
FAR_FROM_NORMAL = 0.5
# The same holds if a suspect's log variance differs from the affine Gaussian's by this much.
MISFIT = 0.5
REDUCED_EFFORT = 0.4
# Below this size the methods cost too little to cut.
CHEAP_DIM = 6
# With this much data and this little departure, more readings would only repeat the first ones.
COSTLY_DATA_SIZE = 1_000_000
ALL_BUT_NORMAL = 0.05
LEAST_EFFORT = 0.05
# The marginals that must be measured before any Gaussian is trusted.
MAX_HINTED_SUSPECTS = 6
MEASURED_SUSPECTS = 2
EVALS_PER_LINE = 4.4
MAX_CONDITIONAL_PARAMS = 12


class Start(NamedTuple):
    """The affine method's result, and the shape of the Hessian there if it is sparse.

    A fit `is_stranded` if it lies where the posterior has no mass, and was no place to begin.
    """

    affine: AffineResult
    structure: Structure | None
    is_stranded: bool = False


@dataclass(frozen=True)
class Survey:
    """What the three methods found.

    Attributes
    ----------
    profiles : dict
        The parameters' marginals, in standard deviations from the mean of `gaussian`.
    departure : array
        How far each parameter's gradient is from the affine Gaussian's, relative to the latter.
    suspects : array
        The parameters most likely to be far from normal.
    structure : Structure or None
        The shape of the Hessian, if it is sparse.
    is_expensive : bool
        Whether evaluations are costly and the posterior all but normal, so that a few will do.
    """

    affine: AffineResult
    marginal: MarginalResult
    stepwise: StepwiseResult | None
    gaussian: Gaussian
    profiles: dict[int, Profile]
    departure: Array
    suspects: Array
    structure: Structure | None
    is_expensive: bool

    @property
    def is_large(self) -> bool:
        """Whether the model has so many effects that its structure is the way to read it."""
        return _is_large(self.structure)

    @property
    def has_hessians(self) -> bool:
        """Whether a Hessian fits in memory."""
        return _has_hessians(self.structure, self.affine.fit.dim)


@np.errstate(all="ignore")
def survey(problem: Problem, settings: Settings, start: Start, rng: np.random.Generator) -> Survey:
    """Run the marginal and stepwise methods around the result of `locate`.

    The suspects' marginals are measured whatever the settings say, since the judge needs them.
    """
    target, fit, hints, (joint, structure, _) = problem.target, problem.fit, problem.hints, start
    methods, wanted, budget = settings.methods, settings.wanted, target.remaining + joint.evals
    coordinates = joint if settings.coordinates == "whitened" else settings.coordinates
    departure = _departure(target, joint.gaussian, rng)
    least_normal = np.argsort(-departure)
    suspects = _unique(
        hints.ranked(departure)[:MAX_HINTED_SUSPECTS], least_normal[:MEASURED_SUSPECTS]
    )
    rest = least_normal if wanted is None else wanted
    gaussian = choose_gaussian(target, fit, coordinates, rng)
    is_expensive = hints.data_size >= COSTLY_DATA_SIZE and departure.max() < ALL_BUT_NORMAL
    effort = 1.0 if departure.max() < FAR_FROM_NORMAL or fit.dim < CHEAP_DIM else REDUCED_EFFORT
    if is_expensive or fit.dim > MAX_DENSE_DIM or _is_large(structure):
        effort = LEAST_EFFORT

    settings.observer.begins("marginal")
    projector = Projector(target, fit, gaussian, rng, structure)
    before, allowance = target.evals, _allowance(budget, *MARGINAL_ALLOWANCE)
    # A large model's readings come from its structure instead, for all parameters at once.
    if _has_hessians(structure, fit.dim) and not _is_large(structure):
        # A projection would maximise over a funnel's scale. A hierarchy's conditionals
        # integrate over it, and are read instead.
        can_leave = fit.dim >= CHEAP_DIM and settings.refine and settings.coordinates != "fit"
        is_leading = np.isin(suspects, hints.scales) | (departure.max() < FAR_FROM_NORMAL)
        with target.limit(allowance * (1.0 if is_expensive else max(effort, REDUCED_EFFORT))):
            projector.measure_params(suspects[is_leading])
            if not (can_leave and np.isin(_misfits(projector), hints.scales).any()):
                projector.measure_params(suspects[~is_leading])
        if (misfits := _misfits(projector)) and fit.dim >= CHEAP_DIM:
            effort = min(effort, REDUCED_EFFORT)
        is_left = can_leave and np.isin(misfits, hints.scales).any()
        with target.limit(effort * allowance - (target.evals - before)):
            if "marginal" in methods and not is_left:
                projector.measure_params(rest[~np.isin(rest, suspects)])
                if fit.dim <= MAX_DENSE_DIM:
                    projector.measure_pairs(_unique(suspects, rest) if wanted is None else wanted)
    projections = projector.result()

    lines = None
    if "stepwise" in methods:
        settings.observer.begins("stepwise")
        allowance = effort * _allowance(budget, *STEPWISE_ALLOWANCE)
        affordable = int(np.sqrt(allowance / EVALS_PER_LINE))
        params = None
        if affordable < fit.dim:
            count = np.clip(affordable, 1, MAX_CONDITIONAL_PARAMS)
            params = np.sort((_unique(suspects, rest) if wanted is None else wanted)[:count])
        with target.limit(min(2 * allowance, target.remaining / 2)):
            lines = stepwise(target, fit, params=params, coordinates=coordinates, random_seed=rng)
    profiles = projector.profiles
    return Survey(
        joint, projections, lines, gaussian, profiles, departure, suspects, structure, is_expensive
    )


def _misfits(projector: Projector) -> list[int]:
    return [i for i, one in projector.profiles.items() if abs(np.log(one.variance)) > MISFIT]


def _is_large(structure: Structure | None) -> bool:
    return structure is not None and structure.dim > max(LARGE_DIM, 4 * structure.cost)


def _has_hessians(structure: Structure | None, dim: int) -> bool:
    return structure is not None or dim <= MAX_DENSE_DIM


def _departure(target: Target, gaussian: Gaussian, rng: np.random.Generator) -> Array:
    """Compare each parameter's gradient with the Gaussian's; infinite without the budget."""
    if target.remaining < 4 * DEPARTURE_DRAWS:
        return np.full(gaussian.dim, np.inf)
    points = gaussian.draw(DEPARTURE_DRAWS, rng)
    gradients, expected = target(points)[1], gaussian.score(points)
    ratio = np.abs(gradients - expected).mean(axis=0) / np.abs(expected).mean(axis=0)
    return np.nan_to_num(ratio, nan=np.inf, posinf=np.inf)


def locate(problem: Problem, rng: np.random.Generator) -> Start:
    """Run the affine method, and find the Hessian's structure.

    With many parameters the structure comes first: if there is one, a rough diagonal map will do.
    """
    target, fit, variables = problem.target, problem.fit, problem.hints.variables
    budget, structure = target.remaining, None
    if fit.dim > LARGE_DIM:
        with target.limit(SPARSITY_SHARE * budget):
            structure = find_structure(target, fit.moments, variables, rng, by_gradients=False)
    if (known := problem.progress).gaussian is None:
        joint = run_affine(target, fit, rng, is_large=_is_large(structure))
    else:
        joint = AffineResult(known.gaussian, fit, known.converged, diverged=False, evals=0)
    if joint.unbounded.any():
        return Start(joint, None)
    with suppress(BudgetExhausted), target.limit(SPARSITY_SHARE * budget):
        if structure is None or not holds(structure, target, joint.gaussian, rng):
            structure = find_structure(target, joint.gaussian, variables, rng)
    return Start(joint, structure)


def run_affine(
    target: Target, fit: Fit, rng: np.random.Generator, *, is_large: bool = False
) -> AffineResult:
    """Run the affine method from the fit or, if that leads nowhere, from the origin."""
    # Particles may be too few to whiten, so the Gaussian with their moments stands in.
    found = _fullest_affine(
        target, fit if fit.logpdf else Fit.from_gaussian(fit.moments), rng, is_large
    )
    if found.converged or target.remaining < 100 * ELBO_DRAWS:
        return found
    # A vague prior can start a fit so far out that no optimiser brings it back.
    origin, z = (
        Fit.normal(np.zeros(fit.dim), np.full(fit.dim, ORIGIN_SD)),
        rng.standard_normal((ELBO_DRAWS, fit.dim)),
    )
    own, other = (
        target(f.colour(z))[0].mean() + f.log_det for f in (found.gaussian, origin.moments)
    )
    if not (other > own and np.isfinite(own)):
        return found
    again = _fullest_affine(target, origin, rng, is_large)
    return replace(again, fit=found.fit, evals=found.evals + 2 * ELBO_DRAWS + again.evals)


def _fullest_affine(
    target: Target, fit: Fit, rng: np.random.Generator, is_large: bool
) -> AffineResult:
    """Use the fullest structure that the budget allows."""
    budget = target.remaining
    allowance = min(0.5 * budget, max(3000 + 30 * fit.dim, budget / 20))
    if is_large:
        allowance = min(allowance, LARGE_AFFINE_EVALS)
    elif fit.dim <= MAX_FULL_AFFINE_DIM and FULL_AFFINE_COST * fit.dim <= allowance:
        with target.limit(allowance):
            return affine(target, fit, random_seed=rng)
    with target.limit(min(allowance, max(3000, budget / 20))):
        return affine(target, fit, structure="diagonal", random_seed=rng)


def _allowance(budget: float, share: float, usual: int) -> float:
    """Return a share of a small budget, the usual amount of a default one, more of a large one."""
    return min(share * budget, max(usual, usual * budget / USUAL_BUDGET))


def _unique(*groups: Array) -> Array:
    """Concatenate, keeping the first of any repeats."""
    return np.array(list(dict.fromkeys(np.concatenate(groups).tolist())), dtype=int)
