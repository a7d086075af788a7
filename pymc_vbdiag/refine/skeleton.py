"""Find the few coordinates given which the posterior is near normal, and walk along them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.laplace import Conditional, Planes, Walk
from pymc_vbdiag.core.profile import Profile, trace_profile
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.refine.smoothed import SmoothedPlanes

MAX_HINTED = 8
MAX_SEARCHED = 4
CANDIDATES = 4
TRIAL_DRAWS = 48
# The spread of the conditional log weights below which holding more would gain little, and the
# factor by which holding one more coordinate must reduce it.
GOOD_SPREAD = 0.15
MIN_IMPROVEMENT = 0.6
# Held coordinates more correlated than this are walked along their whitened axes.
STRONG_CORRELATION = 0.5
# Beyond this spread the mode is a poor guide, and importance sampling is no match for chains.
MAX_SPREAD = 1.3
MAX_SWEEPS = 3
# A diagonal frame may be unconverged and hides the scales' correlation, so centring takes longer.
MAX_DIAGONAL_SWEEPS = 8
BULK_DROP = 4.5
FUNNEL_GROWTH = 2.0


class Trial(NamedTuple):
    """How normal the posterior is on the central plane, for one choice of held coordinates."""

    planes: Planes
    centre: Conditional | None
    spread: float


@dataclass(frozen=True)
class Skeleton:
    """Laplace approximations along each axis of the held coordinates, through one centre.

    Positions ``t`` stand for the held values ``through + t @ axes``.
    """

    planes: Planes
    through: Array
    axes: Array
    centre: Conditional
    walks: list[Walk]
    profiles: list[Profile]
    spread: float

    @property
    def closed(self) -> bool:
        """Whether every axis was followed to the end of both tails."""
        return all(profile.closed for profile in self.profiles)

    def funnels(self) -> Array:
        """Return the held coordinates along whose bulk another's spread changes severalfold."""
        found = []
        for index, walk, profile in zip(self.planes.held, self.walks, self.profiles, strict=True):
            bulk = profile.nodes[profile.values > -BULK_DROP]
            variances = [self.planes.variances(walk.found[t].root) for t in bulk]
            growth = np.max(variances, axis=0) / np.min(variances, axis=0)
            if (growth > FUNNEL_GROWTH**2).any():
                found.append(index)
        return np.array(found, dtype=int)

    def held_values(self, positions: Array) -> Array:
        """Map positions along the axes to the planes' held values."""
        return self.through + positions @ self.axes

    def positions(self, held: Array) -> Array:
        """Undo `held_values`."""
        return (held - self.through) @ self._inverse_axes

    @cached_property
    def _inverse_axes(self) -> Array:
        return np.linalg.inv(self.axes)


def build_skeleton(
    target: Target, survey: Survey, hints: Hints, rng: np.random.Generator
) -> Skeleton | None:
    """Choose coordinates and trace their axes; None if the rest has no mode given them."""
    planes, centre, spread = _choose(target, survey, hints, rng)
    if centre is None:
        return None
    count = len(planes.held)
    through, axes = np.zeros(count), np.eye(count)
    if spread > MAX_SPREAD:
        smoothed = SmoothedPlanes(planes, rng)
        if (found := smoothed.laplace(through, centre.mode, centre.root)) and found.converged:
            planes, centre = smoothed, found
    if np.abs(planes.correlation - axes).max(initial=0) > STRONG_CORRELATION:
        axes = np.linalg.cholesky(planes.correlation + 1e-12 * axes).T
    sweeps = MAX_DIAGONAL_SWEEPS if planes.frame.is_diagonal else MAX_SWEEPS
    for sweep in range(sweeps):
        walks, profiles, moved = [], [], False
        for axis in axes:
            walks.append(walk := Walk(planes, axis.copy(), through, centre))
            profiles.append(profile := trace_profile(walk))
            if not profile.usable:
                return None
            off_centre = abs(median := _median(profile)) > 0.7 * profile.variance**0.5
            if off_centre and count > 1 and sweep < sweeps - 1:
                if np.isfinite(walk(np.array([median]))[0]):
                    through, centre, moved = through + median * axis, walk.found[median], True
        if not moved:
            break
    if sweep and not isinstance(planes, SmoothedPlanes):
        spread = _spread(planes, through, centre, rng)
    return Skeleton(planes, through, axes, centre, walks, profiles, spread)


def _median(profile: Profile) -> float:
    return float(np.interp(0.5, np.cumsum(profile.mass) - profile.mass / 2, profile.grid))


def _choose(target: Target, survey: Survey, hints: Hints, rng: np.random.Generator) -> Trial:
    """Hold the model's scales, then any suspect that makes the rest much more normal."""

    def attempt(held: Array) -> Trial:
        planes = Planes(target, survey.affine.frame, held, survey.arrow, sheared=False)
        centre = planes.laplace(np.zeros(len(held)))
        if centre is None or not centre.converged:
            return Trial(planes, None, np.inf)
        return Trial(planes, centre, _spread(planes, np.zeros(len(held)), centre, rng))

    best = attempt(hints.ranked(survey.departure)[:MAX_HINTED])
    budget = target.remaining
    while best.spread > GOOD_SPREAD and len(best.planes.held) < MAX_SEARCHED:
        held = best.planes.held
        candidates = [index for index in np.argsort(-survey.departure) if index not in held]
        cost = CANDIDATES * (3 * best.planes.arrow.cost + TRIAL_DRAWS)
        if not candidates or target.remaining - cost < 0.75 * budget:
            break
        trials = [attempt(np.r_[held, index]) for index in candidates[:CANDIDATES]]
        winner = min(trials, key=lambda trial: trial.spread)
        # With few coordinates left, holding them all is cheaper than judging each.
        if winner.spread >= MIN_IMPROVEMENT * best.spread and survey.departure.size > MAX_SEARCHED:
            break
        best = winner
    return best


def _spread(planes: Planes, held: Array, centre: Conditional, rng: np.random.Generator) -> float:
    """Return the standard deviation of the log weights of a conditional Gaussian."""
    if not planes.dim:
        return 0.0
    z = rng.standard_normal((TRIAL_DRAWS, planes.dim))
    values, _ = planes.evaluate(held, centre.mode + centre.root.push(z))
    log_weights = values + (z**2).sum(axis=1) / 2
    if not np.isfinite(log_weights).any():
        return np.inf
    # A few impossible draws only cost their own share.
    return float(np.std(np.maximum(log_weights, special.logsumexp(log_weights) - 20)))
