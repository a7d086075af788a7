"""Coordinates in which a hierarchical posterior is close to a standard normal.

Along each axis of the hyperparameters the conditional Gaussian differs from the central one by an
affine map. Splines through those maps, applied one after another, straighten every funnel at once.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.conditional import Conditional
from pymc_vbdiag.numerics.spline import Spline
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration
from pymc_vbdiag.refine.hyperparameters.proposal import Histogram

NORMAL_KNOTS = np.arange(-3.0, 4.0)
MAP_KNOTS = np.linspace(-3.6, 3.6, 7)
MAX_MAP_KNOTS = 30
# Splines follow a scale well while its logarithm moves less than this between knots.
MAX_LOG_STEP = 0.6


class Visit(NamedTuple):
    """A position with its density and slope; then its point and gradient in old coordinates."""

    position: Array
    value: float
    slope: Array
    point: Array
    gradient: Array


class Whitening:
    """The target in the coordinates that whiten a Gaussian."""

    def __init__(self, target: Target, frame: Gaussian) -> None:
        self._target, self._frame, self.dim = target, frame, frame.dim

    def __call__(self, z: Array) -> Visit:
        """Evaluate the target."""
        value, gradient = self._target.at(point := self._frame.colour(z))
        return Visit(z, value, self._frame.pull(gradient), point, gradient)


class Straightening:
    """The target in straightened coordinates: one per hyperparameter, then the rest."""

    def __init__(self, exploration: Exploration) -> None:
        partition, centre = exploration.solver.partition, exploration.centre
        self._target, self._partition, self._root = (
            exploration.solver.target,
            partition,
            centre.root,
        )
        self._origin = partition.origin(exploration.through) + partition.lift(centre.mode)
        self._across, self.dim = partition.shift(exploration.axes), partition.frame.dim
        self._axes = [_Axis(exploration, axis) for axis in range(len(exploration.held))]
        # A later map distorts the earlier ones, so the deepest funnel comes last.
        self._order = np.argsort([axis.depth for axis in self._axes]).tolist()

    def __call__(self, coordinates: Array) -> Visit:
        """Evaluate the target, with the Jacobian."""
        partition, root, count = self._partition, self._root, len(self._axes)
        stretches = [
            axis.stretch(u)
            for axis, u in zip(self._axes, coordinates[:count].tolist(), strict=True)
        ]
        positions = [position for position, _, _ in stretches]
        z, log_det, tape = coordinates[count:], 0.0, []
        for j in self._order:
            tape.append(step := self._axes[j].forward(positions[j], z))
            z, log_det = step.output, log_det + step.log_det + math.log(stretches[j][1])
        point = self._origin + np.dot(positions, self._across) + partition.lift(root.push(z))
        value, gradient = self._target.at(point)
        if not math.isfinite(value + log_det):
            return Visit(coordinates, -np.inf, np.zeros(self.dim), point, gradient)

        along, within = self._across @ gradient, root.pull(partition.restrict(gradient))
        for j, step in zip(self._order[::-1], tape[::-1], strict=True):
            _, rate, bend = stretches[j]
            along[j] = rate * (along[j] + within @ step.output_rate + step.log_det_rate)
            along[j] += bend / rate
            within = self._axes[j].backward(step, within)
        return Visit(coordinates, value + log_det, np.concatenate([along, within]), point, gradient)


class _Step(NamedTuple):
    """One map's output and log determinant, with their rates along its axis.

    `powers` weigh the coefficients of one `piece` of the spline into the pivots and bands,
    `entries`.
    """

    piece: int
    powers: Array
    entries: Array
    output: Array
    output_rate: Array
    log_det: float
    log_det_rate: float


class _Axis:
    """The map along one axis, and the stretch that makes the axis's own density normal."""

    def __init__(self, exploration: Exploration, axis: int) -> None:
        profile, centre = exploration.profiles[axis], exploration.centre
        histogram = Histogram(profile, 0.0)
        quantiles = histogram.ppf(special.ndtr(NORMAL_KNOTS))
        stretch = Spline(NORMAL_KNOTS, quantiles)
        fine = np.linspace(NORMAL_KNOTS[0], NORMAL_KNOTS[-1], 61)
        if (rates := np.diff(stretch(fine))).min() < 0.1 * rates.mean():
            stretch = Spline(NORMAL_KNOTS, profile.mean + profile.variance**0.5 * NORMAL_KNOTS)
        # Plain floats, since NumPy takes longer to call than these small sums do.
        self._stretch_knots, self._stretch = NORMAL_KNOTS.tolist(), stretch.coefficients.tolist()

        self._arrow = arrow = centre.root.arrow
        known = _knots(exploration, axis, histogram.ppf(special.ndtr(MAP_KNOTS)))
        knots, roots = (
            np.array(list(known)),
            [c.root.relative_to(centre.root) for c in known.values()],
        )
        shifts = [centre.root.solve(found.mode - centre.mode) for found in known.values()]
        dense = np.array(
            [[*root.columns, shift] for root, shift in zip(roots, shifts, strict=True)]
        )
        dense[:, np.arange(len(arrow.hubs)), arrow.hubs] = 0.0
        entries = np.array([np.concatenate([root.pivots, *root.blocks.bands]) for root in roots])
        self._knots = knots.tolist()
        # By piece: (hubs and the shift, power, coordinate), and (power, pivots and bands).
        self._dense = np.ascontiguousarray(Spline(knots, dense).coefficients.transpose(0, 2, 1, 3))
        self._entries = Spline(knots, entries).coefficients
        self._rows = np.concatenate([arrow.hubs[:0], *(band.rows for band in arrow.bands)])
        self._columns = np.concatenate([arrow.hubs[:0], *(band.columns for band in arrow.bands)])
        self.depth = -np.log(entries[:, : arrow.dim]).min(initial=0.0)

    def stretch(self, u: float) -> tuple[float, float, float]:
        """Return the position and its first two derivatives; linear beyond the knots."""
        inside, piece, h = _locate(self._stretch_knots, u)
        d, c, b, a = self._stretch[piece]
        rate = (3 * a * h + 2 * b) * h + c
        return (
            ((a * h + b) * h + c) * h + d + rate * (u - inside),
            rate,
            (6 * a * h + 2 * b) * (u == inside),
        )

    def forward(self, position: float, z: Array) -> _Step:
        """Apply the map at a position; it is constant beyond the knots."""
        inside, piece, h = _locate(self._knots, position)
        dim, moving = len(z), float(inside == position)
        powers = np.array([[1.0, h, h**2, h**3], [0.0, moving, 2 * h * moving, 3 * h**2 * moving]])
        dense, entries = self._dense[piece], powers @ self._entries[piece]
        terms = z[self._arrow.hubs] @ dense[:-1].reshape(len(dense) - 1, 4 * dim)
        both = powers @ (terms.reshape(4, dim) + dense[-1]) + entries[:, :dim] * z
        if len(self._rows):
            for row, products in zip(both, entries[:, dim:] * z[self._columns], strict=True):
                row += np.bincount(self._rows, products, dim)
        pivots, pivot_rates = entries[0, :dim], entries[1, :dim]
        log_det, log_det_rate = np.log(pivots).sum(), pivot_rates @ np.reciprocal(pivots)
        return _Step(piece, powers[0], entries[0], both[0], both[1], log_det, log_det_rate)

    def backward(self, step: _Step, gradient: Array) -> Array:
        """Map a gradient in the output to one in the input."""
        dim, hubs = len(gradient), self._arrow.hubs
        pulled = step.entries[:dim] * gradient
        terms = self._dense[step.piece, :-1].reshape(4 * len(hubs), dim) @ gradient
        pulled[hubs] += terms.reshape(-1, 4) @ step.powers
        if len(self._rows):
            pulled += np.bincount(self._columns, step.entries[dim:] * gradient[self._rows], dim)
        return pulled


