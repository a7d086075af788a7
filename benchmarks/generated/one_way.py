"""The prior shared by hierarchies of one level, on ``(mu, log tau, effects)``."""

from typing import NamedTuple

import numpy as np

from benchmarks.generated.posterior import Density, Posterior, scale_hints
from benchmarks.generated.priors import ScalePrior
from pymc_vbdiag.core.arrays import Array


class OneWay(NamedTuple):
    """``theta ~ N(mu, tau)`` with ``mu ~ N(0, mu_sd)``; non-centred, ``theta = mu + tau z``."""

    mu_sd: float
    scale_prior: ScalePrior
    centred: bool

    def posterior(
        self, description: str, likelihood: Density, moments: tuple[Array, Array], reach: Array
    ) -> Posterior:
        """Join the prior to a log likelihood of `theta`."""

        def density(x: Array) -> tuple[float, Array]:
            mu, log_tau, effects = x[0], x[1], x[2:]
            tau, gradient = np.exp(log_tau), np.empty(len(x))
            z = (effects - mu) / tau if self.centred else effects
            value, slope = likelihood(effects if self.centred else mu + tau * z)
            if self.centred:
                value -= len(z) * log_tau
                gradient[:2] = z.sum() / tau, z @ z - len(z)
                gradient[2:] = slope - z / tau
            else:
                gradient[:2] = slope.sum(), tau * slope @ z
                gradient[2:] = tau * slope - z
            prior, prior_slope = self.scale_prior(log_tau)
            gradient[:2] += -mu / self.mu_sd**2, prior_slope
            return value + prior - 0.5 * (z @ z + (mu / self.mu_sd) ** 2), gradient

        form = "centred" if self.centred else "non-centred"
        hints = scale_hints(np.array([1]), governing=self.centred)
        return Posterior(
            f"{form}, {self.scale_prior.kind}, {description}", density, *moments, reach, hints
        )
