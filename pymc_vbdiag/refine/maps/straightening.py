"""Coordinates in which a hierarchical posterior is close to a standard normal.

Along each axis of the hyperparameters the conditional Gaussian differs from the central one by an
affine map. Splines through those maps, applied one after another, straighten every funnel at once.
"""

import bisect
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.conditional import Conditionals, ConditionalSolver
from pymc_vbdiag.numerics.nuts import Evaluation
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.numerics.spline import Spline
from pymc_vbdiag.numerics.tabulated import Tabulated

MAP_KNOTS = np.linspace(-3.6, 3.6, 7)
MAX_MAP_KNOTS = 30
# Splines follow a scale well while its logarithm moves less than this between knots.
MAX_LOG_STEP = 0.6
KNOT_TOLERANCE = 0.01
# Up to this size one product with a dense root is quicker than the calls of a sparse one.
MAX_MATRIX_DIM = 200


class Straightening:
    """The target in straightened coordinates: one per hyperparameter, then the rest."""

    def __init__(
        self,
        solver: ConditionalSolver,
        through: Array,
        axes: Array,
        profiles: list[Profile],
        centre: Conditionals,
    ) -> None:
        self._target, self._partition = solver.target, (partition := solver.partition)
        self._root, self._hubs = centre.roots, centre.roots.hubs
        self._origin = solver.centres(through, centre)[0]
        self._across, self.dim = partition.shift(axes), partition.gaussian.dim

        def along(axis: Array, t: float) -> Conditionals:
            return solver.at(through + t * axis, KNOT_TOLERANCE)

        pairs = zip(axes, profiles, strict=True)
        self._axes = [_Axis(partial(along, axis), profile, centre) for axis, profile in pairs]
        self._middles, self._widths = np.reshape([one.span for one in self._axes], (-1, 2)).T
        # A later map distorts the earlier ones, so the deepest funnel comes last.
        self._order = np.argsort([axis.depth for axis in self._axes]).tolist()
        self._matrix: Array | None = None
        if self.dim <= MAX_MATRIX_DIM or len(self._hubs) == partition.dim:
            self._matrix = partition.lift(centre.roots.push(np.eye(partition.dim)[None])[0])

    def __call__(self, coordinates: Array) -> Evaluation:
        """Evaluate the target, with the Jacobian."""
        count, hubs = len(self._axes), self._hubs
        z, positions = coordinates[count:], self._middles + self._widths * coordinates[:count]
        maps, moves = np.empty((count, 2, len(hubs) + 2, len(z))), np.empty((count, len(z)))
        for j in self._order:
            self._axes[j].fill(float(positions[j]), both := maps[j])
            z, moves[j] = z[hubs] @ both[:, :-2] + both[:, -2] + both[:, -1] * z
        pivots, pivot_rates = maps[:, 0, -1], maps[:, 1, -1]
        point = self._origin + positions @ self._across + self._push(z)
        value, gradient = self._target.at(point)
        if not math.isfinite(value := value + np.log(pivots).sum()):
            return Evaluation(coordinates, -np.inf, np.zeros(self.dim), point, gradient)

        along = self._across @ gradient + (pivot_rates / pivots).sum(axis=1)
        within = self._pull(gradient)
        for j in reversed(self._order):
            along[j] += within @ moves[j]
            carried, within = maps[j, 0, :-2] @ within, pivots[j] * within
            within[hubs] += carried
        slope = np.concatenate([self._widths * along, within])
        return Evaluation(coordinates, value, slope, point, gradient)

    def _push(self, z: Array) -> Array:
        if self._matrix is not None:
            return z @ self._matrix
        return self._partition.lift(self._root.push(z[None, None])[0, 0])

    def _pull(self, gradient: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ gradient
        return self._root.pull(self._partition.restrict(gradient)[None, None])[0, 0]


class _Axis:
    """The map along one axis.

    The axis itself is only shifted and scaled. A profile's tails are often too long, and a stretch
    that followed them would be too steep there for the chains' steps.
    """

    def __init__(
        self, solve: Callable[[float], Conditionals], profile: Profile, centre: Conditionals
    ) -> None:
        table = Tabulated.of(profile)
        low, middle, high = table.ppf(special.ndtr(np.array([-1.0, 0.0, 1.0])))
        self.span = middle, (high - low) / 2
        hubs = centre.roots.hubs
        knots, found = _knots(solve, centre, table.ppf(special.ndtr(MAP_KNOTS)))
        moves = [np.vstack([one.roots.columns[0], one.modes - centre.modes]) for one in found]
        dense = np.array([centre.roots.solve(own[None])[0] for own in moves])
        dense[:, np.arange(len(hubs)), hubs] = 0.0
        entries = np.vstack([one.roots.pivots for one in found]) / centre.roots.pivots
        self._knots = knots.tolist()
        coefficients = Spline(knots, np.hstack([dense, entries[:, None]])).coefficients
        self._pieces = coefficients.reshape(len(coefficients), 4, -1).copy()
        self.depth = -np.log(entries).min(initial=0.0)

    def fill(self, position: float, out: Array) -> None:
        """Write the map at a position, and its rate; it is constant beyond the knots.

        Their rows are what each hub carries along, the shift, and the pivots.
        """
        inside, piece, h = _locate(self._knots, position)
        moving = float(inside == position)
        powers = np.array([[1.0, h, h**2, h**3], [0.0, moving, 2 * h * moving, 3 * h**2 * moving]])
        np.dot(powers, self._pieces[piece], out=out.reshape(2, -1))


def _locate(knots: list[float], x: float) -> tuple[float, int, float]:
    """Return `x` clipped to the knots, the piece that it lies on, and its offset there."""
    inside = min(max(x, knots[0]), knots[-1])
    piece = min(bisect.bisect(knots, inside), len(knots) - 1) - 1
    return inside, piece, inside - knots[piece]


def _knots(
    solve: Callable[[float], Conditionals], centre: Conditionals, wanted: Array
) -> tuple[Array, list[Conditionals]]:
    """Return knots along an axis, close enough for a spline through their conditionals."""
    known = {0.0: centre}
    gap = np.ptp(np.r_[wanted, 0.0]) / (4 * len(wanted))
    for _ in range(5):
        for t in wanted.tolist():
            if min(abs(t - knot) for knot in known) > gap:
                found = solve(t)
                known |= {t: found} if np.isfinite(found.log_marginal[0]) else {}
        knots = np.array(sorted(known))
        log_pivots = np.log([known[t].roots.pivots[0] for t in knots])
        steps = np.abs(np.diff(log_pivots, axis=0)).max(axis=1, initial=0)
        wanted, gap = (knots[1:] + knots[:-1])[steps > MAX_LOG_STEP] / 2, gap / 2
        if not len(wanted) or len(knots) + len(wanted) > MAX_MAP_KNOTS:
            break
    if len(knots) < 2:
        return np.array([0.0, 1.0]), [centre] * 2
    return knots, [known[t] for t in knots]
