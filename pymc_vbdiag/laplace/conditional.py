"""The Laplace approximation to the latent coordinates, given the hyperparameters."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import distance

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_STORED_VALUES, VALUES_AT_ONCE
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.core.threads import MAX_DEFAULT_CORES
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.hessian import Curvature, Hessians
from pymc_vbdiag.laplace.sparse.root import Root

# The Newton decrement at which a mode is found: about 0.03 standard deviations off.
MODE_TOLERANCE = 1e-3
# The search for one conditional's mode measures at most so many Hessians,
MAX_HESSIANS = 12
# and shortens a step at most so often.
MAX_HALVINGS = 12
MAX_REUSES = 50
MAX_BATCH = 32
MAX_STARTS = 400
# After so many steps in a row that fail to rise,
STALLED_STEPS = 2
# a point within this Newton decrement stands for the mode.
STALLED_DECREMENT = 1.0
# A Newton step that shrinks the decrement this much shows that the Hessian is the same there.
QUADRATIC_FALL = 1e-6
# A conditional sd must span this many roundings of its mean.
MIN_RESOLUTION = 16
# A start is not extrapolated in a direction that the known points span less than this, relatively.
THIN_SPAN = 0.1
# A large model's modes need not be found closely, and each costs a factorisation.
ROUGH_DECREMENT = 0.02
# Log weights with a smaller sd than this show a quadratic log density.
QUADRATIC_MISFIT = 1e-3


class Conditionals(NamedTuple):
    """Gaussians in the latent coordinates, one per row, and the log marginal densities they imply.

    Attributes
    ----------
    states : array
        The modes, followed by whatever else the solver carries from one to the next.
    log_marginal : array
        ``-inf`` if no possible point was found. NaN if no mode was, which leaves a valid proposal.
    """

    states: Array
    roots: Root
    log_marginal: Array

    @property
    def modes(self) -> Array:
        """The Gaussians' means."""
        return self.states[:, : self.roots.columns.shape[2]]

    def take(self, rows: Array | list[int]) -> "Conditionals":
        """Return some rows."""
        return Conditionals(self.states[rows], self.roots[rows], self.log_marginal[rows])


class ConditionalDraws(NamedTuple):
    """Draws from conditionals, with the leading axes (conditional, draw).

    Attributes
    ----------
    points : array of shape (conditional, draw, copy, d)
        Copies differ in the effects that were integrated out.
    values : array
        The log densities; NaN for one that is in doubt.
    moments : array of shape (conditional, draw, 2, effect), optional
        The means and variances of those effects.
    """

    points: Array
    values: Array
    moments: Array | None = None


