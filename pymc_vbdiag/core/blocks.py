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


class LowRank(NamedTuple):
    """The covariance ``diag(diagonal) + factor @ factor.T``."""

    diagonal: Array
    factor: Array

    @classmethod
    def with_sd(cls, sd: Array, factor: Array) -> "LowRank":
        """Complete a factor to the given standard deviations, shrinking rows that exceed them."""
        explained = (factor**2).sum(axis=1)
        factor = factor * (sd / np.sqrt(np.maximum(explained, sd**2)))[:, None]
        return cls(np.maximum(sd**2 - explained, 0.0), factor)
