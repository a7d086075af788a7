"""What weights and chains hand to the judge: their draws, and what they saw while making them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.covariance import Covariance
from pymc_vbdiag.core.problem import Progress
from pymc_vbdiag.sample.weighted import Moments, Sample


class LogIntegral(NamedTuple):
    """The logarithm of the target's integral, and its Monte Carlo error."""

    value: float = np.nan
    error: float = np.nan


@dataclass(frozen=True)
class Drawn:
    """An exact sample, with evidence from which it draws no conclusion itself.

    Attributes
    ----------
    source : str
        The method's name in the result.
    covariance : callable
        Completes the parameters' judged moments to a covariance.
    hyper : array
        The parameters that the map treats as hyperparameters.
    blind : array
        The parameters whose tails this sample could miss without any sign.
    untraced : array
        Those in which it could be narrower or shifted without any sign.
    khat, efficiency, min_efficiency, lost : float
        Of importance weights: Pareto k; the effective share of the draws, and the least that sound
        ones of this kind have; and the share for which the map failed.
    is_serial : bool
        Whether each draw follows from the one before it, so that their order shows any fault.
    divergent : float
        The share of the chains' draws that diverged.
    divergent_at : array, optional
        The draws at which they did.
    diverged : array, optional
        The rows of the sample at which, or soon after which, they did.
    log_densities : array, optional
        Those of the rows; NaN where they were not computed.
    unseen : array, optional
        What proposals that were never taken would add to each parameter's variance.
    progress : Progress, optional
        What a later check could go on from.
    """

    source: str
    sample: Sample
    covariance: Callable[[Moments], Covariance]
    hyper: Array = field(default_factory=no_indices)
    blind: Array = field(default_factory=no_indices)
    untraced: Array = field(default_factory=no_indices)
    khat: float = np.nan
    efficiency: float = 1.0
    min_efficiency: float = 0.0
    lost: float = 0.0
    is_serial: bool = False
    divergent: float = 0.0
    divergent_at: Array | None = None
    diverged: Array | None = None
    log_densities: Array | None = None
    unseen: Array | None = None
    progress: Progress | None = None
    log_integral: LogIntegral | None = None
