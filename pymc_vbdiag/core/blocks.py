"""Covariances that are not stored in full."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import correlation


@dataclass(frozen=True)
class MeasuredBlock:
    """The covariance `block` of the parameters `params`; that of the others is unknown."""

    fit: Fit
    params: Array
    block: Array

    @property
    def sd(self) -> Array:
        """The standard deviations, of shape ``(d,)``."""
        sd = np.full(self.fit.dim, np.nan)
        sd[self.params] = np.sqrt(np.diag(self.block))
        return sd

    @property
    def cov(self) -> Array:
        """The covariance, of shape ``(d, d)``."""
        cov = np.full((self.fit.dim, self.fit.dim), np.nan)
        cov[np.ix_(self.params, self.params)] = self.block
        return cov

    @property
    def corr(self) -> Array:
        """The correlations, of shape ``(d, d)``."""
        return correlation(self.cov)

    @property
    def variance_ratio(self) -> Array:
        """The variances over the fit's, of shape ``(d,)``."""
        return (self.sd / self.fit.sd) ** 2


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
