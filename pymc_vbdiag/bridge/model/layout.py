"""Where each of a model's unconstrained variables lies in the flat vector."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from pymc_vbdiag.core.arrays import Array


@dataclass(frozen=True)
class Layout:
    """The shapes of the value variables, by name, in the order of the user's model."""

    shapes: dict[str, tuple[int, ...]]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's part of the vector."""
        edges = np.cumsum([0, *map(prod, self.shapes.values())]).tolist()
        return {name: slice(edges[i], edges[i + 1]) for i, name in enumerate(self.shapes)}

    @property
    def dim(self) -> int:
        """The length of the vector."""
        return sum(map(prod, self.shapes.values()))

    def indices(self, name: str) -> Array:
        """Return a variable's positions in the vector."""
        return np.arange(self.slices[name].start, self.slices[name].stop)

    def owners(self, chosen: Array) -> list[str]:
        """Return the variables that have a coordinate in a boolean mask."""
        return [name for name, part in self.slices.items() if chosen[part].any()]
