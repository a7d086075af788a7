"""Covariances that are not stored in full."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array


class Precision(NamedTuple):
    """A sparse precision with a unit diagonal, plus ``low_rank @ low_rank.T``.

    Attributes
    ----------
    pairs, values : array
        The two parameters of each entry off the diagonal, in one order only, and its value.
    """

    pairs: Array
    values: Array
    low_rank: Array


class Dependence(NamedTuple):
    """What is known of a covariance too large to store.

    Attributes
    ----------
    factor : array of shape (d, rank)
        A root of the part that many parameters share.
    precision : Precision, optional
        Its inverse has the correlations of what `factor` leaves.
    """

    factor: Array
    precision: Precision | None = None


class LowRank(NamedTuple):
    """The covariance ``diag(diagonal) + factor @ factor.T``, and any sparse dependence."""

    diagonal: Array
    dependence: Dependence

    @classmethod
    def with_sd(cls, sd: Array, dependence: Dependence | None = None) -> "LowRank":
        """Complete a factor to the given standard deviations, shrinking rows that exceed them."""
        dependence = dependence or Dependence(np.empty((len(sd), 0)))
        explained = np.einsum("pk,pk->p", dependence.factor, dependence.factor)
        factor = dependence.factor * (sd / np.sqrt(np.maximum(explained, sd**2)))[:, None]
        return cls(np.maximum(sd**2 - explained, 0.0), dependence._replace(factor=factor))


class Covariance(NamedTuple):
    """A covariance in either form, with the errors of its correlations if they were measured.

    It `is_counted` if those rest on the draws alone, unaided by any Gaussians.
    """

    matrix: Array | LowRank
    mcse_corr: Array | None = None
    is_counted: bool = False
