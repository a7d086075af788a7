"""Several chains that share one map and one tuning."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.nuts import Chain, Evaluation, Tuning
from pymc_vbdiag.refine.maps.interface import Pullback
from pymc_vbdiag.refine.maps.linear import Refit


class Run:
    """The chains, the draws that they have not yet handed on, and where each has ended."""

    def __init__(
        self,
        pullback: Pullback,
        refit: Refit,
        starts: Array,
        tuning: Tuning,
        rng: np.random.Generator,
    ) -> None:
        def density(z: Array) -> Evaluation:
            found = pullback(refit.push(z))
            return found._replace(position=z, slope=refit.pull(found.slope))

        self.refit, self.tuning = refit, tuning
        self.pending: list[list[Evaluation]] = [[] for _ in starts]
        self.ends, self._chains = starts.copy(), list[Chain]()
        try:
            for start, kept in zip(refit.invert(starts), self.pending, strict=True):
                self._chains.append(
                    Chain(density, start, tuning, int(rng.integers(2**62)), kept.append)
                )
        except BaseException:
            self.close()
            raise

    @property
    def length(self) -> int:
        """The number of draws that every chain has made since its warm-up."""
        return min(chain.draws for chain in self._chains)

    def advance(self, length: int, target: Target) -> None:
        """Run each chain up to this length, or until the budget ends."""
        for i, chain in enumerate(self._chains):
            chain.run(length, target.remaining)
            if self.pending[i]:
                self.ends[i] = self.refit.push(self.pending[i][-1].position)

    def statistics(self) -> Array:
        """Return which draws diverged and which were cut short, of shape (2, chain, draw)."""
        found = [np.array(chain.statistics())[:, : self.length] for chain in self._chains]
        return np.stack(found, axis=1)

    def close(self) -> None:
        """End the chains."""
        for chain in self._chains:
            chain.close()