def _locate(knots: list[float], x: float) -> tuple[float, int, float]:
    """Return `x` clipped to the knots, the piece that it lies on, and its offset there."""
    inside = min(max(x, knots[0]), knots[-1])
    piece = min(bisect.bisect(knots, inside), len(knots) - 1) - 1
    return inside, piece, inside - knots[piece]


def _knots(exploration: Exploration, axis: int, wanted: Array) -> dict[float, Conditional]:
    """Return conditionals along an axis, close enough together for a spline through their roots."""
    line = exploration.solver.along(exploration.axes[axis], exploration.through)
    low, high = min(wanted[0], 0.0), max(wanted[-1], 0.0)
    gap = (high - low) / (4 * len(wanted))
    for _ in range(5):
        knots = np.array(list(exploration.known_along(axis)))
        line(np.array([t for t in wanted if np.abs(t - knots).min() > gap]))
        known = exploration.known_along(axis)
        inside = {t: found for t, found in known.items() if low - gap <= t <= high + gap}
        knots = np.array(list(known := inside if len(inside) > 1 else known))
        log_pivots = np.log([found.root.pivots for found in known.values()])
        steps = np.abs(np.diff(log_pivots, axis=0)).max(axis=1, initial=0)
        wanted, gap = (knots[1:] + knots[:-1])[steps > MAX_LOG_STEP] / 2, gap / 2
        if not len(wanted) or len(knots) + len(wanted) > MAX_MAP_KNOTS:
            break
    return known
