"""Run the three methods on one budget, spending it on the parameters that matter most."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arrow import Arrow
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.sparsity import find_arrow
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine import AffineResult, affine
from pymc_vbdiag.methods.marginal import MarginalResult, Projector
from pymc_vbdiag.methods.readings import choose_frame
from pymc_vbdiag.methods.stepwise import StepwiseResult, stepwise

METHODS = ("affine", "marginal", "stepwise")

# Each method's share of a small budget, and its evaluations out of the usual one.
USUAL_BUDGET = 50_000
MARGINAL_ALLOWANCE = (0.35, 4000)
STEPWISE_ALLOWANCE = (0.15, 3200)
SPARSITY_SHARE = 0.25
# A full affine map takes some 25 evaluations per parameter, and dense algebra.
FULL_AFFINE_COST = 25
MAX_FULL_AFFINE_DIM = 400
DEPARTURE_DRAWS = 32
# Beyond this departure no Gaussian method will be right, so the budget is kept for refining.
FAR_FROM_NORMAL = 0.5
REDUCED_EFFORT = 0.4
# Below this size the methods cost too little to cut.
CHEAP_DIM = 6
# With this much data and this little departure, more readings would only repeat the first ones.
DEAR_DATA_SIZE = 1_000_000
ALL_BUT_NORMAL = 0.05
LEAST_EFFORT = 0.05
# The marginals that must be measured before any Gaussian is trusted.
MAX_HINTED_SUSPECTS = 6
MEASURED_SUSPECTS = 2
EVALS_PER_LINE = 4.4
MAX_CONDITIONAL_PARAMS = 12


class Pilot(NamedTuple):
    """Standard normal draws in a frame's coordinates, and the target at each."""

    z: Array
    values: Array
    gradients: Array


@dataclass(frozen=True)
class Survey:
    """What the three methods found.

    Attributes
    ----------
    pilot : Pilot
        Draws from the affine Gaussian, which importance sampling uses again.
    departure : array
        How far each parameter's gradient is from the affine Gaussian's, relative to the latter.
    suspects : array
        The parameters most likely to be far from normal.
    arrow : Arrow or None
        The shape of the Hessian, if it is sparse.
    thrifty : bool
        Whether evaluations are dear and the posterior all but normal, so that a few will do.
    """

    affine: AffineResult
    marginal: MarginalResult
    stepwise: StepwiseResult | None
    pilot: Pilot
    departure: Array
    suspects: Array
    arrow: Arrow | None
    thrifty: bool

    @property
    def has_hessians(self) -> bool:
        """Whether a Hessian fits in memory."""
        return _has_hessians(self.arrow, self.affine.fit.dim)


