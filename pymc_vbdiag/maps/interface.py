"""What weights and chains need from a map: draws with their density, and a smooth transform."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Covariance
from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.sample.weighted import Moments, Sample


class Mapped(NamedTuple):
    """The point at some coordinates, and the log Jacobian there, up to a constant.

    `pull` maps the gradient at the point to that in the coordinates, the Jacobian's included. The
    arrays are of the coordinates' kind: traced, or NumPy's.
    """

    point: Any
    log_jacobian: Any
    pull: Callable[[Any], Any]


Transform: TypeAlias = Callable[[Traced], Mapped]


class Proposed(NamedTuple):
    """All the draws of a proposal so far, in clusters that are independent of each other.

    Attributes
    ----------
    sample : Sample
        With the weights that follow from `log_weights`, and any control variates.
    log_weights : array of shape (cluster, draw)
        The target's log density less the proposal's.
    ratios : array of shape (cluster, draw)
        The density of the map's own law over the proposal's, which averages one.
    lost : float
        The share of that law for which the map failed.
    covariance : callable
        Completes the sample's moments to a covariance.
    log_densities : array
        The target's, for each row of the sample; NaN where they were not computed.
    """

    sample: Sample
    log_weights: Array
    ratios: Array
    lost: float
    covariance: Callable[[Moments], Covariance]
    log_densities: Array


class Proposal(Protocol):
    """Makes draws near a map's own law, and may learn from their weights."""

    @property
    def room(self) -> float:
        """The factor by which memory lets the draws grow."""

    @property
    def overhead(self) -> float:
        """The work beside the model's so far, in operations on doubles."""

    def extend(self, growth: float) -> Proposed | None:
        """Make first draws, or `growth` times as many; None if none could be added."""


class Map(Protocol):
    """Takes a standard normal close to the posterior."""

    @property
    def params(self) -> Array:
        """The hyperparameters, whose marginals it follows into their tails."""

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """Return a new source of draws."""

    def transform(self) -> Transform:
        """Return the parameters as a smooth function of standard coordinates."""

    def typical_covariance(self) -> Array:
        """Return that of the parameters, given typical values of the hyperparameters."""
