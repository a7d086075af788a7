"""Build a hierarchy: find its hyperparameters' centre, and trace their marginal along each axis."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.laplace.collapsed import CollapsedSolver
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.sparse.elimination import TooDense
from pymc_vbdiag.laplace.sparse.structure import Structure
from pymc_vbdiag.maps.choice import (
    SKEWED_MISFIT,
    Choice,
    choose_hyperparameters,
    measure,
    mend_skew,
)
from pymc_vbdiag.maps.hierarchy import Hierarchy
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.maps.mode import LOOSE_CORRELATION, LOOSE_SCALE, choose_axes, find_mode
from pymc_vbdiag.maps.ridge import LogDensity, Ridge
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.numerics.profile import PROBES, Profile, trace_profile

# Building one hierarchy may take the evaluations of so many Hessians, within these limits. Its
# ridges take hundreds, and without them nothing shows a tail that chains miss.
BUDGET_IN_HESSIANS = 800
EVAL_LIMITS = (40_000, 200_000)
# Hyperparameters more correlated than this are traced along their whitened axes.
STRONG_CORRELATION = 0.5
# With a larger misfit, the conditionals are no guide.
USELESS_MISFIT = 2.0
MAX_SWEEPS = 3
MAX_RIDGE_SCALES = 3
# The cost of seeking the mode grows as the square of the number of hyperparameters.
MAX_SEARCHED_MODE = 10
# A hyperparameter's bulk ends where its log density has fallen by this much.
BULK_DROP = 4.5
# A scale gives way to another if, at the end of that bulk, it can win back this much of the fall.
MIN_RIDGE_GAIN = 1.0
# In a funnel, another parameter's sd changes by this factor over that bulk.
FUNNEL_GROWTH = 2.0


def build_hierarchy(
    problem: Problem,
    survey: Survey,
    rng: np.random.Generator,
    required: Array | None = None,
    remote: dict[int, Array] | None = None,
) -> Hierarchy | None:
    """Choose and trace the hyperparameters; None if the rest has no useful mode given them.

    Parameters
    ----------
    required : array, optional
        Parameters to include.
    remote : dict, optional
        For some parameters, values at which a probe found mass, in sds of the affine Gaussian.
    """
    target, required = problem.target, no_indices() if required is None else required
    if not survey.centre.has_hessians:
        return None
    structure = survey.centre.structure or Structure.dense(problem.dim)
    most = min(np.clip(BUDGET_IN_HESSIANS * structure.cost, *EVAL_LIMITS), target.remaining / 2)
    with suppress(BudgetExhausted, TooDense), target.limit(most):
        if _is_useful(problem, choice := choose_hyperparameters(problem, survey, required, rng)):
            far = dict.fromkeys(required.tolist(), np.empty(0)) | (remote or {})
            return _traced(_place(problem, survey, choice, rng), survey, far, rng)
    return None


def _is_useful(problem: Problem, choice: Choice) -> bool:
    """Return whether conditionals fit well, or else have a funnel or many groups to deal with."""
    partition = choice.solver.partition
    has_use = len(problem.hints.governing) or partition.structure.cost < partition.dim / 3
    return bool(np.isfinite(choice.misfit) and (choice.misfit < USELESS_MISFIT or has_use))


class _Placed(NamedTuple):
    """A solver with its misfit at a point `through` which some `axes` go.

    `longest` is how far each hyperparameter may move in one step. If the point `is_mode` of their
    marginal, one sweep of the axes will do.
    """

    solver: ConditionalSolver
    misfit: float
    through: Array
    axes: Array
    longest: Array
    is_mode: bool


def _place(problem: Problem, survey: Survey, choice: Choice, rng: np.random.Generator) -> _Placed:
    """Start at the affine Gaussian's centre or, if that is rough, at the marginal's mode."""
    partition = choice.solver.partition
    # A scale's logarithm moves by at most one in a step.
    longest = np.where(np.isin(partition.hyper, problem.hints.scales), 1 / partition.scale, np.inf)
    through = np.zeros(len(longest))
    axes = choose_axes(partition.correlation, longest, STRONG_CORRELATION)
    is_rough = partition.gaussian.is_diagonal or not survey.affine.converged
    if must_search := is_rough and 0 < len(through) <= MAX_SEARCHED_MODE:
        through, axes = find_mode(choice.solver.log_marginal, through, axes, longest)
        choice = measure(choice.solver, through, rng)
    solver, misfit = mend_skew(choice, through, rng)
    if isinstance(solver, CollapsedSolver):
        # A rule that suits the start may be too coarse where the search leads.
        for _ in range(MAX_SWEEPS):
            order = solver.quadrature.order
            if must_search:
                through, axes = find_mode(solver.log_marginal, through, axes, longest)
            solver.sharpen(through, rng)
            if not must_search or solver.quadrature.order <= order:
                break
    return _Placed(solver, misfit, through, axes, longest, must_search)


def _traced(
    placed: _Placed, survey: Survey, far: dict[int, Array], rng: np.random.Generator
) -> Hierarchy | None:
    solver, misfit, through, axes, longest, is_mode = placed
    partition, is_large = solver.partition, survey.centre.is_large
    probes = list(map(far.get, partition.hyper.tolist()))
    centre, profiles = _trace(solver, through, axes, probes, 1 if is_mode else MAX_SWEEPS)
    if not all(profile.usable for profile in profiles):
        return None

    def log_marginal(positions: Array) -> Array:
        return solver.log_marginal(centre + positions @ axes)

    scales = np.flatnonzero(np.isfinite(longest))
    loose = _loose_scales(axes * partition.scale, scales)
    ridged = _ridged_scales(log_marginal, profiles, scales, loose)
    profiles, marginals = _with_ridges(log_marginal, profiles, ridged)
    if (centre != through).any():
        misfit = measure(solver, centre, rng).misfit
    if misfit > SKEWED_MISFIT:
        # Conditionals that are poor at the centre may be far worse to either side.
        ends = [one.mean + side * one.variance**0.5 for one in profiles for side in (-1, 1)]
        places = centre + np.reshape(ends, (-1, 1)) * np.repeat(axes, 2, axis=0)
        misfit = np.median([misfit, *(measure(solver, place, rng).misfit for place in places)])
    pairs = zip(axes, profiles, strict=True)
    is_funnel = np.array(
        [_is_funnel(solver, centre, *pair, is_large) for pair in pairs], dtype=bool
    )
    found = solver.at(centre)
    if not np.isfinite(found.log_marginal[0]):
        return None
    hessians = solver.hessians(partition.origin(centre[None]), found.states) if is_large else None
    funnels = partition.hyper[is_funnel]
    return Hierarchy(solver, centre, axes, profiles, marginals, found, hessians, misfit, funnels)


def _trace(
    solver: ConditionalSolver, through: Array, axes: Array, far: list[Array | None], sweeps: int
) -> tuple[Array, list[Profile]]:
    """Trace each axis, moving the centre to any median that is far from it; return both.

    An axis with an entry in `far` is probed at those values, and far beyond its apparent tails.
    """
    for sweeps_left in range(sweeps)[::-1]:
        profiles, start = [], through
        for row, (axis, values) in enumerate(zip(axes, far, strict=True)):
            line = solver.along(axis, through)
            probes = [] if values is None else [*PROBES, *((values - through[row]) / axis[row])]
            profiles.append(profile := trace_profile(line, probes=probes))
            if not profile.usable:
                return through, profiles
            median = np.interp(0.5, np.cumsum(profile.mass) - profile.mass / 2, profile.grid)
            is_far = len(axes) > 1 and sweeps_left and abs(median) > 0.7 * profile.variance**0.5
            if is_far and np.isfinite(line(np.array([median]))[0]):
                through = through + median * axis
        if (through == start).all():
            break
    return through, profiles


def _loose_scales(axes: Array, scales: Array) -> Array:
    """Return those of the `scales` that are loosely known, or that trade off against another.

    Such a pair can be narrow at the mode, and yet have a ridge that leads to zero.
    """
    cov = (axes.T @ axes)[np.ix_(scales, scales)]
    trades_off = (np.abs(correlation(cov)) - np.eye(len(scales)) > LOOSE_CORRELATION).any(axis=1)
    return scales[trades_off | (np.diag(cov) > LOOSE_SCALE**2)]


def _ridged_scales(
    log_marginal: LogDensity, straight: list[Profile], scales: Array, loose: Array
) -> Array:
    """Return the `loose` scales if they are few, and any pair that trades off only further out.

    Beside a small scale of effects the noise is known closely. Where that scale is large, the
    effects can take the noise's place, and the noise has a ridge that leads to zero.
    """
    ridged = set(loose.tolist()) if len(loose) <= MAX_RIDGE_SCALES else set()
    tight = np.setdiff1d(scales, loose)
    for row in loose if len(tight) else []:
        heights = straight[row].logpdf(grid := straight[row].grid)
        end = grid[heights > heights.max() - BULK_DROP][-1]
        gains = Ridge(log_marginal, len(straight), row, tight).gains(end)
        if len(followers := tight[gains > MIN_RIDGE_GAIN]):
            ridged |= {row, *followers}
    return np.array(sorted(ridged) if len(ridged) > 1 else [], dtype=int)


def _with_ridges(
    log_marginal: LogDensity, straight: list[Profile], ridged: Array
) -> tuple[list[Profile], list[Marginal]]:
    """Trace each of some scales again as the others follow it; return profiles and marginals.

    A triangular marginal follows only its first axis far out, so each ridge gets one of its own.
    """
    profiles, marginals = list(straight), []
    for row in ridged:
        ridge = Ridge(log_marginal, len(straight), row, ridged[ridged != row])
        # A line that was probed for remote mass may reach further.
        if (found := trace_profile(ridge)).usable and found.variance > straight[row].variance:
            profiles[row] = found
            marginal = Marginal.of([*straight[:row], found, *straight[row + 1 :]], first=row)
            marginals.append(marginal.refitted(ridge.positions, ridge.values))
    return profiles, marginals or [Marginal.of(straight)]


def _is_funnel(
    solver: ConditionalSolver, through: Array, axis: Array, profile: Profile, is_large: bool
) -> bool:
    partition, bulk = solver.partition, profile.nodes[profile.values > -BULK_DROP][[0, -1]]
    # A large model is spared the factorisations where the scale itself hardly changes.
    if is_large and np.ptp(bulk) * np.abs(axis * partition.scale).max() < np.log(FUNNEL_GROWTH):
        return False
    low, high = (partition.variances(solver.at(through + t * axis).roots) for t in bulk)
    return bool((np.maximum(low, high) > FUNNEL_GROWTH**2 * np.minimum(low, high)).any())
