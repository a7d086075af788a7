"""Proposals for the held coordinates, drawn through their quantile functions."""

from typing import Protocol

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.profile import Profile
from pymc_vbdiag.refine.ridges import Ridge
from pymc_vbdiag.refine.skeleton import Skeleton

CELLS = 400
STUDENT_DOF = 5
# A variance is made in the tails, so they are drawn more often than their mass asks.
TEMPERING = 0.6


class Proposal(Protocol):
    """A distribution over ``k`` coordinates, as a map from the unit cube in ``k + 1``."""

    def transform(self, uniforms: Array) -> Array:
        """Map rows of uniforms to draws."""

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""


class Histogram:
    """A profile raised to a `power` below one, which fattens its tails, as a step density."""

    def __init__(self, profile: Profile, power: float) -> None:
        knots = np.arange(len(profile.nodes))
        self._edges = np.interp(np.linspace(0, knots[-1], CELLS + 1), knots, profile.nodes)
        widths = np.diff(self._edges)
        heights = power * profile.logpdf(self._edges[:-1] + widths / 2)
        self._heights = heights - special.logsumexp(heights, b=widths)
        self._levels = np.r_[0.0, np.cumsum(np.exp(self._heights) * widths)]

    def ppf(self, levels: Array) -> Array:
        """Return quantiles."""
        return np.interp(levels, self._levels, self._edges)

    def logpdf(self, t: Array) -> Array:
        """Return the log density."""
        cells = np.searchsorted(self._edges, t, side="right")
        return np.r_[-np.inf, self._heights, -np.inf][cells]


class Product:
    """Independent positions along the skeleton's axes, each following its profile."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        self._parts = [Histogram(profile, TEMPERING) for profile in skeleton.profiles]

    def transform(self, uniforms: Array) -> Array:
        """Map rows of uniforms to draws."""
        positions = [part.ppf(uniforms[:, j]) for j, part in enumerate(self._parts)]
        return self._skeleton.held_values(np.column_stack(positions))

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        positions = self._skeleton.positions(points).T
        densities = [part.logpdf(t) for part, t in zip(self._parts, positions, strict=True)]
        return np.sum(densities, axis=0) - np.linalg.slogdet(self._skeleton.axes)[1]


class Student:
    """Student t positions along the skeleton's axes, which reach beyond the profiles."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        means, variances = np.transpose([(p.mean, p.variance) for p in skeleton.profiles])
        self._law = stats.t(STUDENT_DOF, means, np.sqrt(variances))

    def transform(self, uniforms: Array) -> Array:
        """Map rows of uniforms to draws."""
        return self._skeleton.held_values(self._law.ppf(uniforms[:, :-1]))

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        densities = self._law.logpdf(self._skeleton.positions(points))
        return densities.sum(axis=1) - np.linalg.slogdet(self._skeleton.axes)[1]


class Ridges:
    """Pick a ridge, a place along it by its profile, and Student t offsets across it."""

    def __init__(self, ridges: list[Ridge]) -> None:
        self._ridges = ridges
        self._along = [Histogram(ridge.profile, TEMPERING) for ridge in ridges]

    def transform(self, uniforms: Array) -> Array:
        """Map rows of uniforms to draws."""
        choices = (uniforms[:, 1] * len(self._ridges)).astype(int)
        points = np.empty((len(uniforms), uniforms.shape[1] - 1))
        for choice, (ridge, along) in enumerate(zip(self._ridges, self._along, strict=True)):
            rows = uniforms[choices == choice]
            centres, widths = ridge.section(t := along.ppf(rows[:, 0]))
            offsets = centres + widths * special.stdtrit(STUDENT_DOF, rows[:, 2:])
            points[choices == choice] = ridge.origin + np.column_stack([t, offsets]) @ ridge.axes
        return points

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        densities = []
        for ridge, along in zip(self._ridges, self._along, strict=True):
            local = np.linalg.solve(ridge.axes.T, (points - ridge.origin).T).T
            across = stats.t.logpdf(local[:, 1:], STUDENT_DOF, *ridge.section(local[:, 0]))
            log_det = np.linalg.slogdet(ridge.axes)[1]
            densities.append(along.logpdf(local[:, 0]) + across.sum(axis=1) - log_det)
        return special.logsumexp(densities, axis=0) - np.log(len(self._ridges))


class Mixture:
    """Equally weighted proposals, each drawn from in its own stream of Sobol points."""

    def __init__(self, parts: list[Proposal], dim: int, rng: np.random.Generator) -> None:
        self._parts = parts
        self._streams = [stats.qmc.Sobol(dim + 1, rng=rng) for _ in parts]

    def draw(self, count: int) -> Array:
        """Return the next `count` points, a power of two that the parts can share equally."""
        pairs = zip(self._parts, self._streams, strict=True)
        each = count // len(self._parts)
        return np.vstack([part.transform(stream.random(each)) for part, stream in pairs])

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        densities = [part.logpdf(points) for part in self._parts]
        return special.logsumexp(densities, axis=0) - np.log(len(self._parts))
