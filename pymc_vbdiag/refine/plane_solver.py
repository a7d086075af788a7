"""Laplace approximations off the skeleton's axes."""

import numpy as np
from scipy.interpolate import make_interp_spline

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.laplace import Conditional
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.refine.skeleton import Skeleton

# A proposal need not sit exactly on the mode: the weights make up for it.
LOOSE_MODE = 0.2
KEPT_ROOTS = 128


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
        self._kept = min(KEPT_ROOTS, max_draws(skeleton.planes.dim) // 16)
        self._on_axes = len(self._known)

    def log_mass(self, held: Array) -> float:
        """Return the Laplace approximation to the log marginal density of held values."""
        found = self(held)
        return -np.inf if found is None else found.log_mass

    def __call__(self, held: Array) -> Conditional | None:
        """Return the conditional Gaussian; None if no possible point was found on the plane."""
        position = self._skeleton.positions(held)
        known = np.array([place for place, _ in self._known])
        distances = np.abs((known - position) / self._scales).sum(axis=1)
        neighbour, near = self._known[int(np.argmin(distances))]
        predicted = near.mode + self._travel(position) - self._travel(neighbour)
        for start in (predicted, near.mode):
            found = self._skeleton.planes.laplace(held, start, near.root, tolerance=LOOSE_MODE)
            if found is not None:
                if found.converged:
                    self._known.append((position, found))
                    del self._known[self._on_axes : -self._kept]
                return found
        return None

    def _travel(self, position: Array) -> Array:
        moves = zip(self._paths, position, strict=True)
        return np.sum([path(min(max(t, low), high)) for (path, low, high), t in moves], axis=0)[:-1]
