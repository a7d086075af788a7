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
from pymc_vbdiag.numerics.conditional import Conditionals
from pymc_vbdiag.numerics.spline import Spline
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration
from pymc_vbdiag.refine.hyperparameters.proposal import Histogram

NORMAL_KNOTS = np.arange(-3.0, 4.0)
MAP_KNOTS = np.linspace(-3.6, 3.6, 7)
MAX_MAP_KNOTS = 30
# Splines follow a scale well while its logarithm moves less than this between knots.
MAX_LOG_STEP = 0.6
KNOT_TOLERANCE = 0.01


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
            centre.roots,
        )
        self._origin = partition.origin(exploration.through) + partition.lift(centre.modes[0])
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
        point = (
            self._origin
            + np.dot(positions, self._across)
            + partition.lift(root.push(z[None, None])[0, 0])
        )
        value, gradient = self._target.at(point)
        if not math.isfinite(value + log_det):
            return Visit(coordinates, -np.inf, np.zeros(self.dim), point, gradient)

        along, within = (
            self._across @ gradient,
            root.pull(partition.restrict(gradient)[None, None])[0, 0],
        )
        for j, step in zip(self._order[::-1], tape[::-1], strict=True):
            _, rate, bend = stretches[j]
            along[j] = rate * (along[j] + within @ step.output_rate + step.log_det_rate)
            along[j] += bend / rate
            within = self._axes[j].backward(step, within)
        return Visit(coordinates, value + log_det, np.concatenate([along, within]), point, gradient)


class _Step(NamedTuple):
    """One map's output and log determinant, with their rates along its axis.

    `powers` weigh the coefficients of one `piece` of the spline into the pivots, `entries`.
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

        self._hubs = hubs = centre.roots.hubs
        knots, found = _knots(exploration, axis, histogram.ppf(special.ndtr(MAP_KNOTS)))
        moves = [np.vstack([one.roots.columns[0], one.modes - centre.modes]) for one in found]
        dense = np.array([centre.roots.solve(own[None])[0] for own in moves])
        dense[:, np.arange(len(hubs)), hubs] = 0.0
        entries = np.vstack([one.roots.pivots for one in found]) / centre.roots.pivots
        self._knots = knots.tolist()
        # By piece: (hubs and the shift, power, coordinate), and (power, pivots).
        self._dense = np.ascontiguousarray(Spline(knots, dense).coefficients.transpose(0, 2, 1, 3))
        self._entries = Spline(knots, entries).coefficients
        self.depth = -np.log(entries).min(initial=0.0)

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
        terms = z[self._hubs] @ dense[:-1].reshape(len(dense) - 1, 4 * dim)
        both = powers @ (terms.reshape(4, dim) + dense[-1]) + entries * z
        pivots, pivot_rates = entries
        log_det, log_det_rate = np.log(pivots).sum(), pivot_rates @ np.reciprocal(pivots)
        return _Step(piece, powers[0], entries[0], both[0], both[1], log_det, log_det_rate)

    def backward(self, step: _Step, gradient: Array) -> Array:
        """Map a gradient in the output to one in the input."""
        dim, hubs = len(gradient), self._hubs
        pulled = step.entries * gradient
        terms = self._dense[step.piece, :-1].reshape(4 * len(hubs), dim) @ gradient
        pulled[hubs] += terms.reshape(-1, 4) @ step.powers
        return pulled


def _locate(knots: list[float], x: float) -> tuple[float, int, float]:
    """Return `x` clipped to the knots, the piece that it lies on, and its offset there."""
    inside = min(max(x, knots[0]), knots[-1])
    piece = min(bisect.bisect(knots, inside), len(knots) - 1) - 1
    return inside, piece, inside - knots[piece]


def _knots(exploration: Exploration, axis: int, wanted: Array) -> tuple[Array, list[Conditionals]]:
    """Return knots along an axis, close enough for a spline through their conditionals."""
    known = {0.0: exploration.centre}
    gap, direction = np.ptp(np.r_[wanted, 0.0]) / (4 * len(wanted)), exploration.axes[axis]
    for _ in range(5):
        for t in wanted.tolist():
            if min(abs(t - knot) for knot in known) > gap:
                found = exploration.solver.at(exploration.through + t * direction, KNOT_TOLERANCE)
                known |= {t: found} if np.isfinite(found.log_marginal[0]) else {}
        knots = np.array(sorted(known))
        log_pivots = np.log([known[t].roots.pivots[0] for t in knots])
        steps = np.abs(np.diff(log_pivots, axis=0)).max(axis=1, initial=0)
        wanted, gap = (knots[1:] + knots[:-1])[steps > MAX_LOG_STEP] / 2, gap / 2
        if not len(wanted) or len(knots) + len(wanted) > MAX_MAP_KNOTS:
            break
    if len(knots) < 2:
        return np.array([0.0, 1.0]), [exploration.centre] * 2
    return knots, [known[t] for t in knots]
