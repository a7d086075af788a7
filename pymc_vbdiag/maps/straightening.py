"""Coordinates in which a hierarchical posterior is close to a standard normal.

Along each axis of the hyperparameters the conditional Gaussian differs from the central one by an
affine map. Splines through those maps, applied one after another, straighten every funnel at once.
The regressions of effects on each other change too, along one direction for each axis.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.laplace.conditional import Conditionals, ConditionalSolver
from pymc_vbdiag.laplace.sparse.root import Root
from pymc_vbdiag.laplace.sparse.traced_root import TracedRoot
from pymc_vbdiag.maps.interface import Mapped
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.numerics.spline import Spline
from pymc_vbdiag.numerics.tabulated import Tabulated

MAP_KNOTS = np.linspace(-3.6, 3.6, 7)
MAX_MAP_KNOTS = 30
# Splines follow a scale well while its logarithm moves less than this between knots.
MAX_LOG_STEP = 0.6
KNOT_TOLERANCE = 0.01


class Straightening:
    """The transform from straightened coordinates: one per hyperparameter, then the rest."""

    def __init__(
        self,
        solver: ConditionalSolver,
        through: Array,
        axes: Array,
        profiles: list[Profile],
        centre: Conditionals,
    ) -> None:
        partition = solver.partition
        self._root = TracedRoot(centre.roots, partition)
        self._origin = solver.centres(through, centre)[0]
        self._across, self._multipliers = partition.shift(axes), centre.roots.multipliers[0]

        def along(axis: Array, t: float) -> Conditionals:
            return solver.at(through + t * axis, KNOT_TOLERANCE)

        pairs = zip(axes, profiles, strict=True)
        self._axes = [_Axis(partial(along, axis), profile, centre) for axis, profile in pairs]
        self._middles, self._widths = np.reshape([one.span for one in self._axes], (-1, 2)).T
        # A later map distorts the earlier ones, so the deepest funnel comes last.
        self._order = np.argsort([axis.depth for axis in self._axes]).tolist()

    def __call__(self, coordinates: Traced) -> Mapped:
        """Record the map."""
        count, program = len(self._axes), coordinates.program
        z, positions = coordinates[count:], self._middles + self._widths * coordinates[:count]
        steps = {}
        for j in self._order:
            steps[j] = self._axes[j].step(positions[j], z)
            z = steps[j].z
        changes = (one.change * self._axes[j].direction for j, one in steps.items())
        offsets, pull_offsets = self._root.push(z, sum(changes, program.trace(self._multipliers)))
        point = self._origin + positions @ self._across + offsets

        def pull(gradient: Traced) -> Traced:
            along, (within, by_multipliers) = {}, pull_offsets(gradient)
            for j in reversed(self._order):
                by_change = (by_multipliers * self._axes[j].direction).sum()
                along[j], within = steps[j].pull(within, by_change)
            own = self._across @ gradient + program.flattened([along[j] for j in range(count)])
            return program.concatenate([self._widths * own, within])

        pivots = reduce(mul, (one.pivots for one in steps.values()), program.trace(1.0))
        return Mapped(point, pivots.apply("log").sum(), pull)


class _Step(NamedTuple):
    """The latent coordinates after one axis's map, and the diagonal of its triangular Jacobian.

    `change` is how far the multipliers move. `pull` maps the gradients in those coordinates and in
    that to the derivative in the position, with the Jacobian's, and to the gradient before the map.
    """

    z: Traced
    pivots: Traced
    change: Traced
    pull: Callable[[Traced, Traced], tuple[Traced, Traced]]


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
        changes, self.direction = _main_change(centre.roots, [one.roots for one in found])
        moved = centre.roots.multipliers + np.outer(changes, self.direction)
        roots = (replace(centre.roots, multipliers=own[None]) for own in moved)
        dense = np.array([one.solve(own[None])[0] for one, own in zip(roots, moves, strict=True)])
        dense[:, np.arange(len(hubs)), hubs] = 0.0
        entries = np.vstack([one.roots.pivots for one in found]) / centre.roots.pivots
        self._knots, self._hubs = knots, hubs
        # By piece and power: what each hub carries along, then the shift, then the pivots.
        coefficients = Spline(knots, np.hstack([dense, entries[:, None]])).coefficients
        carried = coefficients[:, :, :-2].swapaxes(1, 2)
        self._carried = carried.reshape(len(carried), len(hubs), 4 * entries.shape[1])
        self._shifts, self._pivots = coefficients[:, :, -2], coefficients[:, :, -1]
        self._changes = Spline(knots, changes[:, None]).coefficients[..., 0]
        self.depth = -np.log(entries).min(initial=0.0)

    def step(self, position: Traced, z: Traced) -> _Step:
        """Record the map at a position. It is constant beyond the knots."""
        program, knots, hubs = z.program, self._knots, self._hubs
        inside = position.apply("maximum", knots[0]).apply("minimum", knots[-1])
        piece, is_moving = (inside >= knots[1:-1]).sum(), inside.apply("eq", position)
        tables = knots, self._carried, self._shifts, self._pivots, self._changes
        start, carried, shifts, pivots, changes = (program.row(one, piece) for one in tables)
        h, by_hubs = inside - start, (z[hubs] @ carried).reshape([4, len(z)])
        new, move = _cubic([by_hubs[k] + shifts[k] + pivots[k] * z for k in range(4)], h)
        pivot, pivot_rate = _cubic([pivots[k] for k in range(4)], h)

        change, change_rate = _cubic([changes[k] for k in range(4)], h)

        def pull(within: Traced, by_change: Traced) -> tuple[Traced, Traced]:
            along = (within * move + pivot_rate / pivot).sum() + by_change * change_rate
            powers = program.concatenate([within, within * h, within * h * h, within * h * h * h])
            return along * is_moving, (pivot * within).added_at(hubs, carried @ powers)

        return _Step(new, pivot, change, pull)


def _main_change(centre: Root, roots: list[Root]) -> tuple[Array, Array]:
    """Return how far each root's multipliers are from the centre's, and in which direction."""
    changes = np.vstack([one.multipliers for one in roots]) - centre.multipliers
    # A change counts by what it adds to a coordinate, in that one's own sds.
    sources, targets = centre.elimination.regressions
    weighted = changes * np.sqrt(centre.variances[0, targets]) / centre.pivots[0, sources]
    amounts = np.linalg.eigh(weighted @ weighted.T)[1][:, -1]
    return amounts, amounts @ changes


def _cubic(coefficients: list[Traced], h: Traced) -> tuple[Traced, Traced]:
    """Return a cubic's value and its derivative."""
    a, b, c, d = coefficients
    return ((d * h + c) * h + b) * h + a, (3 * d * h + 2 * c) * h + b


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
