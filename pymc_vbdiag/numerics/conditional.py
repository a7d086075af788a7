"""The Laplace approximation to the latent coordinates, given the held ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_STORED_VALUES, VALUES_AT_ONCE
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.curvature import Root, root_from_differences
from pymc_vbdiag.numerics.partition import Partition, power_of_two

# The Newton decrement at which a mode is found: about 0.03 standard deviations off.
MODE_TOLERANCE = 1e-3
MAX_HESSIANS = 10
MAX_BACKTRACKS = 12
MAX_REUSES = 50
# A Newton step that shrinks the decrement this much shows that the Hessian is the same there.
QUADRATIC_FALL = 1e-6
# A conditional sd must span this many roundings of its mean.
MIN_RESOLUTION = 16


class Conditional(NamedTuple):
    """A Gaussian in the latent coordinates, and the log marginal density that it implies.

    `log_marginal` is NaN if no mode was found. The Gaussian is then still a valid proposal.
    """

    mode: Array
    root: Root
    log_marginal: float


class ConditionalSolver:
    """Finds conditional Gaussians by Newton steps, starting from those that it remembers."""

    def __init__(self, target: Target, partition: Partition) -> None:
        self.target, self.partition = target, partition
        self._known: dict[tuple[float, ...], Conditional] = {}
        # Forward differences balance rounding against the change of curvature.
        self._step = power_of_two(10 * target.precision ** (1 / 3))
        self._probes = partition.lift(self._step * partition.arrow.probes)

    def log_marginal(self, held: Array, tolerance: float = MODE_TOLERANCE) -> Array:
        """Return the Tierney-Kass-Kadane log density: ``-inf`` if impossible, NaN if no mode."""
        return np.array(
            [-np.inf if c is None else c.log_marginal for c in self.explore(held, tolerance)]
        )

    def along(self, direction: Array, through: Array | float = 0.0) -> Callable[[Array], Array]:
        """Return `log_marginal` as a function of positions on a line of held values."""
        return lambda positions: self.log_marginal(through + positions[:, None] * direction)

    def known_along(self, direction: Array, through: Array) -> dict[float, Conditional]:
        """Return the conditionals that are remembered on such a line, by ascending position."""
        offsets, known = np.array(list(self._known)) - through, list(self._known.values())
        positions = offsets @ direction / (direction @ direction)
        on_line = np.abs(offsets - positions[:, None] * direction).max(axis=1) < 1e-9
        return {positions[i]: known[i] for i in np.argsort(positions) if on_line[i]}

    def explore(self, held: Array, tolerance: float = MODE_TOLERANCE) -> list[Conditional | None]:
        """Solve for each row in turn, and remember it. If the first of all fails, none is tried."""
        found: list[Conditional | None] = []
        for row in held:
            if (key := tuple(row.tolist())) in self._known or (found and not self._known):
                found.append(self._known.get(key, found[-1] if found else None))
                continue
            found.append(conditional := self.solve(row[None], tolerance)[0])
            has_room = len(self._known) < max(2 * MAX_STORED_VALUES // self.partition.size, 8)
            if conditional is not None and np.isfinite(conditional.log_marginal) and has_room:
                self._known[key] = conditional
        return found

    def solve(self, held: Array, tolerance: float) -> list[Conditional | None]:
        """Solve for many rows in step; None where no possible point was found."""
        parts = np.array_split(
            held, min(1 + len(held) * self.partition.size // VALUES_AT_ONCE, len(held))
        )
        return [found for part in parts for found in self._climb(part, tolerance)]

    def evaluate(self, origins: Array, latent: Array) -> tuple[Array, Array]:
        """Return log densities, and their gradients in the latent coordinates."""
        values, gradients = self.target(origins + self.partition.lift(latent))
        return values, self.partition.restrict(gradients)

    def curvatures(self, origins: Array, latent: Array, gradients: Array) -> list[Root | None]:
        """Measure the Hessians at points whose gradients are known, in one batch."""
        partition = self.partition
        points = (origins + partition.lift(latent))[:, None] + self._probes
        values, probed = self.target(points.reshape(-1, partition.frame.dim))
        rows = gradients[:, None] - partition.restrict(probed).reshape(
            *points.shape[:2], partition.dim
        )
        pairs = zip(values.reshape(points.shape[:2]), rows / self._step, strict=True)
        return [root_from_differences(*pair, partition.arrow) for pair in pairs]

    def _start(self, held: Array) -> tuple[Array, Array, list[Root]]:
        """Return modes by a linear fit through the nearest known, and the nearest's Gaussian."""
        if not self._known:
            centre = np.tile(self.partition.centre, (len(held), 1))
            return centre, centre, [Root.identity(self.partition.arrow)] * len(held)
        places, known = np.array(list(self._known)), list(self._known.values())
        distances = np.abs(places - held[:, None]).sum(axis=2)
        nearest = np.argsort(distances, axis=1)[:, : 2 * held.shape[1] or 1]
        modes = np.array([[known[index].mode for index in row] for row in nearest])
        spans = np.linalg.pinv(places[nearest] - places[nearest[:, :1]], rcond=0.1)
        weights = np.einsum("nk,nkj->nj", held - places[nearest[:, 0]], spans)
        # Two known points that nearly coincide say little about a distant one.
        weights /= np.maximum(np.abs(weights).sum(axis=1, keepdims=True) / 2, 1)
        predicted = modes[:, 0] + np.einsum("nj,njp->np", weights, modes - modes[:, :1])
        return predicted, modes[:, 0], [known[index].root for index in nearest[:, 0]]

    def _climb(self, held: Array, tolerance: float) -> list[Conditional | None]:
        """Step with the last Hessian until the mode is near, or a new one is worth its cost."""
        origins, (y, fallback, roots) = self.partition.origin(held), self._start(held)
        values, gradients = self.evaluate(origins, y)
        if (lost := np.isinf(values) & (y != fallback).any(axis=1)).any():
            y[lost] = fallback[lost]
            values[lost], gradients[lost] = self.evaluate(origins[lost], y[lost])
        found: list[Conditional | None] = [None] * len(held)
        steps, lengths = np.zeros_like(y), np.ones(len(y))
        # Per row: the Hessians taken, the trials and moves since the last, and the decrement at it.
        hessians, trials, moves, first = np.zeros((4, len(y)))
        active, reuses = np.isfinite(values), min(self.partition.arrow.cost // 2, MAX_REUSES)

        def decrements(rows: Array) -> Array:
            for i in np.flatnonzero(rows):
                steps[i] = roots[i].newton_step(gradients[i])
            return np.einsum("np,np->n", steps, gradients)

        while active.any():
            decrement = decrements(active)
            landed = (trials == 1) & (decrement < np.minimum(QUADRATIC_FALL * first, tolerance))
            is_current = (hessians > 0) & ((moves == 0) | landed)
            renew = active & ~is_current & ((decrement < tolerance / 2) | (trials > reuses))
            if renew.any():
                measured = self.curvatures(origins[renew], y[renew], gradients[renew])
                for i, root in zip(np.flatnonzero(renew), measured, strict=True):
                    roots[i], active[i] = root or roots[i], root is not None
                decrement, hessians, is_current = (
                    decrements(renew),
                    hessians + renew,
                    is_current | renew,
                )
                trials[renew], moves[renew], lengths[renew], first[renew] = (
                    0,
                    0,
                    1,
                    decrement[renew],
                )
            arrived = is_current & (decrement < tolerance)
            stuck = (hessians == MAX_HESSIANS) | (is_current & (trials > MAX_BACKTRACKS))
            for i in np.flatnonzero(active & (arrived | stuck)):
                found[i], active[i] = Conditional(y[i], roots[i], np.nan), False
                if arrived[i] and roots[i].definite and self._resolves(origins[i], y[i], roots[i]):
                    log_marginal = values[i] + decrement[i] / 2 + roots[i].log_det
                    found[i] = Conditional(y[i] + steps[i], roots[i], log_marginal)
            if not len(rows := np.flatnonzero(active)):
                break
            tried = y[rows] + lengths[rows, None] * steps[rows]
            new_values, new_gradients = self.evaluate(origins[rows], tried)
            rise = new_values - values[rows]
            lengths[rows] *= _vertex(lengths[rows] * decrement[rows], rise)
            trials[rows] += 1
            rows, rose = rows[rise > 0], rise > 0
            y[rows], values[rows], gradients[rows] = (
                tried[rose],
                new_values[rose],
                new_gradients[rose],
            )
            moves[rows] += 1
        return found

    def _resolves(self, origin: Array, latent: Array, root: Root) -> bool:
        """Return whether floating point can tell a Gaussian's draws apart."""
        partition = self.partition
        size = (np.abs(origin) + np.abs(partition.lift(latent))) / partition.frame.sd**2
        rounding = self.target.precision * np.abs(partition.restrict(size))
        return bool((root.pivots > MIN_RESOLUTION * rounding).all())


def _vertex(expected: Array, rise: Array) -> Array:
    """Return the best multiple of a step, by the parabola with its first slope and its rise."""
    return np.clip(np.nan_to_num(expected / (2 * np.maximum(expected - rise, 0))), 0.1, 4.0)
