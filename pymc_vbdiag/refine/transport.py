"""Coordinates in which a hierarchical posterior is close to a standard normal.

Along each axis of the skeleton the conditional Gaussian differs from the central one by an affine
map. Splines through those maps, applied one after another, straighten every funnel at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.laplace import Conditional, Walk
from pymc_vbdiag.core.profile import Profile
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.refine.proposals import Histogram
from pymc_vbdiag.refine.skeleton import Skeleton

NORMAL_KNOTS = np.arange(-3.0, 4.0)
MAP_KNOTS = np.linspace(-3.6, 3.6, 7)
MAX_MAP_KNOTS = 30
# Splines follow a scale well while its logarithm moves less than this between knots.
MAX_LOG_STEP = 0.6
TEMPERING = 0.85


class Visit(NamedTuple):
    """The density and gradient in new coordinates, with the point and gradient in the old ones."""

    value: float
    slope: Array
    point: Array
    gradient: Array


class Whitening:
    """The target in the coordinates that whiten a Gaussian."""

    def __init__(self, target: Target, frame: Gaussian) -> None:
        self._target, self._frame, self.dim = target, frame, frame.dim
        self.opens_necks = False

    def __call__(self, z: Array) -> Visit:
        """Evaluate the target."""
        value, gradient = self._target.at(point := self._frame.colour(z))
        return Visit(value, self._frame.pull(gradient), point, gradient)


class Straightening:
    """The target in straightened coordinates: one per axis of the skeleton, then the rest."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton, self._planes = skeleton, skeleton.planes
        self.dim, self.opens_necks = skeleton.planes.frame.dim, bool(skeleton.walks)
        pairs = zip(skeleton.walks, skeleton.profiles, strict=True)
        self._axes = [_Axis(walk, profile, skeleton.centre) for walk, profile in pairs]
        # A later map distorts the earlier ones, so the deepest neck comes last.
        self._order = np.argsort([axis.depth for axis in self._axes])

    def __call__(self, coordinates: Array) -> Visit:
        """Evaluate the target, with the Jacobian."""
        skeleton, planes, count = self._skeleton, self._planes, len(self._axes)
        stretches = np.reshape(
            [axis.stretch(u) for axis, u in zip(self._axes, coordinates, strict=False)], (count, 3)
        )
        positions, rates, bends = stretches.T
        z, log_det, tape = coordinates[count:], np.log(rates).sum(), []
        for j in self._order:
            tape.append(step := self._axes[j].forward(positions[j], z))
            z, log_det = step.output, log_det + step.log_det
        root = skeleton.centre.root
        point = planes.origin(skeleton.held_values(positions))
        point = point + planes.lift(skeleton.centre.mode + root.push(z))
        value, gradient = planes.target.at(point)

        along, within = (
            skeleton.axes @ planes.across(gradient),
            root.pull(planes.restrict(gradient)),
        )
        for j, step in zip(self._order[::-1], tape[::-1], strict=True):
            along[j] += within @ step.output_rate + step.log_det_rate
            within = self._axes[j].backward(step, within)
        slope = np.concatenate([along * rates + bends / rates, within])
        if not np.isfinite(value + log_det):
            return Visit(-np.inf, np.zeros(self.dim), point, gradient)
        return Visit(value + log_det, slope, point, gradient)


class _Step(NamedTuple):
    """One map's output and log determinant, with their rates along its axis."""

    entries: Array
    output: Array
    output_rate: Array
    log_det: float
    log_det_rate: float


