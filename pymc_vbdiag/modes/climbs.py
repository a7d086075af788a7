"""Climb from many starts in step, by L-BFGS, so that each round is one batch of evaluations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.ascent import SUFFICIENT_RISE

# The pairs of steps and changes of the gradient that each climb remembers.
REMEMBERED_STEPS = 6
# A climb has ended once it expects to rise by less than this.
FINAL_RISE = 0.005
# If its slope is still steep, it must have done so for this many steps: one stiff direction makes
# all the others look level until they have been tried.
LEVEL_STEPS = 5
# It is given up after so many steps in a row that fail to rise.
MAX_FAILED_STEPS = 12
# Where the density curves upwards, each step is this many times as long as the last.
LENGTHENING = 4.0


@dataclass(frozen=True)
class Frame:
    """Whitened coordinates for some `free` parameters, while the others are held.

    No step moves a parameter further than its entry in `reach`, and none has a part along any
    whitened unit vector that is `barred`.
    """

    free: Array
    gaussian: Gaussian
    reach: Array
    barred: Array | None = None

    @classmethod
    def of(cls, whole: Gaussian, free: Array, reach: Array) -> "Frame":
        """Take a Gaussian's conditional on the parameters that are not free."""
        if whole.is_diagonal:
            return cls(free, Gaussian(whole.mean[free], whole.sd[free]), reach[free])
        held = np.setdiff1d(np.arange(whole.dim), free)
        factor = lower_factor(whole.factor[np.r_[held, free]])[len(held) :, len(held) :]
        return cls(free, Gaussian(whole.mean[free], factor), reach[free])

    def evaluate(self, target: Target, points: Array) -> tuple[Array, Array]:
        """Return the log densities at whole points, and their whitened slopes."""
        values, gradients = target(points)
        slopes = self.gaussian.pull(gradients[:, self.free])
        if self.barred is not None:
            slopes -= np.outer(slopes @ self.barred, self.barred)
        return values, slopes

    def moved(self, points: Array, steps: Array) -> Array:
        """Return whole points after some whitened steps."""
        moved = points.copy()
        moved[:, self.free] += self.gaussian.push(steps)
        return moved

    def laplace(self, target: Target, point: Array) -> tuple[Gaussian, bool]:
        """Return the Gaussian of the free parameters that has the density's curvature at a point.

        Also return whether that is negative in every direction. If not, its size stands for it.
        """
        step, dim = target.density.precision**0.25, len(self.free)
        offsets = np.vstack([np.zeros(dim), step * np.eye(dim)])
        _, slopes = self.evaluate(target, self.moved(np.tile(point, (dim + 1, 1)), offsets))
        precision = (slopes[0] - slopes[1:]) / step
        curvatures, axes = linalg.eigh(precision + precision.T)
        root = axes / np.sqrt(np.maximum(np.abs(curvatures) / 2, step**2))
        is_peak = bool(curvatures[0] > 0)
        newton = root @ (slopes[0] @ root) if is_peak else np.zeros(dim)
        mean = point[self.free] + self.gaussian.push(newton)
        return Gaussian(mean, lower_factor(self.gaussian.push(root.T).T)), is_peak

    def conditional_sds(self, target: Target, point: Array, columns: Array) -> Array:
        """Return the frame's sds or, for some `columns`, any smaller that the curvature gives."""
        sd, params = self.gaussian.sd.copy(), self.free[columns]
        points, rows = np.tile(point, (len(params) + 1, 1)), np.arange(len(params))
        points[1 + rows, params] += (steps := target.density.precision**0.25 * sd[columns])
        gradients = target(points)[1][:, params]
        curvatures = (gradients[0] - gradients[1 + rows, rows]) / steps
        sd[columns] = np.maximum(curvatures, sd[columns] ** -2) ** -0.5
        return sd


class Ends(NamedTuple):
    """Where some climbs ended, how high, and whether they had reached a peak."""

    points: Array
    values: Array
    converged: Array


