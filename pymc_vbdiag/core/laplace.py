"""Laplace approximations to the target on planes where some projections are held fixed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arrow import Arrow
from pymc_vbdiag.core.ascent import Position, ascend, line_search
from pymc_vbdiag.core.curvature import Root, root_from_differences
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# The Newton decrement at which a conditional mode is found: about 0.03 standard deviations off.
MODE_TOLERANCE = 1e-3
MAX_HESSIANS = 8
QUADRATIC_FALL = 1e-6


class Conditional(NamedTuple):
    """The Gaussian at the mode of one plane, in the plane's own coordinates."""

    mode: Array
    root: Root
    log_mass: float
    converged: bool


def settle(here: Position, root: Root, tolerance: float) -> Conditional | None:
    """Take the last Newton step, if the Newton decrement is below `tolerance`."""
    pulled = root.pull(here.gradient)
    if not (root.definite and (decrement := pulled @ pulled) < tolerance):
        return None
    log_mass = here.value + decrement / 2 + root.log_det
    return Conditional(here.point + root.push(pulled), root, log_mass, True)


def _power_of_two(values: Array) -> Array:
    """Round scales so that a probe adds to a point exactly.

    In a funnel's neck a hub's curvature is a difference of huge terms, which any rounding swamps.
    """
    return np.exp2(np.round(np.log2(values)))


