"""The shape of a hierarchical model's Hessian.

A few *hubs* touch every coordinate, and the rest fall into small *blocks* that do not touch each
other. One difference of gradients per hub and one per position in a block then recover the whole
Hessian, however many blocks there are. A dense Hessian is the case of hubs alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_vbdiag.core.arrays import Array

# Padding every block to the largest must not cost more memory than it saves.
MAX_PADDING = 8


class Band(NamedTuple):
    """The entries of one diagonal of all blocks, and which of its places are not padding."""

    rows: Array
    columns: Array
    real: Array


@dataclass(frozen=True)
class Arrow:
    """Which of `dim` coordinates are hubs, and the blocks as rows padded with the index `dim`."""

    dim: int
    hubs: Array
    blocks: Array

    @classmethod
    def dense(cls, dim: int) -> "Arrow":
        """Make the shape that assumes nothing."""
        return cls(dim, np.arange(dim), np.empty((0, 0), dtype=int))

    @classmethod
    def from_pattern(cls, pattern: sparse.csr_array) -> "Arrow":
        """Find a cheap arrow that covers a symmetric pattern, by removing its busiest rows."""
        dim = pattern.shape[0]
        busiest = np.argsort(-np.diff(pattern.indptr), kind="stable")
        best = cls.dense(dim)
        for count in range(dim):
            if count + 1 >= best.cost:
                break
            rest = np.sort(busiest[count:])
            _, labels = connected_components(pattern[rest][:, rest], directed=False)
            sizes = np.bincount(labels)
            if count + sizes.max() < best.cost and len(sizes) * sizes.max() <= MAX_PADDING * dim:
                best = cls(dim, np.sort(busiest[:count]), pad_blocks(rest, labels, dim))
        return best

    @property
    def cost(self) -> int:
        """The gradient evaluations that one Hessian takes."""
        return len(self.hubs) + self.blocks.shape[1]

    def without(self, removed: Array) -> "Arrow":
        """Return the shape of the other coordinates, renumbered."""
        kept = np.ones(self.dim + 1, dtype=bool)
        kept[removed] = False
        renumbered = np.cumsum(kept) - 1
        renumbered[removed] = dim = self.dim - len(removed)
        return Arrow(dim, renumbered[self.hubs[kept[self.hubs]]], renumbered[self.blocks])

    def gather(self, vectors: Array) -> Array:
        """Return the entries of the blocks, of shape ``(..., blocks, size)``; 0 for padding."""
        if not self.dim:
            return np.zeros((*vectors.shape[:-1], *self.blocks.shape))
        entries = vectors.take(self.blocks, axis=-1, mode="clip")
        if self.is_padded:
            entries[..., self.padding] = 0.0
        return entries

    def scatter(self, entries: Array) -> Array:
        """Undo `gather`, with 0 for the hubs."""
        leading = entries.shape[:-2]
        flat = np.concatenate(
            [entries.reshape(*leading, self.blocks.size), np.zeros((*leading, 1))], axis=-1
        )
        return flat.take(self._places, axis=-1)

    @cached_property
    def padding(self) -> Array:
        """Which places of `blocks` are padding."""
        return self.blocks == self.dim

    @cached_property
    def is_padded(self) -> bool:
        """Whether the blocks differ in size."""
        return bool(self.padding.any())

    @cached_property
    def _places(self) -> Array:
        places = np.full(self.dim + 1, self.blocks.size)
        places[self.blocks.ravel()] = np.arange(self.blocks.size)
        return places[:-1]

    @cached_property
    def bands(self) -> list[Band]:
        """Each diagonal of the blocks above the main one."""
        bands = []
        for offset in range(1, self.blocks.shape[1]):
            rows, columns = self.blocks[:, :-offset], self.blocks[:, offset:]
            real = (rows < self.dim) & (columns < self.dim)
            bands.append(Band(rows[real], columns[real], real))
        return bands

    @cached_property
    def probes(self) -> Array:
        """The directions to difference along: each hub, then each position of all blocks."""
        probes = np.zeros((self.cost, self.dim + 1))
        probes[np.arange(len(self.hubs)), self.hubs] = 1.0
        probes[len(self.hubs) + np.arange(self.blocks.shape[1]), self.blocks] = 1.0
        return probes[:, :-1]


def pad_blocks(members: Array, labels: Array, filler: int) -> Array:
    """Return one row per label from 0 up, holding its members."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    blocks = np.full((len(sizes), sizes.max()), filler)
    positions = np.arange(len(members)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    blocks[labels[order], positions] = members[order]
    return blocks