class _Axis:
    """The map along one axis, and the stretch that makes the axis's own density normal."""

    def __init__(self, walk: Walk, profile: Profile, centre: Conditional) -> None:
        histogram = Histogram(profile, TEMPERING)
        quantiles = histogram.ppf(special.ndtr(NORMAL_KNOTS))
        stretch = CubicSpline(NORMAL_KNOTS, quantiles, bc_type="natural")
        rates = stretch(np.linspace(NORMAL_KNOTS[0], NORMAL_KNOTS[-1], 61), 1)
        if rates.min() < 0.1 * rates.mean():
            stretch = CubicSpline(NORMAL_KNOTS, profile.mean + profile.variance**0.5 * NORMAL_KNOTS)
        self._stretch = stretch

        self._dim = len(centre.mode)
        rows, columns = centre.root.arrow.pattern
        knots, maps = _knots(walk, histogram.ppf(special.ndtr(MAP_KNOTS)), centre)
        used = (rows < self._dim) & (columns < self._dim) & maps[:, self._dim :].any(axis=0)
        self._rows, self._columns = rows[used], columns[used]
        self._pivots = np.flatnonzero(self._rows == self._columns)
        maps = maps[:, np.r_[np.ones(self._dim, dtype=bool), used]]
        self._map = CubicSpline(knots, maps)
        self.depth = -np.log(maps[:, self._dim + self._pivots]).min(initial=0.0)

    def stretch(self, u: float) -> tuple[float, float, float]:
        """Return the position and its first two derivatives; linear beyond the knots."""
        inside = min(max(u, NORMAL_KNOTS[0]), NORMAL_KNOTS[-1])
        (a, b, c, d), h = _piece(self._stretch, inside)
        rate = (3 * a * h + 2 * b) * h + c
        return ((a * h + b) * h + c) * h + d + rate * (u - inside), rate, 6 * a * h + 2 * b

    def forward(self, position: float, z: Array) -> _Step:
        """Apply the map at a position; it is constant beyond the knots."""
        inside = min(max(position, self._map.x[0]), self._map.x[-1])
        coefficients, h = _piece(self._map, inside)
        moving = float(inside == position)
        powers = np.array([[h**3, h**2, h, 1.0], [3 * h**2 * moving, 2 * h * moving, moving, 0.0]])
        both = powers @ coefficients
        shifts, entries = both[:, : self._dim], both[:, self._dim :]
        products = entries * z[self._columns]
        pivots, pivot_rates = entries[:, self._pivots]
        return _Step(
            entries[0],
            shifts[0] + np.bincount(self._rows, products[0], self._dim),
            shifts[1] + np.bincount(self._rows, products[1], self._dim),
            np.log(pivots).sum(),
            (pivot_rates / pivots).sum(),
        )

    def backward(self, step: _Step, gradient: Array) -> Array:
        """Map a gradient in the output to one in the input."""
        return np.bincount(self._columns, step.entries * gradient[self._rows], self._dim)


def _piece(spline: CubicSpline, x: float) -> tuple[Array, float]:
    """Return a spline's coefficients at `x` and the offset from their knot."""
    index = min(int(spline.x.searchsorted(x, side="right")), len(spline.x) - 1) - 1
    return spline.c[:, index], x - spline.x[index]


def _knots(walk: Walk, wanted: Array, centre: Conditional) -> tuple[Array, Array]:
    """Return knots along a walk and, for each, the shift and entries of its map."""
    rows, columns = centre.root.arrow.pattern
    low, high = min(wanted[0], 0.0), max(wanted[-1], 0.0)
    gap = (high - low) / (4 * len(wanted))
    for _ in range(5):
        walk(np.array([t for t in wanted if np.abs(t - np.array(list(walk.found))).min() > gap]))
        knots = np.array(sorted(walk.found))
        inside = np.flatnonzero((knots >= low - gap) & (knots <= high + gap))
        knots = knots[inside] if len(inside) > 1 else knots
        entries = np.array([walk.found[t].root.entries_relative_to(centre.root) for t in knots])
        steps = np.abs(np.diff(np.log(entries[:, rows == columns]), axis=0)).max(axis=1, initial=0)
        wanted, gap = (knots[1:] + knots[:-1])[steps > MAX_LOG_STEP] / 2, gap / 2
        if not len(wanted) or len(knots) + len(wanted) > MAX_MAP_KNOTS:
            break
    shifts = [centre.root.solve(walk.found[t].mode - centre.mode) for t in knots]
    return knots, np.hstack([shifts, entries])
