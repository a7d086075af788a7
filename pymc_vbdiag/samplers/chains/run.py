"""Several chains that share one map and one tuning."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.samplers.chains.nuts import Chain, Draws, Tuning
from pymc_vbdiag.samplers.chains.pullback import Pullback
from pymc_vbdiag.samplers.chains.refit import Refit


class Run:
    """The chains, and where each has ended. `starts` and `ends` are before the `refit`."""

    def __init__(
        self,
        density: Pullback,
        refit: Refit,
        starts: Array,
        tuning: Tuning,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.refit, self.tuning = density, refit, tuning
        self.ends, self._chains = starts.copy(), list[Chain]()
        self._threads = density.target.threads if density.is_native else Threads()
        try:
            for start in refit.invert(starts):
                self._chains.append(Chain(density, start, tuning, int(rng.integers(2**62))))
        except BaseException:
            self.close()
            raise

    @property
    def length(self) -> int:
        """The number of draws that every chain has made since its warm-up."""
        return min(chain.draws for chain in self._chains)

    @property
    def max_length(self) -> int:
        """The number that it can make."""
        return self._chains[0].max_draws

    def advance(self, length: int) -> None:
        """Run each chain up to this length, or until the budget ends.

        The chains get equal shares of it, so that the order in which they run makes no difference.
        """
        target, length = self.density.target, min(length, self.max_length)
        while short := [chain for chain in self._chains if chain.draws < length]:
            if (share := np.floor(target.remaining / len(short))) < 1:
                break
            self._threads.map(lambda chain: chain.run(length, share, target.budget.require), short)
        for i, chain in enumerate(self._chains):
            if chain.pending:
                self.ends[i] = self.refit.push(chain.pending[-1][0])

    def peek(self) -> Draws:
        """Return the draws that every chain has made and not yet handed on: (chain, draw, d)."""
        count = min(len(chain.pending) for chain in self._chains)
        rows = np.array([chain.pending[:count] for chain in self._chains])
        shape = len(self._chains), count, len(Draws._fields), self.density.dim
        return Draws(*np.moveaxis(rows.reshape(shape), 2, 0))

    def take(self) -> Draws:
        """Hand those on."""
        draws = self.peek()
        for chain in self._chains:
            del chain.pending[: draws.points.shape[1]]
        return draws

    def statistics(self) -> Array:
        """Return which draws diverged and which were cut short, of shape (2, chain, draw)."""
        found = [np.array(chain.statistics())[:, : self.length] for chain in self._chains]
        return np.stack(found, axis=1)

    def close(self) -> None:
        """End the chains."""
        for chain in self._chains:
            chain.close()
