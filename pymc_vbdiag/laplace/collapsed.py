"""The Laplace approximation to what is left once the groups are integrated out.

The Newton steps are the usual ones, with the quadrature's value and gradient. The effects stand at
their conditional means, and the Hessian's regression moves them along with the rest.
"""

from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.laplace.conditional import (
    ConditionalDraws,
    Conditionals,
    ConditionalSolver,
    scattered_signs,
)
from pymc_vbdiag.laplace.quadrature import LATTICES, ORDERS, Integral, Quadrature
from pymc_vbdiag.laplace.sparse.hessian import Hessians
from pymc_vbdiag.laplace.sparse.root import Root, inverse_root

# The sd of an integral's logarithm, summed over all groups, that the rule must stay below.
MAX_INTEGRAL_NOISE = 0.2
# The smooth rule's bias moves a mode by a few times this many sds, per root of the groups' number.
MAX_RULE_BIAS = 0.005
MAX_CORRECTED_HUBS = 10
# With fewer effects, threads would mostly wait for Python's lock.
MIN_SHARED_EFFECTS = 2000


class CollapsedSolver(ConditionalSolver):
    """A solver whose states end with the groups' widths. It starts from a plain one's mode."""

    tolerance = 0.05

    def __init__(
        self, plain: ConditionalSolver, hyper: Array, groups: Array, rng: np.random.Generator
    ) -> None:
        super().__init__(plain.target, plain.partition, groups)
        self._orders, self._lattices = (rules[groups.shape[1] - 1] for rules in (ORDERS, LATTICES))
        self.quadrature = Quadrature(self.target, self.partition, groups, self._orders[1])
        self._stretch: Array | None = None
        self.drawn[groups] = False
        origin, modes = self.partition.origin(hyper), plain.at(hyper).modes
        roots = self.curvature.factor(plain.hessians(origin[None], modes))
        upper = self.own_roots(roots)[0]
        found = self.quadrature.integrate(origin, modes[0], np.linalg.cholesky(upper @ upper.mT))
        self._first = self._state(modes[0], found), roots
        self._choose_rules(origin, self._first[0], rng)

    @property
    def draw_cost(self) -> int:  # type: ignore[override]
        """The evaluations that one value takes."""
        return self.quadrature.nodes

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

    def draw(
        self, hyper: Array, found: Conditionals, z: Array, rng: np.random.Generator, copies: int = 1
    ) -> ConditionalDraws:
        """Integrate the groups out at each draw of the rest, and complete that `copies` times."""
        quadrature, origins = self.quadrature, self.partition.origin(hyper)
        latents = found.modes[:, None] + found.roots.push(z)
        points, values = np.empty((*z.shape[:2], copies, origins.shape[1])), np.empty(z.shape[:2])
        moments, units = np.empty((*z.shape[:2], 2, *quadrature.params.shape)), quadrature.units
        roots = [self.unpack(state)[1] for state in found.states]
        implied = np.empty((*z.shape[:2], copies))

        def fill(task: tuple[tuple[int, ...], np.random.Generator]) -> None:
            (i, j), own = task
            origin, latent = origins[i], latents[i, j]
            integral = quadrature.sample(origin, latent, roots[i], own)
            points[i, j], implied[i, j] = quadrature.complete(origin, latent, integral, copies, own)
            values[i, j] = integral.value
            moments[i, j, 0] = origin[quadrature.params] + integral.means * units
            moments[i, j, 1] = (integral.roots**2).sum(axis=2) * units**2

        # Asking for all at once makes the budget end at the same draw on any number of cores.
        self.target.budget.require(values.size * quadrature.nodes + len(values))
        is_large = quadrature.groups.size >= MIN_SHARED_EFFECTS
        # Only our own machine code can be called from several threads.
        threads = self.target.threads if is_large and self.target.density.kernel else Threads()
        generators = map(np.random.default_rng, rng.integers(2**63, size=values.size))
        threads.map(fill, list(zip(np.ndindex(values.shape), generators, strict=True)))
        for i in np.flatnonzero(np.isfinite(implied[:, -1, 0])):
            if not quadrature.confirms(points[i, -1, 0], implied[i, -1, 0]):
                values[i] = np.nan
        return ConditionalDraws(points, values, moments.reshape(*z.shape[:2], 2, -1))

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

    def sharpen(self, hyper: Array, rng: np.random.Generator) -> None:
        """Fit the rules to these hyperparameters, and put the Hessian of a few hubs right there.

        The latter is done by differences of the integral's own gradient.
        """
        found, origin = self.at(hyper), self.partition.origin(hyper)
        self._choose_rules(origin, found.states[0], rng)
        self._outdate()
        columns = found.roots.columns[0]
        if 0 < len(columns) <= MAX_CORRECTED_HUBS:
            states = np.repeat(found.states, len(columns) + 1, axis=0)
            states[1:, : self.partition.dim] += columns
            values, gradients = self._evaluate(np.tile(origin, (len(states), 1)), states)
            falls = (gradients[0] - gradients[1:]) @ columns.T
            stretch, definite = inverse_root((falls + falls.T)[None] / 2)
            self._stretch = stretch[0].T if definite[0] and np.isfinite(values).all() else None

    def _choose_rules(self, origin: Array, state: Array, rng: np.random.Generator) -> None:
        """Take the smallest lattice with little noise, and the lowest order that agrees with it."""
        quadrature, place = self.quadrature, (origin, *self.unpack(state))
        for quadrature.nodes in self._lattices:
            if quadrature.noise(*place, rng) < MAX_INTEGRAL_NOISE:
                break
        unbiased = quadrature.sample(*place, rng).value
        tolerance = 2 * MAX_INTEGRAL_NOISE + MAX_RULE_BIAS * np.sqrt(len(quadrature.groups))
        for quadrature.order in self._orders:
            if abs(quadrature.integrate(*place).value - unbiased) < tolerance:
                break

    def _roots_at(
        self, origins: Array, states: Array, gradients: Array | None
    ) -> tuple[Root, Array]:
        roots, possible = super()._roots_at(origins, states, gradients)
        if self._stretch is not None:
            roots = replace(roots, columns=self._stretch @ roots.columns)
        return roots, possible