@np.errstate(all="ignore")
def survey(
    target: Target,
    fit: Fit,
    hints: Hints,
    rng: np.random.Generator,
    *,
    methods: Collection[str] = METHODS,
    wanted: Array | None = None,
    coordinates: str = "whitened",
    joint: AffineResult | None = None,
    on_stage: Callable[[str], None] = lambda name: None,
) -> Survey:
    """Run the affine method, then the others around it.

    The affine method and the suspects' marginals run whatever `methods` says, because the
    coordinates and every judgement of reliability rest on them. `wanted` are the parameters
    that the user asked about, and `joint` is the result of `run_affine` if that has been run.
    """
    joint = joint or run_affine(target, fit, rng)
    budget = target.remaining + joint.evals
    pilot = _draw_pilot(target, joint.frame, rng)
    departure = _departure(pilot, joint.frame)
    least_normal = np.argsort(-departure)
    suspects = _unique(
        hints.ranked(departure)[:MAX_HINTED_SUSPECTS], least_normal[:MEASURED_SUSPECTS]
    )
    rest = least_normal if wanted is None else wanted
    frame = choose_frame(target, fit, joint if coordinates == "whitened" else coordinates, rng)
    thrifty = hints.data_size >= DEAR_DATA_SIZE and departure.max() < ALL_BUT_NORMAL
    effort = 1.0 if departure.max() < FAR_FROM_NORMAL or fit.dim < CHEAP_DIM else REDUCED_EFFORT
    if thrifty or fit.dim > MAX_DENSE_DIM:
        effort = LEAST_EFFORT

    on_stage("marginal")
    with target.limit(SPARSITY_SHARE * budget):
        arrow = None if joint.unbounded.any() else find_arrow(target, joint.frame, rng)
    projector = Projector(target, fit, frame, rng, arrow)
    before, allowance = target.evals, _allowance(budget, *MARGINAL_ALLOWANCE)
    if _has_hessians(arrow, fit.dim):
        with target.limit(allowance * (1.0 if thrifty else max(effort, REDUCED_EFFORT))):
            projector.measure_params(suspects)
        with target.limit(effort * allowance - (target.evals - before)):
            if "marginal" in methods:
                projector.measure_params(rest[~np.isin(rest, suspects)])
            if "marginal" in methods and fit.dim <= MAX_DENSE_DIM:
                projector.measure_pairs(_unique(suspects, rest) if wanted is None else wanted)
    projections = projector.result()

    lines = None
    if "stepwise" in methods:
        on_stage("stepwise")
        allowance = effort * _allowance(budget, *STEPWISE_ALLOWANCE)
        affordable = int(np.sqrt(allowance / EVALS_PER_LINE))
        params = None
        if affordable < fit.dim:
            count = np.clip(affordable, 1, MAX_CONDITIONAL_PARAMS)
            params = np.sort((_unique(suspects, rest) if wanted is None else wanted)[:count])
        with target.limit(min(2 * allowance, target.remaining / 2)):
            chosen = joint if coordinates == "whitened" else coordinates
            lines = stepwise(target, fit, params=params, coordinates=chosen, random_seed=rng)
    return Survey(joint, projections, lines, pilot, departure, suspects, arrow, thrifty)


def _has_hessians(arrow: Arrow | None, dim: int) -> bool:
    return arrow is not None or dim <= MAX_DENSE_DIM


def _draw_pilot(target: Target, frame: Gaussian, rng: np.random.Generator) -> Pilot:
    z = rng.standard_normal(
        (DEPARTURE_DRAWS * (target.remaining >= 4 * DEPARTURE_DRAWS), frame.dim)
    )
    return Pilot(z, *target(frame.colour(z)))


def _departure(pilot: Pilot, frame: Gaussian) -> Array:
    """Compare each parameter's gradient with the frame's; infinite without any draws."""
    z, _, gradients = pilot
    if not len(z):
        return np.full(frame.dim, np.inf)
    if frame.is_diagonal:
        expected = -z / frame.factor
    else:
        expected = -linalg.solve_triangular(frame.factor.T, z.T, check_finite=False).T
    ratio = np.abs(gradients - expected).mean(axis=0) / np.abs(expected).mean(axis=0)
    return np.nan_to_num(ratio, nan=np.inf, posinf=np.inf)


def run_affine(target: Target, fit: Fit, rng: np.random.Generator) -> AffineResult:
    """Run the affine method with the fullest structure that the budget allows."""
    budget = target.remaining
    # Particles may be too few to whiten, so the Gaussian with their moments stands in.
    source = fit if fit.logpdf else Fit.from_gaussian(fit.moments)
    allowance = min(0.5 * budget, max(3000 + 30 * fit.dim, budget / 20))
    if fit.dim <= MAX_FULL_AFFINE_DIM and FULL_AFFINE_COST * fit.dim <= allowance:
        with target.limit(allowance):
            return affine(target, source, random_seed=rng)
    with target.limit(min(allowance, max(3000, budget / 20))):
        return affine(target, source, structure="diagonal", random_seed=rng)


def _allowance(budget: float, share: float, usual: int) -> float:
    """Return a share of a small budget, the usual amount of a default one, more of a large one."""
    return min(share * budget, max(usual, usual * budget / USUAL_BUDGET))


def _unique(*groups: Array) -> Array:
    """Concatenate, keeping the first of any repeats."""
    return np.array(list(dict.fromkeys(np.concatenate(groups).tolist())), dtype=int)
