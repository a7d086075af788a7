"""Integrate independent groups of one or two effects out, all at once.

Given the other parameters, each group's terms involve no other group. One evaluation of the terms
is therefore one node of a rule in every group. Modes are sought with the Gauss-Hermite rule, which
is smooth but slightly biased. Draws use a lattice with a random shift, stretched over the line by a
logit: its integral is unbiased, and a node picked by its share is an exact draw under that weight.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.structure import adder

# The rules on offer, for groups of one effect and of two: Gauss and Hermite's nodes per effect, and
# a lattice's nodes in all, which for two are Fibonacci's numbers.
ORDERS = ((7, 9, 12, 16, 20, 25, 32, 40, 50, 64), (4, 5, 7, 9, 12, 15))
LATTICES = ((4, 5, 6, 8, 10, 13, 16, 20, 26, 34, 48), (13, 21, 34, 55, 89, 144))
# A rule of more nodes than this is drawn in,
TIGHT_FROM = 8
# by this power of the excess.
TIGHTENING = 0.3
GOLDEN_RATIO = (1 + 5**0.5) / 2
# Nodes are placed again while a group's mean or log sd moves by more than this, in its sds.
MAX_NODE_MOVE = 0.7
MAX_PLACING_ERROR = 0.02
MAX_PLACINGS = 6
NEGLIGIBLE_SHARE = 1e-8
# Terms that should be equal may differ by this many roundings of the log density.
TERM_ROUNDINGS = 1000


class Integral(NamedTuple):
    """The groups integrated out at one point.

    Attributes
    ----------
    value : float
        The log density of the other parameters.
    log_masses : array of shape (group,)
        Each group's part of that.
    means, roots : array
        Each group's conditional mean, and a lower triangular root of its covariance.
    effects, shares, terms : array
        With the leading axes (node, group): the effects there, that node's share of the group's
        mass, and the sum of the group's terms.
    """

    value: float
    log_masses: Array
    means: Array
    roots: Array
    effects: Array
    shares: Array
    terms: Array


class Quadrature:
    """Rules of an `order` and of so many `nodes` for the `groups`, rows of latent coordinates."""

    def __init__(
        self, target: Target, partition: Partition, groups: Array, order: int, nodes: int = 0
    ) -> None:
        structure = partition.structure
        assert structure.owners is not None
        self._target, self._partition, self.groups = target, partition, groups
        self.order, self.nodes = order, nodes
        self.params = partition.latent[groups]
        self.units = partition.lift(np.ones(partition.dim))[self.params]
        group_of = np.full(partition.dim + 1, -1)
        group_of[groups] = np.arange(len(groups))[:, None]
        self._owners = group_of[structure.owners].max(axis=0)
        self._by_group, self._others = adder(self._owners, len(groups)), self._owners < 0

    def integrate(self, origin: Array, latent: Array, roots: Array) -> Integral:
        """Integrate by the smooth rule, which starts around the effects in `latent` and adapts."""
        centres = latent[self.groups]
        for _ in range(MAX_PLACINGS):
            found = self._integrate(
                origin, latent, centres, roots, _gauss_hermite(self.order, centres.shape[1])
            )
            sds, known = (np.diagonal(root, axis1=1, axis2=2) for root in (found.roots, roots))
            stretches = np.abs(np.log(sds / known))
            move = max(np.abs((found.means - centres) / known).max(), stretches.max())
            # A rule of n nodes misses s^n of a normal whose log sd it has wrong by s.
            is_misplaced = move > MAX_NODE_MOVE or (stretches**self.order).sum() > MAX_PLACING_ERROR
            if not (np.isfinite(found.value) and is_misplaced):
                break
            # A rule that saw only a flank of the mass knows little about its width.
            centres, roots = found.means, found.roots * np.maximum(known / sds / 2, 1)[:, None]
        return found

    def sample(
        self, origin: Array, latent: Array, roots: Array, rng: np.random.Generator
    ) -> Integral:
        """Integrate without bias, by a rule with a random shift in each group."""
        rule = _lattice(self.nodes, rng.random(self.groups.shape))
        return self._integrate(origin, latent, latent[self.groups], roots, rule)

    def noise(self, origin: Array, latent: Array, roots: Array, rng: np.random.Generator) -> float:
        """Return the sd of a sampled integral's value."""
        first, second = (self.sample(origin, latent, roots, rng).log_masses for _ in range(2))
        return float(np.linalg.norm(first - second) / np.sqrt(2))

    def complete(
        self, origin: Array, latent: Array, found: Integral, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw points by picking a node in each group; also return the log densities they imply."""
        below, groups = np.cumsum(found.shares[:-1], axis=0), np.arange(len(self.groups))
        picks = np.array([(below < rng.random(len(groups))).sum(axis=0) for _ in range(count)])
        values = found.value + (found.terms[picks, groups] - found.log_masses).sum(axis=1)
        return self._points(origin, latent, found.effects[picks, groups]), values

    def confirms(self, point: Array, value: float) -> bool:
        """Return whether a completed point has its implied value, as it does if no groups touch."""
        gap = abs(self._target.terms(point[None]).sum() - value)
        return bool(gap < 1e-4 + TERM_ROUNDINGS * self._target.density.precision * abs(value))

    def gradient(self, origin: Array, latent: Array, found: Integral) -> Array:
        """Return the latent gradient of an integral's value: the terms', weighted by the shares."""
        # Overflow at a node without weight must not spoil the sum.
        effects = np.where(found.shares[..., None] > NEGLIGIBLE_SHARE, found.effects, found.means)
        shares = np.column_stack([found.shares, np.full(len(effects), 1 / len(effects))])
        points = self._points(origin, latent, effects)
        gradients = self._target.weighted_terms(points, shares.take(self._owners, axis=1))[1]
        gradient = self._partition.restrict(gradients.sum(axis=0))
        gradient[self.groups] = 0.0
        return gradient

    def _points(self, origin: Array, latent: Array, effects: Array) -> Array:
        points = np.tile(origin + self._partition.lift(latent), (len(effects), 1))
        points[:, self.params] = origin[self.params] + effects * self.units
        return points

    def _integrate(
        self, origin: Array, latent: Array, centres: Array, roots: Array, rule: tuple[Array, Array]
    ) -> Integral:
        z, log_weights = np.broadcast_to(rule[0], (len(rule[0]), *centres.shape)), rule[1]
        effects = centres + np.einsum("gab,kgb->kga", roots, z)
        every_term = self._target.terms(self._points(origin, latent, effects))
        terms = np.array([self._by_group @ row for row in every_term])
        shares = terms + log_weights
        shares -= (peaks := shares.max(axis=0))
        masses = np.exp(shares, out=shares).sum(axis=0)
        shares /= masses
        log_masses = peaks + np.log(masses * np.diagonal(roots, axis1=1, axis2=2).prod(axis=1))
        # The other terms are the same at every node, unless one overflowed there.
        value = log_masses.sum() + every_term[:, self._others].sum(axis=1).max()
        if not np.isfinite(value):
            return Integral(-np.inf, log_masses, centres, roots, effects, shares, terms)
        # The moments are taken in the rule's own coordinates, where they are of order one.
        weighted = shares[..., None] * z
        shift, cov = weighted.sum(axis=0), np.einsum("kga,kgb->gab", weighted, z)
        cov -= shift[:, :, None] * shift[:, None] - 1e-9 * np.eye(z.shape[2])
        means = centres + np.einsum("gab,gb->ga", roots, shift)
        roots = roots * np.sqrt(cov) if z.shape[2] == 1 else roots @ np.linalg.cholesky(cov)
        return Integral(value, log_masses, means, roots, effects, shares, terms)


@cache
def _gauss_hermite(order: int, size: int) -> tuple[Array, Array]:
    """Return a product rule's nodes, and log weights for an integrand with no normal factor."""
    z, weights = special.roots_hermitenorm(order)
    # A long rule reaches further than it needs to, and is more exact with its nodes drawn in.
    tightness = min((TIGHT_FROM / order) ** TIGHTENING, 1.0)
    grid = np.indices([order] * size).reshape(size, -1).T[:, None]
    return tightness * z[grid], (np.log(weights * tightness) + z**2 / 2)[grid].sum(axis=2)


def _lattice(nodes: int, shifts: Array) -> tuple[Array, Array]:
    """Return standardised nodes of shape (node, group, effect), and their log weights."""
    size = shifts.shape[1]
    steps = np.array([1, round(nodes / GOLDEN_RATIO)])[:size]
    u = np.arange(nodes)[:, None, None] * steps + shifts * [1, nodes][:size]
    u /= nodes
    u -= np.floor(u)
    u.clip(1e-12, 1 - 1e-12, out=u)
    # This width balances the error from the nodes' spacing against that from the tails.
    width = 0.5 * nodes ** (0.5 / size)
    below, above = np.log(u), np.log(1 - u)
    return width * (below - above), np.log(width**size / nodes) - (below + above).sum(axis=2)
