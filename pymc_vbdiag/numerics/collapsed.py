"""The Laplace approximation to what is left once the groups are integrated out.

The Newton steps are the usual ones, with the quadrature's value and gradient. The effects stand at
their conditional means, and the Hessian's regression moves them along with the rest.
"""

from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.conditional import Conditionals, ConditionalSolver, Drawn, scattered_signs
from pymc_vbdiag.numerics.quadrature import Integral, Quadrature
from pymc_vbdiag.numerics.sparse.hessian import Hessians
from pymc_vbdiag.numerics.sparse.root import Root, inverse_root

# The variation of the quadrature's error that is tolerated while the mode is sought.
ROUGH_ERROR = 0.2
PLACES = 3
MAX_CORRECTED_HUBS = 10


class CollapsedSolver(ConditionalSolver):
    """A solver whose states end with the groups' widths. It starts from a plain one's mode."""

    tolerance = 0.05

    def __init__(self, plain: ConditionalSolver, hyper: Array, groups: Array) -> None:
        super().__init__(plain.target, plain.partition, groups)
        self.quadrature, self._stretch = Quadrature(self.target, self.partition, groups), None
        origin, modes = self.partition.origin(hyper), plain.at(hyper).modes
        roots = self.curvature.factor(plain.hessians(origin[None], modes))
        start = Conditionals(modes, roots, np.zeros(1))
        upper = self.own_roots(start.roots)[0]
        found = self.quadrature.integrate(
            origin, start.modes[0], np.linalg.cholesky(upper @ upper.mT)
        )
        state = self._state(start.modes[0], found)
        self.drawn[self.quadrature.groups] = False
        self._first = state, start.roots
        self.quadrature.choose([(origin, *self.unpack(state))], ROUGH_ERROR)

    @property
    def draw_cost(self) -> int:  # type: ignore[override]
        """The evaluations that one value takes."""
        return self.quadrature.cost

    def own_roots(self, roots: Root) -> Array:
        """Return the Hessians' roots of each group's covariance, given the rest."""
        groups = self.quadrature.groups
        z = np.zeros((len(roots), groups.shape[1], self.partition.dim))
        z[:, np.arange(groups.shape[1]), groups] = 1.0
        return roots.push(z)[..., groups].transpose(0, 2, 3, 1)

    def own_variances(self, roots: Root) -> Array:
        """Return the variances under `own_roots`, in the parameters' units."""
        return (self.own_roots(roots) ** 2).sum(axis=3) * self.quadrature.units**2

    def variances(self, found: Conditionals) -> Array:
        """Take the groups' own share from the quadrature."""
        variances, quadrature = super().variances(found), self.quadrature
        own = np.array([(self.unpack(state)[1] ** 2).sum(axis=2) for state in found.states])
        variances[:, quadrature.params] += own * quadrature.units**2
        variances[:, quadrature.params] -= self.own_variances(found.roots)
        return variances

    def draw(self, hyper: Array, found: Conditionals, z: Array, *, slopes: bool = False) -> Drawn:
        """Integrate the groups out at each draw of the rest; its `slopes` cost as much again."""
        partition, quadrature, moves = self.partition, self.quadrature, found.roots.push(z)
        origins, latents = partition.origin(hyper), found.modes[:, None] + moves
        values, gradients, integrals = np.empty(z.shape[:2]), np.zeros(z.shape), []
        variances = np.zeros((*z.shape[:2], partition.gaussian.dim))
        for i, (origin, state) in enumerate(zip(origins, found.states, strict=True)):
            roots = self.unpack(state)[1]
            for j, latent in enumerate(latents[i]):
                integral = quadrature.integrate(origin, latent, roots)
                values[i, j], latent[quadrature.groups] = integral.value, integral.means
                variances[i, j, quadrature.params] = (integral.roots**2).sum(
                    axis=2
                ) * quadrature.units**2
                if slopes and np.isfinite(integral.value):
                    gradients[i, j] = quadrature.gradient(origin, latent, integral)
                integrals += [(latent, integral)] * (j == 0)
        points, offsets = origins[:, None] + partition.lift(latents), partition.lift(moves)
        return Drawn(points, offsets, values, gradients, variances, integrals)

    def unpack(self, state: Array) -> tuple[Array, Array]:
        """Return the latent coordinates of a state, and the roots of the groups' covariances."""
        (count, size), dim = self.quadrature.groups.shape, self.partition.dim
        widths, roots = state[dim:].reshape(count, -1), np.zeros((count, size, size))
        roots[:, np.arange(size), np.arange(size)] = np.exp(widths[:, :size])
        if size == 2:
            roots[:, 1, 0] = widths[:, 2] * roots[:, 1, 1]
        return state[:dim], roots

    def log_det(self, roots: Root) -> Array:
        """Leave out the groups, whose pivots come first."""
        return roots.log_det - np.log(roots.pivots[:, self.quadrature.groups]).sum(axis=(1, 2))

    def hessians(self, origins: Array, states: Array, gradients: Array | None = None) -> Hessians:
        """Average the Hessians at one standard deviation to either side of the effects' means."""
        groups, sides = self.quadrature.groups, []
        signs = scattered_signs(groups.size).reshape(groups.shape)
        for side in (1, -1):
            latent = states[:, : self.partition.dim].copy()
            for row, state in zip(latent, states, strict=True):
                row[groups] += side * np.einsum("gab,gb->ga", self.unpack(state)[1], signs)
            sides.append(super().hessians(origins, latent))
        return Hessians(*((one + other) / 2 for one, other in zip(*sides, strict=True)))

    def _evaluate(self, origins: Array, states: Array) -> tuple[Array, Array]:
        """Also move each state's effects to their conditional moments."""
        values, gradients = np.empty(len(states)), np.zeros((len(states), self.partition.dim))
        for i, (origin, state) in enumerate(zip(origins, states, strict=True)):
            latent, roots = self.unpack(state)
            values[i] = (found := self.quadrature.integrate(origin, latent, roots)).value
            if np.isfinite(found.value) and self.quadrature.groups.size < len(latent):
                gradients[i] = self.quadrature.gradient(origin, latent, found)
            state[:] = self._state(latent, found)
        values[(failed := ~np.isfinite(gradients).all(axis=1))], gradients[failed] = -np.inf, 0.0
        return values, gradients

    def _state(self, latent: Array, found: Integral) -> Array:
        # Log sds and slopes, so that any linear fit through states gives valid roots.
        sds = np.diagonal(found.roots, axis1=1, axis2=2)
        widths = np.hstack([np.log(sds), found.roots[:, 1:, 0] / sds[:, 1:]])
        state = np.concatenate([latent, widths.ravel()])
        state[self.quadrature.groups] = found.means
        return state

    def _start(self, hyper: Array) -> tuple[Array, Array, Root]:
        if self._states:
            return super()._start(hyper)
        states = np.tile(self._first[0], (len(hyper), 1))
        return states, states.copy(), Root.join([self._first[1]] * len(hyper))

    def predict(self, hyper: Array) -> Conditionals:
        """Return conditionals with interpolated means, which saves two integrals for each."""
        states = self._start(hyper)[0]
        roots, possible = self._roots_at(self.partition.origin(hyper), states, None)
        return Conditionals(states, roots, np.where(possible, 0.0, -np.inf))

    def prediction_error(self, hyper: Array) -> float:
        """Return the mean Newton decrement at such means."""
        found = self.predict(hyper)
        values, gradients = self._evaluate(self.partition.origin(hyper), found.states)
        squares = (found.roots.pull(gradients[:, None]) ** 2).sum()
        return float(squares / len(hyper)) if np.isfinite(values).all() else np.inf

    def refine(self, hyper: Array, tolerance: float, rng: np.random.Generator) -> None:
        """Choose the nodes by the error's variation between rows of hyper values, the centre first.

        There, the Hessian of a few hubs is also put right by differences of the exact gradient.
        """
        found, origins = [self.at(row) for row in hyper], self.partition.origin(hyper)
        places = []
        for origin, one in zip(origins, found, strict=True):
            latent, roots = self.unpack(one.states[0])
            for z in rng.standard_normal((-(-PLACES // len(hyper)), 1, 1, len(latent))) * self.drawn:
                places += [(origin, latent + one.roots.push(z)[0, 0], roots)] * int(
                    np.isfinite(one.log_marginal[0])
                )
        self.quadrature.choose(places, tolerance)
        self._outdate()
        columns = found[0].roots.columns[0]
        if 0 < len(columns) <= MAX_CORRECTED_HUBS:
            states = np.repeat(found[0].states, len(columns) + 1, axis=0)
            states[1:, : self.partition.dim] += columns
            values, gradients = self._evaluate(origins[[0] * len(states)], states)
            falls = (gradients[0] - gradients[1:]) @ columns.T
            stretch, definite = inverse_root((falls + falls.T)[None] / 2)
            self._stretch = stretch[0].T if definite[0] and np.isfinite(values).all() else None

    def _roots_at(
        self, origins: Array, states: Array, gradients: Array | None
    ) -> tuple[Root, Array]:
        roots, possible = super()._roots_at(origins, states, gradients)
        if self._stretch is not None:
            roots = replace(roots, columns=self._stretch @ roots.columns)
        return roots, possible
