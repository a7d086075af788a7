"""Choose the hyperparameters, and trace their Laplace marginal along each axis."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.numerics.conditional import Conditional, ConditionalSolver
from pymc_vbdiag.numerics.partition import Partition
from pymc_vbdiag.numerics.profile import Profile, trace_profile
from pymc_vbdiag.refine.witnesses.tails import PROBES

MAX_HINTED = 8
MAX_HELD = 24
MAX_SEARCHED = 4
TRIAL_DRAWS = 48
# The spread of the conditional log weights below which holding more would gain little, and the
# factor by which holding one more coordinate must reduce it.
GOOD_SPREAD = 0.15
MIN_IMPROVEMENT = 0.6
# Hyperparameters more correlated than this are traced along their whitened axes.
STRONG_CORRELATION = 0.5
MAX_SWEEPS = 3
# A diagonal frame may be unconverged and hides the scales' correlation, so centring takes longer.
MAX_DIAGONAL_SWEEPS = 8
# In a funnel, another parameter's sd changes by this factor over the bulk of a hyperparameter.
BULK_DROP = 4.5
FUNNEL_GROWTH = 2.0


@dataclass(frozen=True)
class Exploration:
    """The hyperparameters' log marginal along each of their axes, through one centre.

    Positions ``t`` stand for the held values ``through + t @ axes``.

    Attributes
    ----------
    spread : float
        The sd of the log weights of the conditional Gaussian at the centre.
    """

    solver: ConditionalSolver
    through: Array
    axes: Array
    profiles: list[Profile]
    spread: float

    @property
    def held(self) -> Array:
        """The hyperparameters' indices."""
        return self.solver.partition.held

    @cached_property
    def centre(self) -> Conditional:
        """The conditional Gaussian at ``t = 0``."""
        (found,) = self.solver.explore(self.through[None])
        assert found is not None
        return found

    def held_values(self, positions: Array) -> Array:
        """Map positions along the axes to held values."""
        return self.through + positions @ self.axes

    def known_along(self, axis: int) -> dict[float, Conditional]:
        """Return the conditional Gaussians that are remembered on an axis, by position."""
        return self.solver.known_along(self.axes[axis], self.through)

    def funnels(self) -> Array:
        """Return the hyperparameters over whose bulk another's spread changes severalfold."""
        growths = []
        for axis in range(len(self.axes)):
            known = self.known_along(axis).values()
            peak = max(found.log_marginal for found in known)
            bulk = [found.root for found in known if found.log_marginal > peak - BULK_DROP]
            variances = list(map(self.solver.partition.variances, bulk))
            growths.append((np.max(variances, 0) > FUNNEL_GROWTH**2 * np.min(variances, 0)).any())
        return self.held[np.array(growths, dtype=bool)]


class _Choice(NamedTuple):
    solver: ConditionalSolver
    spread: float


def explore(
    problem: Problem,
    survey: Survey,
    required: Array,
    remote: Collection[int],
    rng: np.random.Generator,
) -> Exploration | None:
    """Choose and trace the hyperparameters; None if the rest has no mode given them.

    The `required` ones are held whatever else is. They, and any that are known to have `remote`
    mass, are probed far beyond their apparent tails.
    """
    solver, spread = _choose(problem, survey, required, rng)
    if not np.isfinite(spread):
        return None
    partition = solver.partition
    through, axes = np.zeros(len(partition.held)), np.eye(len(partition.held))
    if np.abs(partition.correlation - axes).max(initial=0) > STRONG_CORRELATION:
        axes = np.linalg.cholesky(partition.correlation + 1e-12 * axes).T
    for sweeps_left in range(MAX_DIAGONAL_SWEEPS if partition.frame.is_diagonal else MAX_SWEEPS)[
        ::-1
    ]:
        profiles, start = [], through
        for index, axis in zip(partition.held, axes, strict=True):
            line = solver.along(axis, through)
            profiles.append(
                profile := trace_profile(
                    line, probes=PROBES * (index in required or index in remote)
                )
            )
            if not profile.usable:
                return None
            median = np.interp(0.5, np.cumsum(profile.mass) - profile.mass / 2, profile.grid)
            if len(axes) > 1 and sweeps_left and abs(median) > 0.7 * profile.variance**0.5:
                through = through + median * axis * np.isfinite(line(np.array([median]))[0])
        if (through == start).all():
            break
    return Exploration(
        solver, through, axes, profiles, _spread(solver, through, rng) if through.any() else spread
    )


def _choose(problem: Problem, survey: Survey, required: Array, rng: np.random.Generator) -> _Choice:
    """Hold the model's scales, then any suspect that makes the rest much more normal."""

    def attempt(held: Array) -> _Choice:
        partition = Partition(survey.affine.frame, held, survey.arrow, sheared=False)
        solver = ConditionalSolver(problem.target, partition)
        return _Choice(solver, _spread(solver, np.zeros(len(held)), rng))

    hinted = problem.hints.ranked(survey.departure)[:MAX_HINTED]
    best = attempt(np.r_[hinted, required[~np.isin(required, hinted)]][:MAX_HELD])
    budget = problem.target.remaining
    while best.spread > GOOD_SPREAD and len(held := best.solver.partition.held) < MAX_SEARCHED:
        candidates = np.argsort(-survey.departure)
        candidates = candidates[~np.isin(candidates, held)][:MAX_SEARCHED]
        cost = len(candidates) * (3 * best.solver.partition.arrow.cost + TRIAL_DRAWS)
        if not cost or problem.target.remaining - cost < 0.75 * budget:
            break
        winner = min((attempt(np.r_[held, i]) for i in candidates), key=lambda one: one.spread)
        # With few coordinates left, holding them all is cheaper than judging each.
        if winner.spread >= MIN_IMPROVEMENT * best.spread and survey.departure.size > MAX_SEARCHED:
            break
        best = winner
    return best


def _spread(solver: ConditionalSolver, held: Array, rng: np.random.Generator) -> float:
    """Return the sd of the log weights of a conditional Gaussian; infinite if there is none."""
    (found,), partition = solver.explore(held[None]), solver.partition
    if found is None or np.isnan(found.log_marginal):
        return np.inf
    if not partition.dim:
        return 0.0
    z = rng.standard_normal((TRIAL_DRAWS, partition.dim))
    values, _ = solver.evaluate(partition.origin(held), found.mode + found.root.push(z))
    log_weights = values + (z**2).sum(axis=1) / 2
    if not np.isfinite(log_weights).any():
        return np.inf
    # A few impossible draws only cost their own share.
    return float(np.std(np.maximum(log_weights, special.logsumexp(log_weights) - 20)))
