"""Laplace approximations off the skeleton's axes."""

from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.ascent import Position
from pymc_vbdiag.core.curvature import Root
from pymc_vbdiag.core.laplace import Conditional, settle
from pymc_vbdiag.core.limits import MAX_STORED_VALUES
from pymc_vbdiag.refine.skeleton import Skeleton

# A proposal need not sit exactly on the mode: the weights make up for it.
LOOSE_MODE = 0.2
KEPT_ROOTS = 128
MAX_SHARED_STEPS = 2


class PlaneSolver:
    """Finds the Laplace approximation on any plane, starting from the nearest known one."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        self._scales = np.sqrt([profile.variance for profile in skeleton.profiles])
        self._known: list[tuple[Array, Conditional]] = []
        self._paths = []
        for axis, walk in zip(np.eye(len(skeleton.walks)), skeleton.walks, strict=True):
            nodes = sorted(walk.found)
            self._known += [(node * axis, walk.found[node]) for node in nodes]
            modes = [np.r_[walk.found[node].mode, 0.0] for node in nodes]
            self._paths.append((make_interp_spline(nodes, modes, k=2), nodes[0], nodes[-1]))
        self._kept = int(np.clip(MAX_STORED_VALUES // (4 * skeleton.planes.size), 1, KEPT_ROOTS))
        self._on_axes = len(self._known)

    def log_mass(self, held: Array) -> float:
        """Return the Laplace approximation to the log marginal density of held values."""
        found = self(held)
        return -np.inf if found is None else found.log_mass

    def __call__(self, held: Array) -> Conditional | None:
        """Return the conditional Gaussian; None if no possible point was found on the plane."""
        (start,), (near,) = self._predict(held[None])
        return self._remember(held, self._solve_alone(held, start, near))

    def solve_together(self, held: Array) -> list[Conditional | None]:
        """Solve many planes, making the usual steps on all of them in one batch each.

        Those are Newton steps with a neighbour's curvature, then one Hessian. A plane that needs
        more goes on alone.
        """
        planes = self._skeleton.planes
        y, nears = self._predict(held)
        values, gradients, arrived = self._approach(planes.origin(held), y, nears)
        roots = iter(planes.curvatures(held[arrived], y[arrived], gradients[arrived]))
        solved = []
        for i, near in enumerate(nears):
            here = Position(y[i], values[i], gradients[i])
            root = next(roots) if arrived[i] else None
            found = root and settle(here, root, LOOSE_MODE)
            found = found or self._solve_alone(held[i], here, near, root)
            solved.append(self._remember(held[i], found))
        return solved

    def _approach(self, origins: Array, y: Array, nears: list[Conditional]) -> tuple[Array, ...]:
        """Move each row of `y` towards its mode; return the values, gradients and which arrived."""
        planes = self._skeleton.planes

        def evaluate(rows: Array, offsets: Array) -> tuple[Array, Array]:
            values, gradients = planes.target(origins[rows] + planes.lift(offsets))
            return values, planes.restrict(gradients)

        values, gradients = evaluate(np.arange(len(y)), y)
        moving, arrived = np.flatnonzero(np.isfinite(values)), np.zeros(len(y), dtype=bool)
        for taken in range(MAX_SHARED_STEPS + 1):
            proposed = [nears[i].root.newton_step(gradients[i]) for i in moving]
            steps = np.reshape(proposed, (len(moving), planes.dim))
            far = np.einsum("ip,ip->i", steps, gradients[moving]) > LOOSE_MODE / 2
            arrived[moving[~far]] = True
            moving, steps = moving[far], steps[far]
            if not len(moving) or taken == MAX_SHARED_STEPS:
                break
            new_values, new_gradients = evaluate(moving, y[moving] + steps)
            rose = new_values > values[moving]
            moving = moving[rose]
            y[moving] += steps[rose]
            values[moving], gradients[moving] = new_values[rose], new_gradients[rose]
        return values, gradients, arrived

    def _solve_alone(
        self, held: Array, start: Array | Position, near: Conditional, root: Root | None = None
    ) -> Conditional | None:
        laplace = partial(self._skeleton.planes.laplace, held, tolerance=LOOSE_MODE)
        return laplace(start, root or near.root) or laplace(near.mode, near.root)

    def _predict(self, held: Array) -> tuple[Array, list[Conditional]]:
        """Return each plane's nearest known one, and its mode moved as those on the axes move."""
        positions = self._skeleton.positions(held)
        known = np.array([place for place, _ in self._known])
        nearest = np.abs((known - positions[:, None]) / self._scales).sum(axis=2).argmin(axis=1)
        nears = [self._known[index][1] for index in nearest]
        modes = np.array([near.mode for near in nears])
        for (path, low, high), t, s in zip(self._paths, positions.T, known[nearest].T, strict=True):
            modes += (path(t.clip(low, high)) - path(s.clip(low, high)))[:, :-1]
        return modes, nears

    def _remember(self, held: Array, found: Conditional | None) -> Conditional | None:
        if found is not None and found.converged:
            self._known.append((self._skeleton.positions(held), found))
            del self._known[self._on_axes : -self._kept]
        return found
