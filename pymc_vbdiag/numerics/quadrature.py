"""Integrate independent groups of one or two effects out, all at once.

Given the other parameters, each group's terms involve no other group. One evaluation of the terms
is therefore one node of adaptive Gauss-Hermite quadrature in every group.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.partition import Partition
from pymc_vbdiag.numerics.sparse.structure import adder

# The rules on offer, in nodes per effect, for groups of one effect and of two.
RULES = ((3, 5, 7, 9, 12, 16, 20, 25, 32, 40, 50, 64), (3, 4, 5, 7, 9, 12, 15))
# Nodes are placed again while a group's mean or log sd moves by more than this, in its sds.
MAX_MOVE = 0.7
MAX_PLACING_ERROR = 0.02
# A rule of more nodes than this is drawn in, by this power of the excess.
TIGHT_FROM = 8
TIGHTENING = 0.3
# The error is taken to vary by at least this share of itself over the posterior.
LEAST_VARIATION = 0.1
MAX_PLACINGS = 6
MAX_MOMENT_ERROR = 0.02
NEGLIGIBLE_SHARE = 1e-8


class Integral(NamedTuple):
    """The groups integrated out at one point; arrays have a row per group.

    Attributes
    ----------
    value : float
        The log density of the other parameters.
    means, roots : array
        The effects' conditional means, and lower triangular roots of their covariances.
    effects, shares : array
        The effects at each node, and that node's share of each group's mass.
    """

    value: float
    means: Array
    roots: Array
    effects: Array
    shares: Array

    @property
    def skewness(self) -> Array:
        """That of each effect."""
        z = (self.effects - self.means) / np.linalg.norm(self.roots, axis=2)
        return np.einsum("kg,kgb->gb", self.shares, z * z * z)


class Quadrature:
    """A rule with `nodes` per effect for the `groups`, which are rows of latent coordinates."""

    def __init__(self, target: Target, partition: Partition, groups: Array) -> None:
        structure = partition.structure
        assert structure.owners is not None
        self._target, self._partition, self.groups = target, partition, groups
        self.params = partition.latent[self.groups]
        self.units = partition.lift(np.ones(partition.dim))[self.params]
        group_of = np.full(partition.dim + 1, -1)
        group_of[self.groups] = np.arange(len(self.groups))[:, None]
        self._owners = group_of[structure.owners].max(axis=0)
        self._by_group, self._others = adder(self._owners, len(self.groups)), self._owners < 0
        self.rules = RULES[self.groups.shape[1] - 1]
        self.nodes = self.rules[2]

    @property
    def cost(self) -> int:
        """The evaluations that one integral takes."""
        return self.nodes ** self.groups.shape[1]

    def integrate(self, origin: Array, latent: Array, roots: Array, nodes: int = 0) -> Integral:
        """Integrate around the effects in `latent`, with these roots for the widths."""
        centres, nodes = latent[self.groups], nodes or self.nodes
        for _ in range(MAX_PLACINGS):
            found = self._integrate(origin, latent, centres, roots, nodes)
            sds, known = (np.diagonal(root, axis1=1, axis2=2) for root in (found.roots, roots))
            stretches = np.abs(np.log(sds / known))
            move = max(np.abs((found.means - centres) / known).max(), stretches.max())
            # A rule of n nodes misses s^n of a normal whose log sd it has wrong by s.
            error = (stretches**nodes).sum()
            if not (np.isfinite(found.value) and (move > MAX_MOVE or error > MAX_PLACING_ERROR)):
                break
            # A rule that saw only a flank of the mass knows little about its width.
            centres, roots = found.means, found.roots * np.maximum(known / sds / 2, 1)[:, None]
        return found

    def gradient(self, origin: Array, latent: Array, found: Integral) -> Array:
        """Return the latent gradient of an integral's value: the terms', weighted by the shares."""
        used = found.shares.max(axis=1) > NEGLIGIBLE_SHARE
        shares = found.shares[used]
        # Overflow at a node without weight must not spoil the sum.
        effects = np.where(
            shares[..., None] > NEGLIGIBLE_SHARE**2, found.effects[used], found.means
        )
        weights = np.column_stack([shares, np.full(len(shares), 1 / len(shares))])[:, self._owners]
        _, gradients = self._target.terms(self._points(origin, latent, effects), weights)
        gradient = self._partition.restrict(gradients.sum(axis=0))
        gradient[self.groups] = 0.0
        return gradient

    def errors(
        self, origin: Array, latent: Array, found: Integral, rng: np.random.Generator
    ) -> Array:
        """Return an integral's error in its value, and in the groups' means and sds at worst.

        It is measured against a finer rule, and against a mix of nodes, where groups that do
        touch each other would show.
        """
        latent, finer = latent.copy(), round(1.4 * self.nodes) + 1
        latent[self.groups] = found.means
        other = self.integrate(origin, latent, found.roots, finer)
        moved = np.array([found.means + np.diagonal(found.roots, axis1=1, axis2=2)] * 3)
        is_moved = rng.random(len(self.groups)) < 0.5
        moved[0], moved[2, ~is_moved] = found.means, found.means[~is_moved]
        terms, _ = self._target.terms(self._points(origin, latent, moved))
        expected = np.where(np.r_[is_moved, False][self._owners], terms[1], terms[0])
        return np.r_[
            other.value - found.value + np.abs(terms[2] - expected).sum(), _gap(found, other)
        ]

    def choose(self, places: list[tuple[Array, Array, Array]], tolerance: float) -> None:
        """Take the fewest nodes whose error, summed over the groups, differs little between places.

        Each place holds the arguments of `integrate`. Among several, no coarser rule is tried.
        """

        @cache
        def integrals(nodes: int) -> list[Integral]:
            return [self.integrate(*place, nodes) for place in places]

        start = self.rules.index(self.nodes) if len(places) > 1 else 0
        for self.nodes, finer in zip(self.rules[start:], self.rules[start + 2 :], strict=False):  # noqa: B020
            if _agree(integrals(self.nodes), integrals(finer), tolerance):
                return
        self.nodes = self.rules[-2]

    def step_up(self) -> bool:
        """Take the next finer rule, if there is one."""
        is_finest = self.nodes >= self.rules[-2]
        self.nodes = self.rules[self.rules.index(self.nodes) + (not is_finest)]
        return not is_finest

    def _points(self, origin: Array, latent: Array, effects: Array) -> Array:
        points = np.tile(origin + self._partition.lift(latent), (len(effects), 1))
        points[:, self.params] = origin[self.params] + effects * self.units
        return points

    def _integrate(
        self, origin: Array, latent: Array, centres: Array, roots: Array, nodes: int
    ) -> Integral:
        z, log_weights = _rule(nodes, self.groups.shape[1])
        effects = centres + np.einsum("gab,kb->kga", roots, z)
        terms, _ = self._target.terms(self._points(origin, latent, effects))
        shares = np.array([self._by_group @ row for row in terms]) + log_weights[:, None]
        shares -= (peaks := shares.max(axis=0))
        masses = np.exp(shares, out=shares).sum(axis=0)
        shares /= masses
        log_det = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()
        value = (peaks + np.log(masses)).sum() + log_det + terms[len(z) // 2, self._others].sum()
        # The moments are taken in the rule's own coordinates, where they are of order one.
        shift = shares.T @ z
        cov = (shares.T @ np.einsum("ka,kb->kab", z, z).reshape(len(z), -1)).reshape(roots.shape)
        cov -= shift[:, :, None] * shift[:, None] - 1e-9 * np.eye(z.shape[1])
        means = centres + np.einsum("gab,gb->ga", roots, shift)
        if not np.isfinite(value):
            return Integral(-np.inf, centres, roots, effects, shares)
        roots = roots * np.sqrt(cov) if z.shape[1] == 1 else roots @ np.linalg.cholesky(cov)
        return Integral(value, means, roots, effects, shares)


@cache
def _rule(nodes: int, size: int) -> tuple[Array, Array]:
    """Return a product rule's nodes, and log weights for an integrand with no normal factor."""
    z, weights = special.roots_hermitenorm(nodes)
    # A long rule reaches further than it needs to, and is more exact with its nodes drawn in.
    tightness = min((TIGHT_FROM / nodes) ** TIGHTENING, 1.0)
    grid = np.indices([nodes] * size).reshape(size, -1).T
    return tightness * z[grid], (np.log(weights * tightness) + z**2 / 2)[grid].sum(axis=1)


def _gap(one: Integral, other: Integral) -> Array:
    """Return the largest differences between the groups' means, and their sds, in sds."""
    own, sds = (np.linalg.norm(found.roots, axis=2) for found in (one, other))
    return np.abs([one.means - other.means, own - sds] / sds).max(axis=(1, 2))


def _agree(coarse: list[Integral], fine: list[Integral], tolerance: float) -> bool:
    errors = np.array([one.value - other.value for one, other in zip(coarse, fine, strict=True)])
    spread = max(np.std(errors, ddof=len(errors) > 1), LEAST_VARIATION * abs(errors.mean()))
    return bool(spread < tolerance and _gap(coarse[0], fine[0]).max() < MAX_MOMENT_ERROR)
