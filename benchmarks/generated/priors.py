"""Priors on a scale, as densities of its logarithm."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.generated.posterior import log_uniform
from pymc_vbdiag.core.arrays import Array

KINDS = ("half-normal", "half-Cauchy", "exponential")


class ScalePrior(NamedTuple):
    """One of `KINDS`, with its own scale."""

    kind: str
    width: float

    @classmethod
    def random(cls, rng: np.random.Generator, typical: float) -> "ScalePrior":
        """Draw a prior under which the scale `typical` is plausible."""
        return cls(str(rng.choice(KINDS)), typical * log_uniform(rng, 0.7, 8))

    def __call__(self, log_scale: Array) -> tuple[Array, Array]:
        """Return the log density, Jacobian included, and its derivative."""
        relative = log_scale - np.log(self.width)
        if self.kind == "half-Cauchy":
            return relative - np.logaddexp(0, 2 * relative), 1 - 2 * expit(2 * relative)
        power = 2 if self.kind == "half-normal" else 1
        rise = np.exp(power * relative)
        return relative - rise / power, 1 - rise
