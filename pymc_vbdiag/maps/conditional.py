"""A map in two stages: some hyperparameters from their marginal, and the rest given those."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Dependence
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.numerics.profile import Profile


class Conditional(NamedTuple):
    """Draws given the hyperparameters; every array has a row for each position of those.

    Attributes
    ----------
    points : array of shape (position, draw * copy, d)
        Copies of a draw differ in the effects that were integrated out.
    log_densities : array of shape (position, draw)
        NaN where effects were integrated out.
    log_ratios : array of shape (position, draw)
        The log density less that of the conditional proposal; NaN where the map failed.
    z, log_normal_ratios : array
        The draws' leading standardised coordinates, and the log ratio of a standard normal to
        the proposal. Together they make control variates.
    centres : array of shape (position, d)
    excess : array of shape (position, 2, d)
        By how much the draws' offsets from the centre, and their squares, exceed what is expected
        of them. It averages zero. This and `centres` have no columns if they are not worth storing.
    """

    points: Array
    log_densities: Array
    log_ratios: Array
    z: Array
    log_normal_ratios: Array
    centres: Array
    excess: Array


class TwoStages(Protocol):
    """A marginal for each of some hyperparameters, and a Gaussian for the rest given them."""

    @property
    def params(self) -> Array:
        """The hyperparameters' indices."""

    @property
    def hubs(self) -> Array:
        """The few parameters that all others depend on, these included; none without sparsity."""

    @property
    def profiles(self) -> list[Profile]:
        """The hyperparameters' densities along their axes."""

    @property
    def marginals(self) -> list[Marginal]:
        """One or more forms of their joint density, as far as that is known before any draw."""

    @property
    def batch_shape(self) -> tuple[int, int]:
        """The draws that are worth making at each position, and the copies of each."""

    @property
    def log_volume(self) -> float:
        """The constant part of the log Jacobian, which `Conditional.log_ratios` leaves out."""

    def draw(self, positions: Array, rng: np.random.Generator) -> Iterator[Conditional]:
        """Draw the rest at positions along those axes, and evaluate the target, part by part."""

    def conditional_covariance(self, positions: Array) -> Array:
        """Return the mean of the Gaussians' covariances at some positions."""

    def conditional_dependence(self) -> Dependence:
        """Return the same at the centre, for a model too large for a dense matrix."""
