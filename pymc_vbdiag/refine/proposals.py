"""Proposals for the held coordinates, drawn through their quantile functions."""

from typing import Protocol

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.profile import Profile

CELLS = 400
STUDENT_DOF = 5


class Proposal(Protocol):
    """A distribution that maps the unit cube onto itself."""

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
    """Independent coordinates, each following the profile along its axis."""

    def __init__(self, profiles: list[Profile], power: float) -> None:
        self._parts = [Histogram(profile, power) for profile in profiles]

    def transform(self, uniforms: Array) -> Array:
        """Map rows of uniforms to draws."""
        return np.column_stack([p.ppf(u) for p, u in zip(self._parts, uniforms.T, strict=True)])

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        return np.sum([p.logpdf(t) for p, t in zip(self._parts, points.T, strict=True)], axis=0)


class Student:
    """Independent Student t coordinates, coloured by a Gaussian."""

    def __init__(self, frame: Gaussian) -> None:
        self._frame = frame

    def transform(self, uniforms: Array) -> Array:
        """Map rows of uniforms to draws."""
        return self._frame.colour(stats.t.ppf(uniforms, STUDENT_DOF))

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        densities = stats.t.logpdf(self._frame.whiten(points), STUDENT_DOF)
        return densities.sum(axis=1) - self._frame.log_det


class Mixture:
    """Equally weighted proposals, each drawn from in its own stream of Sobol points."""

    def __init__(self, parts: list[Proposal], dim: int, rng: np.random.Generator) -> None:
        self._parts = parts
        self._streams = [stats.qmc.Sobol(dim, rng=rng) for _ in parts]

    def draw(self, count: int) -> Array:
        """Return the next `count` points, a power of two that the parts can share equally."""
        pairs = zip(self._parts, self._streams, strict=True)
        each = count // len(self._parts)
        return np.vstack([part.transform(stream.random(each)) for part, stream in pairs])

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        densities = [part.logpdf(points) for part in self._parts]
        return special.logsumexp(densities, axis=0) - np.log(len(self._parts))