def climb(
    target: Target,
    frame: Frame,
    starts: Array,
    max_steps: int,
    has_arrived: Callable[[Array, Array], Array] | None = None,
) -> Ends:
    """Climb for at most so many evaluations each, or while the budget lasts.

    ``has_arrived(points, values)`` ends those that have entered a known mode.
    """
    climbs = _Climbs(frame, starts.copy(), *frame.evaluate(target, starts))
    converged, rows = np.zeros(len(starts), dtype=bool), np.flatnonzero(climbs.values > -np.inf)
    for _ in range(max_steps):
        converged[rows] = climbs.has_ended(rows)
        if has_arrived is not None:
            converged[rows] |= has_arrived(climbs.points[rows], climbs.values[rows])
        rows = rows[~converged[rows] & (climbs.failures[rows] < MAX_FAILED_STEPS)]
        if not 0 < len(rows) <= target.remaining:
            break
        climbs.step(target, rows)
    return Ends(climbs.points, climbs.values, converged | climbs.is_level)


class _Climbs:
    """The state of each climb, a row each. `steps` are those that will be tried next."""

    def __init__(self, frame: Frame, points: Array, values: Array, slopes: Array) -> None:
        self._frame, self.points, self.values, self._slopes = frame, points, values, slopes
        self._moves, self._falls = np.zeros((2, REMEMBERED_STEPS, *slopes.shape))
        self._steps = self._within_reach(slopes)
        self.failures = np.zeros(len(points), dtype=int)
        self._level_steps = np.zeros(len(points), dtype=int)

    @property
    def is_level(self) -> Array:
        """Whether the last step promised next to nothing, so that rounding may hide any rise."""
        return self._level_steps > 0

    def has_ended(self, rows: Array) -> Array:
        """Return whether further steps promise next to nothing."""
        squares, level = np.vecdot(self._slopes[rows], self._slopes[rows]), self._level_steps[rows]
        return (squares < 2 * FINAL_RISE) | (level >= LEVEL_STEPS)

    def step(self, target: Target, rows: Array) -> None:
        """Try one step of some climbs; go on from it if it rises, and else shorten it."""
        points = self._frame.moved(self.points[rows], self._steps[rows])
        values, slopes = self._frame.evaluate(target, points)
        promised, rise = (
            np.vecdot(self._steps[rows], self._slopes[rows]),
            values - self.values[rows],
        )
        rises = rise >= SUFFICIENT_RISE * promised
        # The vertex of the parabola through both values and the first slope.
        vertex = np.nan_to_num(promised / (2 * (promised - rise))).clip(0.1, 0.5)
        self._steps[rows[~rises]] *= vertex[~rises, None]
        self.failures[rows] = np.where(rises, 0, self.failures[rows] + 1)
        rows = rows[rises]
        self._turn(rows, slopes[rises])
        self.points[rows], self.values[rows] = points[rises], values[rises]

    def _turn(self, rows: Array, slopes: Array) -> None:
        """Remember the last steps, and choose the next by the two-loop recursion."""
        move, fall = self._steps[rows], self._slopes[rows] - slopes
        is_concave = np.vecdot(move, fall) > 0
        moves, falls = (
            np.where(is_concave[:, None], np.concatenate([new[None], old[:-1, rows]]), 0.0)
            for new, old in ((move, self._moves), (fall, self._falls))
        )
        curvatures = np.vecdot(moves, falls)
        inverses, steps, weights = np.where(curvatures > 0, 1 / curvatures, 0.0), slopes.copy(), []
        for own_move, own_fall, inverse in zip(moves, falls, inverses, strict=True):
            weights.append(inverse * np.vecdot(own_move, steps))
            steps -= weights[-1][:, None] * own_fall
        longer = LENGTHENING * np.linalg.norm(move, axis=1) / np.linalg.norm(slopes, axis=1)
        steps *= np.where(is_concave, curvatures[0] / np.vecdot(fall, fall), longer)[:, None]
        for age in reversed(range(REMEMBERED_STEPS)):
            steps += (weights[age] - inverses[age] * np.vecdot(falls[age], steps))[:, None] * moves[
                age
            ]
        self._moves[:, rows], self._falls[:, rows], self._slopes[rows] = moves, falls, slopes
        self._steps[rows] = self._within_reach(np.nan_to_num(steps))
        is_level = is_concave & (np.vecdot(self._steps[rows], slopes) < 2 * FINAL_RISE)
        self._level_steps[rows] = np.where(is_level, self._level_steps[rows] + 1, 0)

    def _within_reach(self, steps: Array) -> Array:
        excess = np.abs(self._frame.gaussian.push(steps)) / self._frame.reach
        return steps / excess.max(axis=1, keepdims=True, initial=1.0)
