"""One `Root` as a step of a program, for the millions of products that chains take with it."""

import numpy as np

from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.root import Root


class TracedRoot:
    """The map from standard latent coordinates to offsets of the parameters, and its transpose."""

    def __init__(self, root: Root, partition: Partition) -> None:
        self._root, self._partition = root, partition
        self._matrix = None
        if len(root.hubs) == partition.dim:
            self._matrix = partition.lift(root.columns[0])
        else:
            self._units = partition.lift(np.ones(partition.dim))[partition.latent]

    def push(self, z: Traced) -> Traced:
        """Record ``partition.lift(root.push(z))``."""
        if self._matrix is not None:
            return z @ self._matrix
        root, plan, partition = self._root, self._root.elimination, self._partition
        x = self._scaled(self._shrunk(z)[plan.order], root.core[0])
        for level in plan.levels[::-1]:
            x = x.added_at(level.sources, x[level.targets] * -root.multipliers[0, level.entries])
        latent = x[plan.places] + z[root.hubs] @ root.columns[0]
        zeros = z.program.trace(np.zeros(partition.gaussian.dim))
        return zeros.added_at(partition.latent, latent * self._units)

    def pull(self, gradient: Traced) -> Traced:
        """Record ``root.pull(partition.restrict(gradient))``."""
        if self._matrix is not None:
            return self._matrix @ gradient
        root, plan = self._root, self._root.elimination
        latent = gradient[self._partition.latent] * self._units
        x = latent[plan.order]
        for level in plan.levels:
            x = x.added_at(level.targets, x[level.sources] * -root.multipliers[0, level.entries])
        # The hubs' scales are zero, so the sparse part leaves their places empty.
        z = self._shrunk(self._scaled(x, root.core[0].T)[plan.places])
        return z.added_at(root.hubs, root.columns[0] @ latent)

    def _scaled(self, x: Traced, core: np.ndarray) -> Traced:
        start = self._root.elimination.core.start
        return x.program.concatenate([x[:start] * self._root.scales[0], core @ x[start:]])

    def _shrunk(self, z: Traced) -> Traced:
        axes, factors = self._root.axes[0], self._root.shrinkage[0]
        return z + (axes @ z * (factors - 1)) @ axes