class ConditionalSolver:
    """Finds conditional Gaussians by Newton steps, starting from those that it remembers.

    Attributes
    ----------
    drawn : boolean array
        The latent coordinates that are drawn, and not integrated out.
    is_quadratic : bool
        Whether the log density is known to be, so that an old Hessian is not worth a step.
    is_skewed : bool
        Whether draws are to be centred on the conditional's mean, and not on its mode.
    """

    tolerance = MODE_TOLERANCE
    draw_cost = 1
    is_skewed = False

    def __init__(
        self,
        target: Target,
        partition: Partition,
        groups: Array | None = None,
        *,
        is_rough: bool = False,
    ) -> None:
        if is_rough:
            self.tolerance = ROUGH_DECREMENT
        self.target, self.partition, self.is_quadratic = target, partition, False
        self.curvature, self.drawn = (
            Curvature(target, partition, groups),
            np.ones(partition.dim, dtype=bool),
        )
        # About how many numbers one conditional takes to find.
        self.size = (
            partition.gaussian.dim * (partition.structure.cost + 1)
            + self.curvature.elimination.size
        )
        self._places = np.empty((0, len(partition.hyper)))
        self._states: list[Array] = []
        self._log_marginals: list[float] = []
        self._roots: dict[int, Root] = {}
        self._indices: dict[bytes, int] = {}
        self._first_valid = 0

    def log_marginal(self, hyper: Array, tolerance: float = 0.0) -> Array:
        """Return the Tierney-Kass-Kadane log density of each row, and remember its conditional.

        If the first of all fails, no other is tried.
        """
        found, is_waiting = np.full(len(hyper), np.nan), np.ones(len(hyper), dtype=bool)
        while self._states or is_waiting[:1].any():
            for row in np.flatnonzero(is_waiting).tolist():
                if (index := self._indices.get(hyper[row].tobytes())) is not None:
                    found[row], is_waiting[row] = self._log_marginals[index], False
            if not len(rows := np.flatnonzero(is_waiting)):
                break
            rows = rows[self._ready(hyper[rows])]
            found[rows] = self.solve_and_remember(hyper[rows], tolerance).log_marginal
            is_waiting[rows] = False
        return found

    def _ready(self, hyper: Array) -> Array:
        """Return the rows to solve together: those with no far better start among earlier rows."""
        if not self._states or len(hyper) == 1:
            return np.arange(1)
        to_known, distances = _distances(hyper, self._places).min(axis=1), _distances(hyper, hyper)
        # One Newton step finds a quadratic's mode from anywhere.
        is_better = distances == 0 if self.is_quadratic else distances < to_known[:, None] / 2
        ready = np.flatnonzero(~np.tril(is_better, -1).any(axis=1))
        return ready[: max(VALUES_AT_ONCE // self.size, 1)]

    def along(self, direction: Array, through: Array | float = 0.0) -> Callable[[Array], Array]:
        """Return `log_marginal` as a function of positions on a line of hyperparameter values."""
        return lambda positions: self.log_marginal(through + positions[:, None] * direction)

    def at(self, hyper: Array, tolerance: float = 0.0) -> Conditionals:
        """Solve for one row of hyperparameter values, and remember it."""
        if (index := self._indices.get(hyper.tobytes(), -1)) in self._roots:
            log_marginal = np.array([self._log_marginals[index]])
            return Conditionals(self._states[index][None], self._roots[index], log_marginal)
        return self.solve_and_remember(hyper[None], tolerance)

    def _outdate(self) -> None:
        """Keep what is remembered only as starts, because the density has changed."""
        self._first_valid, self._indices = len(self._states), {}

    def solve_and_remember(self, hyper: Array, tolerance: float) -> Conditionals:
        """Keep the conditionals as starts. Where memory is short, the oldest roots are dropped."""
        found = self.solve(hyper, max(tolerance, self.tolerance))
        for row in (rows := np.flatnonzero(np.isfinite(found.log_marginal))).tolist():
            self._roots[len(self._states)] = found.roots if len(hyper) == 1 else found.roots[[row]]
            if len(self._roots) > max(MAX_STORED_VALUES // self.size, 1):
                del self._roots[min(self._roots)]
            self._indices[hyper[row].tobytes()] = len(self._states)
            self._states.append(found.states[row])
            self._log_marginals.append(found.log_marginal[row])
        self._places = np.vstack([self._places, hyper[rows]])
        return found

    def note_misfit(self, misfit: float) -> None:
        """Learn from the sd of a conditional's log weights whether the log density is quadratic."""
        self.is_quadratic = misfit < QUADRATIC_MISFIT and self.draw_cost == 1

    def on_means(self) -> "ConditionalSolver":
        """Return a copy that centres its draws on the conditionals' means."""
        other = copy.copy(self)
        other.is_skewed = True
        return other

    @property
    def is_crowded(self) -> bool:
        """Whether so many starts are known that more would only slow the search among them."""
        return len(self._states) >= MAX_STARTS

    def known_roots(self, hyper: Array) -> list[Root]:
        """Return the remembered root that is nearest to each row."""
        kept = list(self._roots)
        nearest = _distances(hyper, self._places[kept]).argmin(axis=1)
        return [self._roots[kept[index]] for index in nearest]

    def batches(self, count: int, draws: int) -> list[Array]:
        """Cut rows into as many as can be solved together, with so many `draws` of each."""
        size = self.size + draws * self.partition.gaussian.dim
        parts = max(1 + count * size // VALUES_AT_ONCE, count // MAX_BATCH)
        if self.curvature.elimination.is_shared and MAX_DEFAULT_CORES * size < MAX_STORED_VALUES:
            # Not the threads' own count, since a seed must give one result on any number of cores.
            parts = min(parts, -(-count // MAX_DEFAULT_CORES))
        return np.array_split(np.arange(count), min(parts, count))

    def solve(self, hyper: Array, tolerance: float) -> Conditionals:
        """Solve for many rows in step.

        Each steps with its last Hessian until the mode is near, or a new one is worth its cost.
        """
        origins, (y, fallback, roots) = self.partition.origin(hyper), self._start(hyper)
        values, gradients = self._evaluate(origins, y)
        if (lost := np.isinf(values) & (y != fallback).any(axis=1)).any():
            second = fallback[lost]
            values[lost], gradients[lost] = self._evaluate(origins[lost], second)
            y[lost] = second
        count, dim = gradients.shape
        active, log_marginal = np.isfinite(values), np.full(count, -np.inf)
        # Per row: the Hessians taken, the trials and moves since the last, and the decrement at it.
        (hessians, trials, moves, first), lengths = np.zeros((4, count)), np.ones(count)
        reuses = min(self.partition.structure.cost // (2 * self.draw_cost), MAX_REUSES) + (
            self.draw_cost == 1
        )
        while active.any():
            steps, decrement = _newton(roots, gradients)
            landed = (trials == 1) & (decrement < np.minimum(QUADRATIC_FALL * first, tolerance))
            is_current = (hessians > 0) & ((moves == 0) | landed)
            is_due = (decrement < tolerance / 2) | (trials >= reuses) | self.is_quadratic
            if len(rows := (active & ~is_current & is_due).nonzero()[0]):
                new, active[rows] = self._roots_at(origins[rows], y[rows], gradients[rows])
                roots = _replaced(roots, rows, new)
                steps, decrement = _newton(roots, gradients)
                hessians[rows], is_current[rows], first[rows] = (
                    hessians[rows] + 1,
                    True,
                    decrement[rows],
                )
                trials[rows], moves[rows], lengths[rows] = 0, 0, 1
            converged = is_current & (decrement < tolerance)
            stalled = (
                is_current & (trials - moves >= STALLED_STEPS) & (decrement < STALLED_DECREMENT)
            )
            arrived = active & (converged | stalled)
            stuck = active & ((hessians == MAX_HESSIANS) | (is_current & (trials > MAX_HALVINGS)))
            log_marginal[arrived | stuck], active = np.nan, active & ~(arrived | stuck)
            if (found := arrived & roots.definite).any():
                # Floating point must be able to tell a Gaussian's draws apart.
                rounding = self.target.density.precision * self._magnitudes(origins, y[:, :dim])
                found &= (roots.pivots > MIN_RESOLUTION * rounding).all(axis=1)
                log_marginal[found] = (values + self.log_det(roots))[found]
                # The last step is taken on trust, but not where steps have failed, as at a kink.
                trusted = found & converged
                log_marginal[trusted] += decrement[trusted] / 2
                y[trusted, :dim] += steps[trusted]
            if len(rows := active.nonzero()[0]):
                tried = y[rows]
                tried[:, :dim] += lengths[rows, None] * steps[rows]
                new_values, new_gradients = self._evaluate(origins[rows], tried)
                rose = (rise := new_values - values[rows]) > 0
                lengths[rows] *= _vertex(lengths[rows] * decrement[rows], rise)
                trials[rows], moves[rows], rows = trials[rows] + 1, moves[rows] + rose, rows[rose]
                y[rows], values[rows], gradients[rows] = (
                    tried[rose],
                    new_values[rose],
                    new_gradients[rose],
                )
        return Conditionals(y, roots, log_marginal)

    def centred(self, hyper: Array, found: Conditionals) -> Conditionals:
        """Move skewed conditionals towards their means, by a Newton step on the mean gradient.

        If each term bends with one effect, a step of one sd in all effects gives that gradient.
        """
        if not self.is_skewed:
            return found
        roots, origins = found.roots, self.partition.origin(hyper)
        own = np.sqrt(np.maximum(roots.variances - (roots.columns**2).sum(axis=1), 0.0))
        step = own * scattered_signs(self.partition.dim)
        above, below = (self._evaluate(origins, found.modes + s)[1] for s in (step, -step))
        return found._replace(states=found.modes + _newton(roots, (above + below) / 2)[0])

    def draw(
        self, hyper: Array, found: Conditionals, z: Array, rng: np.random.Generator, copies: int = 1
    ) -> ConditionalDraws:
        """Evaluate the target at standardised draws `z` of each conditional."""
        offsets = self._by_roots(Root.push, found.roots, z)
        points = self.partition.lift(offsets) + self.centres(hyper, found)[:, None]
        if not self.partition.dim:
            return ConditionalDraws(points[:, :, None], found.log_marginal[:, None])
        values = self.target(points.reshape(-1, points.shape[2]))[0]
        return ConditionalDraws(points[:, :, None], values.reshape(z.shape[:2]))

    def centres(self, hyper: Array, found: Conditionals) -> Array:
        """Return the conditionals' means as points."""
        return self.partition.origin(hyper) + self.partition.lift(found.modes)

    def variances(self, found: Conditionals) -> Array:
        """Return each parameter's variance under each conditional."""
        return self.root_variances(found.roots)

    def root_variances(self, roots: Root) -> Array:
        """Do the same for the Gaussians alone, whatever is integrated out."""
        return self._by_roots(self.partition.variances, roots)

    def _by_roots(self, function: Callable[..., Array], roots: Root, *arrays: Array) -> Array:
        """Apply a function to a batch of roots and their rows of `arrays`; large ones singly."""
        if not roots.elimination.is_shared:
            return function(roots, *arrays)

        def of_row(row: int) -> Array:
            rows = slice(row, row + 1)
            return function(roots[rows], *(one[rows] for one in arrays))

        return np.concatenate(self.target.threads.map(of_row, range(len(roots))))

    def log_det(self, roots: Root) -> Array:
        """Return the log determinant of the roots, in the coordinates that are drawn."""
        return roots.log_det

    def hessians(self, origins: Array, states: Array, gradients: Array | None = None) -> Hessians:
        """Return the negative Hessians that stand for conditionals."""
        return self.curvature.measure(origins + self.partition.lift(states), gradients)

    def _evaluate(self, origins: Array, states: Array) -> tuple[Array, Array]:
        """Return log densities, and their gradients in the latent coordinates."""
        values, gradients = self.target(origins + self.partition.lift(states))
        return values, self.partition.restrict(gradients)

    def _roots_at(
        self, origins: Array, states: Array, gradients: Array | None
    ) -> tuple[Root, Array]:
        """Also return for which rows every probe was possible."""
        hessians, possible = self.hessians(origins, states, gradients), np.ones(len(states), bool)
        for part in hessians:
            if part.size:
                possible &= np.isfinite(part.reshape(len(states), -1).sum(axis=1))
        points = origins + self.partition.lift(states[:, : self.partition.dim])
        return self.curvature.factor(hessians, points), possible

    def _start(self, hyper: Array) -> tuple[Array, Array, Root]:
        """Return states by a linear fit through the nearest, the nearest's own, and near roots."""
        # Where all parameters are hyperparameters there is nothing to start.
        if not (self._states and self.partition.dim):
            centre = np.tile(self.partition.centre, (len(hyper), 1))
            return centre, centre.copy(), Root.join([self.curvature.unit] * len(hyper))
        places, kept = self._places, list(self._roots)
        distances = _distances(hyper, places)
        if len(places) > self._first_valid + 2 * hyper.shape[1]:
            distances[:, : self._first_valid] += distances.max()
        nearest = np.argsort(distances, axis=1)[:, : 2 * hyper.shape[1] or 1]
        states = np.array([self._states[index] for index in nearest.ravel().tolist()])
        states, first = states.reshape(*nearest.shape, -1), places[nearest[:, 0]]
        weights = _combination(places[nearest] - first[:, None], hyper - first)
        # Two known points that nearly coincide say little about a distant one.
        weights /= np.maximum(np.abs(weights).sum(axis=1, keepdims=True) / 2, 1)
        predicted = states[:, 0] + np.einsum("nj,njp->np", weights, states - states[:, :1])
        used = sorted(set(sources := distances[:, kept].argmin(axis=1).tolist()))
        roots = Root.join([self._roots[kept[index]] for index in used])
        return (
            predicted,
            states[:, 0],
            roots[np.searchsorted(used, sources)] if sources != used else roots,
        )

    def _magnitudes(self, origins: Array, latent: Array) -> Array:
        return self.partition.magnitudes(origins, latent)


def scattered_signs(count: int) -> Array:
    """Return fixed signs that follow no pattern which a model is likely to have."""
    return np.where(np.sin(1e3 * np.arange(count) ** 1.5) > 0, 1.0, -1.0)


def _distances(rows: Array, others: Array) -> Array:
    return distance.cdist(rows, others, "cityblock")


def _combination(spans: Array, wanted: Array) -> Array:
    """Return the least weights on each row's `spans` that make `wanted`, less thin directions."""
    gram = spans.mT @ spans
    # The factor s^4 / (s^4 + ridge) on a singular value s is a step, and needs no decomposition.
    ridge = (THIN_SPAN**2 * gram.trace(axis1=1, axis2=2)) ** 2 + np.finfo(float).tiny
    damped = gram @ gram + ridge[:, None, None] * np.eye(gram.shape[1])
    return (spans @ np.linalg.solve(damped, gram @ wanted[..., None]))[..., 0]


def _newton(roots: Root, gradients: Array) -> tuple[Array, Array]:
    """Return each row's Newton step and decrement."""
    steps = roots.newton_step(gradients[:, None])[:, 0]
    return steps, np.vecdot(steps, gradients)


def _replaced(roots: Root, rows: Array, new: Root) -> Root:
    if len(rows) == len(roots):
        return new
    order = np.arange(len(roots))
    order[rows] = len(roots) + np.arange(len(rows))
    return Root.join([roots, new])[order]


def _vertex(expected: Array, rise: Array) -> Array:
    """Return the best multiple of a step, by the parabola with its first slope and its rise."""
    return np.minimum(np.fmax(expected / (2 * np.maximum(expected - rise, 0)), 0.1), 4.0)
