"""Bring points that differ only by a symmetry to one labelling, or to one sign."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.modes.symmetries import Symmetry, moved_by, without_labelling


@dataclass(frozen=True)
class Labelling:
    """Chooses, of all images under some `symmetries`, the one that is nearest to a `pivot`."""

    symmetries: Sequence[Symmetry]
    pivot: Gaussian

    @classmethod
    def of(cls, symmetries: Sequence[Symmetry], pivot: Gaussian) -> "Labelling":
        """Keep the symmetries that take a pivot elsewhere, and that have finitely many images."""
        turning = moved_by(without_labelling(symmetries), pivot.dim)
        finite = [one for one in symmetries if one.kind in ("sign", "permutation")]
        kept = [one for one in finite if not turning[one.moved].any()]
        return cls([one for one in kept if one.is_broken_by(pivot)], pivot)

    @property
    def log_count(self) -> float:
        """The logarithm of the number of labellings."""
        sizes = (max(len(one.matrix), 2) for one in self.symmetries)
        return sum(math.lgamma(size + 1) for size in sizes)

    def __call__(self, points: Array) -> Array:
        """Return the chosen image of each point."""
        for symmetry in self.symmetries:
            relabel = self._signed if symmetry.kind == "sign" else self._permuted
            points = relabel(symmetry, points)
        return points

    def keeps(self, points: Array) -> Array:
        """Return which points are their own chosen image."""
        return np.asarray(np.isclose(self(points), points).all(axis=1))

    def _signed(self, symmetry: Symmetry, points: Array) -> Array:
        moved, pivot = symmetry.moved, self.pivot
        is_opposite = points[:, moved] @ (pivot.mean / pivot.sd**2)[moved] < 0
        return np.where(is_opposite[:, None], symmetry.apply(points), points)

    def _permuted(self, symmetry: Symmetry, points: Array) -> Array:
        own, (wanted,) = (symmetry.components(one) for one in (points, self.pivot.mean[None]))
        # The distance must not depend on the labels, so a row's components share one variance.
        variances = np.concatenate(
            [(self.pivot.sd[rows] ** 2).mean(axis=1) for rows in symmetry.blocks]
        )
        # The nearest arrangement has the largest inner product, since all have the same length.
        products = (wanted.T / variances) @ own
        orders = np.array([optimize.linear_sum_assignment(one, True)[1] for one in products])
        return symmetry.with_components(points, np.take_along_axis(own, orders[:, None], axis=2))


def relabelled_chains(chains: Array, symmetries: Sequence[Symmetry], home: Gaussian) -> Array:
    """Bring draws of the shape (chain, draw, d) to the labelling at `home`, if that has one.

    If it sits between the labellings, the first chain's may do.
    """
    points = chains.reshape(-1, home.dim)
    first = Gaussian(chains[0].mean(axis=0), chains[0].std(axis=0))
    at_home = Labelling.of(symmetries, home)
    # Chance alone can put one chain off the centre of a prior's own symmetry.
    others = [one for one in Labelling.of(symmetries, first).symmetries if len(one.blocks) > 1]
    others = [one for one in others if not one.is_broken_by(home)]
    points = Labelling(others, first)(at_home(points))
    return points.reshape(chains.shape)
