"""One `Root` as a step of a program, for the millions of products that chains take with it."""

from collections.abc import Callable

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.root import Root

Pull = Callable[[Traced], tuple[Traced, Traced]]


class TracedRoot:
    """The map from standard latent coordinates to offsets of the parameters.

    Its multipliers can move, which leaves its determinant as it is.
    """

    def __init__(self, root: Root, partition: Partition) -> None:
        self._root, self._partition = root, partition

    def push(self, z: Traced, multipliers: Traced) -> tuple[Traced, Pull]:
        """Record ``partition.lift(root.push(z))`` with other multipliers.

        Also return what maps a gradient in that to those in `z` and in the multipliers.
        """
        root, plan, partition = self._root, self._root.elimination, self._partition
        if len(root.hubs) == partition.dim:
            matrix = partition.lift(root.columns[0])
            return z @ matrix, lambda gradient: (matrix @ gradient, multipliers)
        program, levels = z.program, plan.levels
        units = partition.lift(np.ones(partition.dim))[partition.latent]
        x = self._scaled(self._shrunk(z)[plan.order], root.core[0])
        # Each level's part is final once its turn has come, so that one array serves them all.
        x, regressors = program.copy(x), {}
        for i, level in reversed(list(enumerate(levels))):
            regressors[i] = program.copy(x[level.targets])
            program.scatter(x[level.sources], -regressors[i] * multipliers[level.entries], "add")
        latent = x[plan.places] + z[root.hubs] @ root.columns[0]

        def pull(gradient: Traced) -> tuple[Traced, Traced]:
            own = gradient[partition.latent] * units
            y, slopes = program.copy(own[plan.order]), []
            for i, level in enumerate(levels):
                passed = -program.copy(y[level.sources])
                slopes.append(passed * regressors[i])
                program.scatter(y[level.targets], passed * multipliers[level.entries], "add")
            # The hubs' scales are zero, so the sparse part leaves their places empty.
            within = self._shrunk(self._scaled(y, root.core[0].T)[plan.places])
            return within.added_at(root.hubs, root.columns[0] @ own), program.concatenate(slopes)

        zeros = program.trace(np.zeros(partition.gaussian.dim))
        return zeros.added_at(partition.latent, latent * units), pull

    def _scaled(self, x: Traced, core: Array) -> Traced:
        start = self._root.elimination.core.start
        return x.program.concatenate([x[:start] * self._root.scales[0], core @ x[start:]])

    def _shrunk(self, z: Traced) -> Traced:
        axes, factors = self._root.axes[0], self._root.shrinkage[0]
        return z + (axes @ z * (factors - 1)) @ axes
