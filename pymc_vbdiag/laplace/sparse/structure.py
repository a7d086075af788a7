"""The shape of a Hessian: a few hubs that touch everything, and a sparse graph among the rest.

The rest is coloured so that no two coordinates of one colour share a term of the log density. Given
all others they are then independent, so a whole colour can be moved, or integrated, at once.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array, no_indices

HUB = -1


@dataclass(frozen=True)
class Structure:
    """Which coordinates touch which.

    Attributes
    ----------
    colours : array of shape (d,)
        Numbered from the largest on, or `HUB`.
    edges : array of shape (2, edge)
        The pairs that touch, neither of them a hub. The first has the lower colour.
    owners : array of shape (colour, term), optional
        The coordinate of each colour that a term touches, or -1. None if there are no terms.
    dense_terms : array
        Terms left out of that, which each read one sum of many coordinates, as a constraint does.
    summed : array
        The coordinates that those may touch.
    """

    colours: Array
    edges: Array = field(default_factory=lambda: np.empty((2, 0), dtype=int))
    owners: Array | None = None
    dense_terms: Array = field(default_factory=no_indices)
    summed: Array = field(default_factory=no_indices)

    @classmethod
    def dense(cls, dim: int) -> "Structure":
        """Make the shape that assumes nothing."""
        return cls(np.full(dim, HUB))

    @classmethod
    def from_owners(cls, dim: int, owners: Array, dense_terms: Array, summed: Array) -> "Structure":
        """Make the shape in which coordinates touch if they share a term."""
        colours, keys = np.full(dim, HUB), [no_indices()]
        for colour, own in enumerate(owners):
            colours[own[own >= 0]] = colour
            keys += [(other * dim + own)[(own >= 0) & (other >= 0)] for other in owners[:colour]]
        edges = np.array(np.divmod(np.unique(np.concatenate(keys)), dim))
        return cls(colours, edges, owners, dense_terms, summed)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.colours)

    @cached_property
    def hubs(self) -> Array:
        """The hubs' indices."""
        return np.flatnonzero(self.colours == HUB)

    @cached_property
    def members(self) -> list[Array]:
        """The coordinates of each colour."""
        return [np.flatnonzero(self.colours == c) for c in range(self.colours.max(initial=HUB) + 1)]

    @cached_property
    def is_sole(self) -> Array:
        """For both ends of each edge, whether the other is its only neighbour of that colour."""
        keys = self.edges * len(self.members) + self.colours[self.edges[::-1]]
        return np.bincount(keys.ravel(), minlength=1)[keys] == 1

    @cached_property
    def tangled(self) -> Array:
        """The pairs of colours with an edge that a difference of gradients cannot single out."""
        return np.unique(self.colours[self.edges[:, ~self.is_sole.any(axis=0)]].T, axis=0)

    @property
    def cost(self) -> int:
        """The evaluations that one Hessian takes."""
        by_terms = len(self.tangled) + 2 * len(self.dense_terms)
        return len(self.hubs) + len(self.members) + by_terms + (by_terms > 0)

    @cached_property
    def groups(self) -> Array | None:
        """The largest set of independent groups, a row each: one colour, or two that pair off."""
        if self.owners is None or not len(self.members):
            return None
        if np.isin(first := self.members[0], self.summed).any():
            return None
        for colour, members in enumerate(self.members[1:], start=1):
            between = (self.colours[self.edges].T == [0, colour]).all(axis=1)
            if between.sum() == len(members) == len(first) > 0 and self.is_sole[:, between].all():
                if not np.isin(members, self.summed).any():
                    return self.edges[:, between].T
        return first[:, None] if len(first) else None

    def without(self, removed: Array) -> "Structure":
        """Return the shape of the other coordinates, renumbered."""
        kept = np.ones(self.dim, dtype=bool)
        kept[removed] = False
        places = np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1]
        edges = places[self.edges[:, kept[self.edges].all(axis=0)]]
        owners = None if self.owners is None else places[self.owners]
        summed = places[self.summed[kept[self.summed]]]
        return replace(self, colours=self.colours[kept], edges=edges, owners=owners, summed=summed)


def greedy_colours(graph: sparse.csr_array, order: Array | None = None) -> Array:
    """Give each node in turn the lowest colour that none of its neighbours has."""
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()
    colours = [-1] * graph.shape[0]
    for node in range(len(colours)) if order is None else order.tolist():
        taken, colour = {colours[other] for other in neighbours[starts[node] : starts[node + 1]]}, 0
        while colour in taken:
            colour += 1
        colours[node] = colour
    return np.array(colours, dtype=int)


def adder(indices: Array, size: int) -> sparse.csr_array:
    """Return the matrix that adds each row of an array to the row with its index; -1 drops it."""
    rows = np.flatnonzero(indices >= 0)
    return sparse.csr_array((np.ones(len(rows)), (indices[rows], rows)), shape=(size, len(indices)))
