"""The draws that chains have retained."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_KEPT_VALUES, max_draws
from pymc_vbdiag.core.problem import Progress

CHAINS = 4


class Trace:
    """The retained draws of all chains. Where memory is short, only every so many are stored.

    Attributes
    ----------
    length : int
        The number of draws that every chain has made.
    """

    def __init__(self, dim: int, earlier: Progress) -> None:
        self._points = np.empty((CHAINS, max(max_draws(dim) // (2 * CHAINS), 1) * 2, dim))
        self._gradients = np.empty((CHAINS, MAX_KEPT_VALUES // (2 * CHAINS * dim), dim))
        self.length, self._stride = 0, 1
        self.divergences, self.divergent_at = earlier.divergences, np.empty((0, dim))
        self._diverged: list[tuple[int, int]] = []
        self._levels: list[Array] = []
        if earlier.chains is not None:
            points, gradients = earlier.chains
            self.add(points, gradients, np.full(points.shape[:2], np.nan))

    def add(self, points: Array, gradients: Array, log_densities: Array) -> None:
        """Append draws of the shape (chain, draw, d)."""
        self._levels.append(log_densities)
        first, self.length = self.length, self.length + points.shape[1]
        while self.length > self._stride * self._points.shape[1]:
            kept = self._points[:, : -(-first // self._stride) : 2]
            for own, thinned in zip(self._points, kept, strict=True):
                own[: len(thinned)] = thinned
            self._stride *= 2
        stored = points[:, -first % self._stride :: self._stride]
        self._points[:, -(-first // self._stride) :][:, : stored.shape[1]] = stored
        if self.length <= self._gradients.shape[1]:
            self._gradients[:, first : self.length] = gradients

    def note_divergences(self, diverged: Array, points: Array) -> None:
        """Count those among the last draws, of shape (chain, draw), which began at `points`."""
        chains, draws = np.nonzero(diverged)
        self.divergences += len(draws)
        self._diverged += zip(chains, draws + self.length - diverged.shape[1], strict=True)
        self.divergent_at = np.vstack([self.divergent_at, points[diverged]])

    def points(self) -> Array:
        """Return the stored draws, of shape (chain, draw, d)."""
        return self._points[:, : -(-self.length // self._stride)].copy()

    def log_densities(self) -> Array:
        """Return those of the stored draws of all chains in turn."""
        return np.hstack(self._levels)[:, :: self._stride].ravel()

    def diverged_rows(self) -> Array:
        """Return where the divergences lie among the stored draws of all chains in turn."""
        chains, draws = np.array(self._diverged, dtype=int).reshape(-1, 2).T
        return chains * -(-self.length // self._stride) + draws // self._stride

    def progress(self) -> Progress | None:
        """Return the draws with their gradients, if they are few enough to save."""
        if self.length > self._gradients.shape[1] or self._stride > 1:
            return None
        both = np.array([self._points[:, : self.length], self._gradients[:, : self.length]])
        return Progress(chains=both, divergences=self.divergences)
