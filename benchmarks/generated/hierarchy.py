"""Normal hierarchies with known noise: Gaussian given the one scale."""

import numpy as np

from benchmarks.generated.one_way import OneWay
from benchmarks.generated.posterior import LEADING, LOG_REACH, Posterior, log_integer, log_uniform
from benchmarks.generated.priors import ScalePrior
from benchmarks.generated.quadrature import integrate
from pymc_vbdiag.core.arrays import Array


def hierarchy(
    rng: np.random.Generator, groups: int | None = None, strengths: tuple[float, float] = (0.15, 10)
) -> Posterior:
    """Draw one noisy observation per group; `strength` is tau over the typical noise."""
    groups = groups or log_integer(rng, 5, 100)
    tau, strength = log_uniform(rng, 0.05, 20), log_uniform(rng, *strengths)
    noise = tau / strength * np.exp(rng.normal(0, rng.uniform(0, 0.7), groups))
    typical = max(tau, 0.5 * tau / strength)
    prior = OneWay(
        typical * log_uniform(rng, 1, 30), ScalePrior.random(rng, typical), rng.random() < 0.5
    )
    y = rng.normal(0, prior.mu_sd) + rng.normal(0, np.hypot(tau, noise))

    def likelihood(theta: Array) -> tuple[Array, Array]:
        error = (y - theta) / noise
        return -0.5 * error**2, error / noise

    def conditional(log_tau: Array) -> tuple[Array, Array, Array]:
        scale = np.exp(log_tau)
        weight = 1 / (scale**2 + noise**2)
        mu_var = 1 / (weight.sum(axis=1, keepdims=True) + prior.mu_sd**-2)
        mu = mu_var * (weight @ y)[:, None]
        misfit = (weight * (y - mu) ** 2 - np.log(weight)).sum(axis=1, keepdims=True)
        misfit += (mu / prior.mu_sd) ** 2 - np.log(mu_var)
        logp = prior.scale_prior(log_tau)[0] - 0.5 * misfit
        # Given mu, z is normal with mean scale * weight * (y - mu) and variance `pooling`.
        pooling, z = weight * noise**2, scale * weight * (y - mu)
        if prior.centred:
            mean, variance = mu + scale * z, scale**2 * pooling + pooling**2 * mu_var
        else:
            mean, variance = z, pooling + (scale * weight) ** 2 * mu_var
        means, variances = [mu, log_tau, mean], [mu_var, np.zeros_like(mu), variance]
        return logp[:, 0], np.hstack(means), np.hstack(variances)

    def within(log_tau: Array, weights: Array) -> Array:
        # The effects depend on each other through mu alone.
        weight = 1 / (np.exp(2 * log_tau) + noise**2)
        slopes = weight * (noise**2 if prior.centred else -np.exp(log_tau))
        slopes = np.hstack([np.ones_like(log_tau), 0 * log_tau, slopes])[:, :LEADING]
        return (slopes.T * weights / (weight.sum(axis=1) + prior.mu_sd**-2)) @ slopes

    reach = np.r_[np.inf, LOG_REACH, np.full(groups, np.inf if prior.centred else LOG_REACH)]
    moments = integrate(conditional, np.log([tau]), within)
    return prior.posterior(f"strength={strength:.2g}", likelihood, moments, reach)


def near_zero(rng: np.random.Generator, groups: int | None = None) -> Posterior:
    """Draw many groups that differ too little for the data to tell their scale from zero."""
    return hierarchy(rng, groups or log_integer(rng, 150, 1500), (0.03, 0.4))
