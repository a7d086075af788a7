"""Draw planes round by round, and weighted points on each."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.laplace import Conditional
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.refine.plane_solver import PlaneSolver
from pymc_vbdiag.refine.proposals import Mixture, Product, Proposal, Ridges, Student
from pymc_vbdiag.refine.ridges import trace_ridges
from pymc_vbdiag.refine.skeleton import Skeleton
from pymc_vbdiag.refine.weights import student_draws

# Independent Sobol streams, whose scatter gives the error bars.
STREAMS = 16
PLANES_PER_STREAM = 4
MIN_ROUNDS = 2
# Ridges cost the square of the number of held coordinates.
MAX_RIDGES = 4
# Planes are solved together while their Hessians hold at most this many numbers.
VALUES_AT_ONCE = 1_000_000


class Draws(NamedTuple):
    """Weighted draws from planes, as columns."""

    log_weights: Array
    log_plane_density: Array
    streams: Array
    points: Array
    drift: Array
    variance: Array
    centre: Array


class Rounds:
    """The draws of all finished rounds.

    Attributes
    ----------
    lost : list of float
        Each round's share of planes that could not be fitted.
    peak : Conditional
        That of the densest plane, which may lie far from the skeleton's centre.
    """

    def __init__(self, skeleton: Skeleton, rng: np.random.Generator) -> None:
        self._skeleton, self._rng, planes = skeleton, rng, skeleton.planes
        self._solver = PlaneSolver(skeleton)
        parts = _proposal(skeleton, self._solver)
        self._streams = [Mixture(parts, len(skeleton.walks), rng) for _ in range(STREAMS)]
        self._each = PLANES_PER_STREAM * (1 if planes.arrow.cost > 2 else 2 if planes.dim else 4)
        self._most, count = max_draws(planes.frame.dim), STREAMS * self._each
        self._most_per_plane = max(self._most // (MIN_ROUNDS * count), 1)
        # Rows are set aside at once, since joining would double the memory; unused ones cost none.
        rows = int(min(self._most + 2 * count * self._most_per_plane, planes.target.remaining))
        wide = [np.empty((rows, planes.frame.dim)) for _ in range(4)]
        self._store = Draws(np.empty(rows), np.empty(rows), np.empty(rows, dtype=int), *wide)
        self._size = 0
        self._log_ratios: list[float] = []
        self.lost: list[float] = []
        self.peak = skeleton.centre

    @property
    def draws(self) -> Draws:
        """All draws so far."""
        return Draws(*(column[: self._size] for column in self._store))

    @property
    def full(self) -> bool:
        """Whether another round would take too much memory."""
        return self._size * (1 + 1 / len(self.lost)) > self._most

    def advance(self) -> bool:
        """Fit every stream's next planes and draw from them; false if none could be fitted."""
        planes = self._skeleton.planes
        held = np.vstack([stream.draw(self._each) for stream in self._streams])
        log_proposal, size, fitted = self._streams[0].logpdf(held), self._size, 0
        parts = min(1 + len(held) * planes.size // VALUES_AT_ONCE, len(held))
        for rows in np.array_split(np.arange(len(held)), parts):
            before = planes.target.evals
            solved = self._solver.solve_together(held[rows])
            cost = (planes.target.evals - before) / len(rows)
            rows = rows[[found is not None for found in solved]]
            if len(rows):
                found = [conditional for conditional in solved if conditional is not None]
                self.peak = max([self.peak, *found], key=lambda plane: plane.log_mass)
                draws = self._draw(held[rows], found, log_proposal[rows], rows // self._each, cost)
                for column, values in zip(self._store, draws, strict=True):
                    column[size : size + len(values)] = values
                size, fitted = size + len(draws.points), fitted + len(rows)
        if fitted:
            self._size = size
            self.lost.append(1 - fitted / len(held))
        return bool(fitted)

    def _draw(
        self,
        held: Array,
        found: list[Conditional],
        log_proposal: Array,
        streams: Array,
        cost: float,
    ) -> Draws:
        """Draw from planes that took `cost` evaluations each, the more the heavier they weigh."""
        planes = self._skeleton.planes
        log_masses = np.array([conditional.log_mass for conditional in found])
        self._log_ratios.extend(log_masses - log_proposal)
        shares = special.softmax(self._log_ratios)[-len(found) :] * len(self._log_ratios)
        # A normal conditional needs few draws, since the control variates remove their noise.
        usual = np.clip(3 * cost * self._skeleton.spread, min(cost / 3, 4), 40) if planes.dim else 0
        counts = np.round(usual * np.fmin(shares, 4)).clip(1, self._most_per_plane).astype(int)
        owners, ends = np.repeat(np.arange(len(found)), counts), np.cumsum(counts)
        parts = [
            (slice(end - n, end), c.root) for end, n, c in zip(ends, counts, found, strict=True)
        ]

        z, log_conditional = student_draws(len(owners), planes.dim, self._rng)
        centres = (planes.origin(held) + planes.lift(np.array([c.mode for c in found])))[owners]
        points = centres + planes.lift(np.vstack([root.push(z[own]) for own, root in parts]))
        values, gradients = planes.target(points) if planes.dim else (log_masses, points)
        slopes = planes.restrict(gradients)
        log_density = log_proposal + np.log(counts) - [root.log_det for _, root in parts]
        return Draws(
            values - log_conditional - log_density[owners],
            log_masses[owners],
            streams[owners],
            points,
            planes.lift(np.vstack([root.newton_step(slopes[own]) for own, root in parts])),
            np.array([planes.variances(root) for _, root in parts])[owners],
            centres,
        )


def _proposal(skeleton: Skeleton, solve: PlaneSolver) -> list[Proposal]:
    """Return the axes' product, and a second part for the bent tails that it misses."""
    count = len(skeleton.walks)
    if count == 1:
        return [Product(skeleton)]
    ridges = trace_ridges(skeleton, solve.log_mass) if count <= MAX_RIDGES else []
    return [Product(skeleton), Ridges(ridges) if len(ridges) == count else Student(skeleton)]