class Planes:
    """The parallel planes ``origin(held) + lift(y)``, scaled by a frame.

    Parameters
    ----------
    held : array
        Indices of coordinates to hold, or a matrix whose rows are directions of projection.
        Values of `held` are measured from the frame's mean, in its standard deviations.
    arrow : Arrow, optional
        The shape of the target's Hessian. It applies only when coordinates are held.
    sheared : bool
        Whether each plane's origin is the frame's conditional mean. If not, origins differ only
        in the held coordinates.
    """

    def __init__(
        self,
        target: Target,
        frame: Gaussian,
        held: Array,
        arrow: Arrow | None = None,
        *,
        sheared: bool = True,
    ) -> None:
        self.target, self.frame, self.held = target, frame, held
        if held.ndim == 1:
            directions = np.zeros((len(held), frame.dim))
            directions[np.arange(len(held)), held] = 1.0
        else:
            directions, arrow = held, None
        normals = frame.pull(directions)
        self.scale = np.linalg.norm(normals, axis=1)
        normals = normals / self.scale[:, None]
        self.correlation = normals @ normals.T
        self._slope = frame.push(np.linalg.pinv(normals).T) if sheared else directions * frame.sd
        self._basis: Array | None = None
        if len(held) < frame.dim and held.ndim == 1 and (arrow is not None or frame.is_diagonal):
            is_free, sd = ~directions.any(axis=0), _power_of_two(frame.sd)
            self.free, self._free_sd = np.flatnonzero(is_free), sd[is_free]
            # Gathering is several times faster than scattering, so the held ones get a factor 0.
            self._sources, self._lift_sd = np.cumsum(is_free) - is_free, sd * is_free
        else:
            rotation = np.linalg.qr(normals.T, mode="complete").Q
            self._basis = frame.push(rotation[:, len(held) :].T)
            if held.ndim == 1:
                self._basis[:, held] = 0.0
        self.dim = frame.dim - len(held)
        self.arrow = arrow.without(held) if arrow else Arrow.dense(self.dim)
        # Forward differences balance rounding against the change of curvature.
        self._step = _power_of_two(np.array(10 * target.precision ** (1 / 3)))

    def origin(self, held: Array) -> Array:
        """Return the point of a plane where ``y = 0``."""
        return self.frame.mean + self.shift(held)

    def shift(self, held: Array) -> Array:
        """Map changes of the held values to changes of a plane's origin."""
        return np.dot(held, self._slope)

    def lift(self, y: Array) -> Array:
        """Map offsets within a plane to offsets of the parameters."""
        if self._basis is not None:
            return y @ self._basis
        offsets = y.take(self._sources, axis=-1, mode="clip")
        offsets *= self._lift_sd
        return offsets

    def restrict(self, gradients: Array) -> Array:
        """Map gradients in the parameters to gradients within a plane."""
        if self._basis is not None:
            return gradients @ self._basis.T
        return gradients.take(self.free, axis=-1) * self._free_sd

    def variances(self, root: Root) -> Array:
        """Return each parameter's variance under a conditional Gaussian."""
        if self._basis is not None:
            return ((root.columns @ self._basis) ** 2).sum(axis=0)
        return self.lift(np.sqrt(root.variances)) ** 2

    def evaluate(self, held: Array, y: Array) -> tuple[Array, Array]:
        """Return the log densities at points of one plane, and their gradients within it."""
        values, gradients = self.target(self.origin(held) + self.lift(y))
        return values, self.restrict(gradients)

    def curvature(self, held: Array, y: Array, gradient: Array | None = None) -> Root | None:
        """Measure the Hessian within a plane, at a point whose gradient may be known."""
        if gradient is None:
            gradient = self.evaluate(held, y[None])[1][0]
        return self.curvatures(held[None], y[None], gradient[None])[0]

    def curvatures(self, held: Array, y: Array, gradients: Array) -> list[Root | None]:
        """Measure the Hessians on many planes in one batch."""
        points = (self.origin(held) + self.lift(y))[:, None] + self._probes
        values, probed = self.target(points.reshape(-1, self.frame.dim))
        rows = gradients[:, None] - self.restrict(probed).reshape(*points.shape[:2], self.dim)
        pairs = zip(values.reshape(points.shape[:2]), rows / self._step, strict=True)
        return [root_from_differences(*pair, self.arrow) for pair in pairs]

    @cached_property
    def _probes(self) -> Array:
        return self.lift(self._step * self.arrow.probes)

    @property
    def size(self) -> int:
        """About how many numbers one plane's Laplace approximation holds."""
        return self.frame.dim * (self.arrow.cost + 1)

    def laplace(
        self,
        held: Array,
        start: Array | Position | None = None,
        guess: Root | None = None,
        *,
        tolerance: float = MODE_TOLERANCE,
    ) -> Conditional | None:
        """Find the mode and curvature on one plane; None if `start` is an impossible point.

        `guess` is the curvature on a nearby plane. Steps with it take one evaluation each, so
        that usually one new Hessian is enough.
        """

        def objective(y: Array) -> tuple[float, Array]:
            values, gradients = self.evaluate(held, y[None])
            return values[0], gradients[0]

        start = np.zeros(self.dim) if start is None else start
        here = start if isinstance(start, Position) else Position(start, *objective(start))
        if not np.isfinite(here.value):
            return None
        for _ in range(MAX_HESSIANS):
            here, _ = ascend(
                objective,
                here,
                tolerance=tolerance / 2,
                max_steps=min(self.arrow.cost // 2, 50) + (1 if guess else 10),
                precondition=guess.newton_step if guess else lambda gradient: gradient,
                first_step=np.inf if guess else 1.0,
            )
            root = self.curvature(held, here.point, here.gradient)
            if root is None:
                return None
            if found := settle(here, root, tolerance):
                return found
            step = root.newton_step(here.gradient)
            decrement = step @ here.gradient
            unfinished = Conditional(here.point, root, here.value + root.log_det, False)
            if (there := line_search(objective, here, step)) is None:
                break
            here, guess = there, root
            # A Newton step that lands on the mode shows that the Hessian is the same there.
            if found := settle(here, root, min(tolerance, QUADRATIC_FALL * decrement)):
                return found
        return unfinished


class Walk:
    """Laplace approximations along one line of held values, each started from its neighbours."""

    def __init__(
        self,
        planes: Planes,
        direction: Array,
        through: Array | float = 0.0,
        centre: Conditional | None = None,
    ) -> None:
        self._planes, self._direction, self._through = planes, direction, through
        self.found: dict[float, Conditional] = {} if centre is None else {0.0: centre}

    def __call__(self, positions: Array) -> Array:
        """Return the Tierney-Kass-Kadane log density: ``-inf`` if impossible, NaN if no mode."""
        return np.array([self._log_mass(float(position)) for position in positions])

    def _log_mass(self, position: float) -> float:
        if position in self.found:
            return self.found[position].log_mass
        if position != 0 and not self.found:
            return np.nan
        held = self._through + position * self._direction
        conditional = None
        for start, guess in self._starts(position):
            if (conditional := self._planes.laplace(held, start, guess)) is not None:
                break
        if conditional is None:
            return -np.inf
        if not conditional.converged:
            return np.nan
        self.found[position] = conditional
        return conditional.log_mass

    def _starts(self, position: float) -> list[tuple[Array | None, Root | None]]:
        """List starting points: along the line through the two nearest modes, then the nearest."""
        nearest = sorted(self.found, key=lambda known: abs(known - position))[:2]
        if not nearest:
            return [(None, None)]
        first = self.found[nearest[0]]
        if len(nearest) == 1:
            return [(first.mode, first.root)]
        rate = (first.mode - self.found[nearest[1]].mode) / (nearest[0] - nearest[1])
        return [(first.mode + rate * (position - nearest[0]), first.root), (first.mode, first.root)]
