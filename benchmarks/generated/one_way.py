"""The prior shared by hierarchies of one level, on ``(mu, log tau, effects)``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.generated.posterior import Posterior, Truth, scale_hints
from benchmarks.generated.priors import ScalePrior
from pymc_vbdiag.core.arrays import Array


class OneWay(NamedTuple):
    """``theta ~ N(mu, tau)`` with ``mu ~ N(0, mu_sd)``; non-centred, ``theta = mu + tau z``."""

    mu_sd: float
    scale_prior: ScalePrior
    centred: bool

    def posterior(
        self,
        description: str,
        likelihood: Callable[[Array], tuple[Array, Array]],
        moments: Truth,
        reach: Array,
    ) -> Posterior:
        """Join the prior to each group's log likelihood of `theta`, with its derivative."""
        groups = len(reach) - 2

        def terms(x: Array, weights: Array) -> tuple[Array, Array]:
            mu, log_tau, effects = x[0], x[1], x[2:]
            tau, gradient, own = np.exp(log_tau), np.empty(len(x)), weights[2 : 2 + groups]
            z = (effects - mu) / tau if self.centred else effects
            values, slope = likelihood(effects if self.centred else mu + tau * z)
            slope, pull = slope * weights[2 + groups :], z * own
            if self.centred:
                gradient[:2] = pull.sum() / tau, pull @ z - own.sum()
                gradient[2:] = slope - pull / tau
            else:
                gradient[:2] = slope.sum(), tau * slope @ z
                gradient[2:] = tau * slope - pull
            prior, prior_slope = self.scale_prior(log_tau)
            gradient[:2] += -mu / self.mu_sd**2 * weights[0], prior_slope * weights[1]
            priors = [-0.5 * (mu / self.mu_sd) ** 2, prior]
            return np.concatenate([priors, -z * z / 2 - log_tau * self.centred, values]), gradient

        form = "centred" if self.centred else "non-centred"
        hints = scale_hints(np.array([1]), self.centred, [2 + np.arange(groups)])
        description = f"{form}, {self.scale_prior.kind}, {description}"
        return Posterior.of_terms(description, terms, 2 + 2 * groups, moments, reach, hints)
