"""Covariances that are not stored in full."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array


class Dependence(NamedTuple):
    """What is known of a covariance too large to store.

    Attributes
    ----------
    factor : array of shape (d, rank)
        A root of the part that many parameters share.
    block : array of shape (d,), optional
        Which small block each parameter lies in, or -1.
    block_factor : array of shape (d, size), optional
        Rows whose products are the correlations of what `factor` leaves, within each block.
    """

    factor: Array
    block: Array | None = None
    block_factor: Array | None = None


class LowRank(NamedTuple):
    """The covariance ``diag(diagonal) + factor @ factor.T``, and any correlations in blocks."""

    diagonal: Array
    dependence: Dependence

    @classmethod
    def with_sd(cls, sd: Array, dependence: Dependence | None = None) -> "LowRank":
        """Complete a factor to the given standard deviations, shrinking rows that exceed them."""
        dependence = dependence or Dependence(np.empty((len(sd), 0)))
        explained = np.einsum("pk,pk->p", dependence.factor, dependence.factor)
        factor = dependence.factor * (sd / np.sqrt(np.maximum(explained, sd**2)))[:, None]
        return cls(np.maximum(sd**2 - explained, 0.0), dependence._replace(factor=factor))
