"""Trace the hyperparameters' Laplace marginal along each of their axes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.numerics.collapsed import CollapsedSolver
from pymc_vbdiag.numerics.conditional import Conditionals, ConditionalSolver
from pymc_vbdiag.numerics.profile import Profile, trace_profile
from pymc_vbdiag.numerics.sparse.hessian import Hessians
from pymc_vbdiag.refine.hyperparameters.choice import (
    QUADRATURE_SPREAD,
    choose_held,
    measure,
    mend_skew,
)
from pymc_vbdiag.refine.hyperparameters.mode import choose_axes, find_mode
from pymc_vbdiag.refine.witnesses.tails import PROBES

# Hyperparameters more correlated than this are traced along their whitened axes.
STRONG_CORRELATION = 0.5
USELESS_SPREAD = 2.0
MAX_SWEEPS = 3
SIDE = 1.2
# The cost of seeking the mode grows as the square of the number of hyperparameters.
MAX_SEARCHED_MODE = 10
# The quadrature's error may have this sd among points around the centre.
QUADRATURE_ERROR = 0.05
# In a funnel, another parameter's sd changes by this factor over the bulk of a hyperparameter.
BULK_DROP = 4.5
FUNNEL_GROWTH = 2.0


@dataclass(frozen=True)
class Exploration:
    """The hyperparameters' log marginal along each of their axes, through one centre.

    Positions ``t`` stand for the held values ``through + t @ axes``.

    Attributes
    ----------
    centre, hessians
        The conditional Gaussian at ``t = 0``, and its precision.
    spread : float
        The sd of the log weights of a typical conditional.
    funnels : array
        The hyperparameters over whose bulk another parameter's spread changes severalfold.
    """

    solver: ConditionalSolver
    through: Array
    axes: Array
    profiles: list[Profile]
    centre: Conditionals
    hessians: Hessians | None
    spread: float
    funnels: Array

    @property
    def held(self) -> Array:
        """The hyperparameters' indices."""
        return self.solver.partition.hyper

    @property
    def conditional_gaussian(self) -> Gaussian:
        """The centre, with each parameter's sd given all others; for a large model only."""
        assert self.hessians is not None
        partition = self.solver.partition
        sd = partition.lift(np.abs(self.hessians.curvatures(self.centre.roots.hubs)) ** -0.5)
        sd[self.held] = 0.1 * partition.scale * np.linalg.norm(self.axes, axis=0)
        return Gaussian(partition.origin(self.through) + partition.lift(self.centre.modes[0]), sd)

    def held_values(self, positions: Array) -> Array:
        """Map positions along the axes to held values."""
        return self.through + positions @ self.axes


def explore(
    problem: Problem,
    survey: Survey,
    required: Array,
    remote: Mapping[int, Array],
    rng: np.random.Generator,
) -> Exploration | None:
    """Choose and trace the hyperparameters; None if the rest has no mode given them.

    The `required` ones are held whatever else is. They, and any that are known to have `remote`
    mass, are probed far beyond their apparent tails; the latter also at the values given.
    """
    choice = choose_held(problem, survey, required, rng)
    if not np.isfinite(choice.spread):
        return None
    partition, held = choice.solver.partition, choice.solver.partition.hyper
    # Without a funnel to straighten or many groups to integrate, such conditionals serve no rung.
    has_use = len(problem.hints.governing) or partition.structure.cost < partition.dim / 3
    if choice.spread > USELESS_SPREAD and not has_use:
        return None
    # A scale's logarithm moves by at most one in a step.
    longest = np.where(np.isin(held, problem.hints.scales), 1 / partition.scale, np.inf)
    through = np.zeros(len(held))
    axes = choose_axes(partition.correlation, longest, STRONG_CORRELATION)
    is_rough = partition.gaussian.is_diagonal or not survey.affine.converged
    must_search = is_rough and 0 < len(held) <= MAX_SEARCHED_MODE
    if must_search:
        through, axes = find_mode(choice.solver.log_marginal, through, axes, longest)
        choice = measure(choice.solver, through, rng)
    solver, spread = mend_skew(choice, through, rng)
    if isinstance(solver, CollapsedSolver):
        if must_search:
            through, axes = find_mode(solver.log_marginal, through, axes, longest)
        solver.refine(
            through + np.outer([0, -1.5, 1.5][: 1 + 2 * bool(len(held))], axes.sum(axis=0)),
            QUADRATURE_ERROR,
            rng,
        )

    measured = through
    for sweeps_left in range(1 if must_search else MAX_SWEEPS)[::-1]:
        profiles, funnels, start = [], [], through
        for row, (index, axis) in enumerate(zip(held, axes, strict=True)):
            line, probes = (
                solver.along(axis, through),
                list(PROBES) * (index in required or index in remote),
            )
            if index in remote:
                offsets = remote[index] - partition.origin(through)[index]
                probes += (offsets / (axis * partition.scale)[row]).tolist()
            profiles.append(profile := trace_profile(line, probes=probes))
            if not profile.usable:
                return None
            funnels.append(_is_funnel(solver, through, axis, profile, survey.is_large))
            median = np.interp(0.5, np.cumsum(profile.mass) - profile.mass / 2, profile.grid)
            if len(axes) > 1 and sweeps_left and abs(median) > 0.7 * profile.variance**0.5:
                through = through + median * axis * np.isfinite(line(np.array([median]))[0])
        if (through == start).all():
            break
    if (through != measured).any():
        spread = measure(solver, through, rng).spread
    if spread > QUADRATURE_SPREAD:
        # Conditionals that are rough at the centre may be far worse to either side.
        ends = [p.mean + side * p.variance**0.5 for p in profiles for side in (-SIDE, SIDE)]
        places = through + np.reshape(ends, (-1, 1)) * np.repeat(axes, 2, axis=0)
        spread = np.median([spread, *(measure(solver, place, rng).spread for place in places)])
    centre, hessians = solver.at(through), None
    if not np.isfinite(centre.log_marginal[0]):
        return None
    if survey.is_large:
        hessians = solver.hessians(partition.origin(through[None]), centre.states)
    return Exploration(
        solver,
        through,
        axes,
        profiles,
        centre,
        hessians,
        spread,
        held[np.array(funnels, dtype=bool)],
    )


def _is_funnel(
    solver: ConditionalSolver, through: Array, axis: Array, profile: Profile, is_large: bool
) -> bool:
    partition, bulk = solver.partition, profile.nodes[profile.values > -BULK_DROP][[0, -1]]
    # A large model is spared the factorisations where the scale itself hardly changes.
    if is_large and np.ptp(bulk) * np.abs(axis * partition.scale).max() < np.log(FUNNEL_GROWTH):
        return False
    low, high = (partition.variances(solver.at(through + t * axis).roots) for t in bulk)
    return bool((np.maximum(low, high) > FUNNEL_GROWTH**2 * np.minimum(low, high)).any())
