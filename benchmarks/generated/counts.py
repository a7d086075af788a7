"""Binomial and Poisson random effects: independent groups given the mean and the scale."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.generated.one_way import OneWay
from benchmarks.generated.posterior import LOG_REACH, Posterior, log_integer, log_uniform
from benchmarks.generated.priors import ScalePrior
from benchmarks.generated.quadrature import integrate
from pymc_vbdiag.core.arrays import Array

NEWTON_STEPS = 10
INNER_NODES = 41
# The likelihoods are log-concave, so z falls from its mode at least as fast as a standard normal.
INNER_EXTENT = 7.0
MAX_EXPONENT = 200.0


class Binomial:
    """Successes `y` in `size` trials, with log likelihood ``y theta - size cumulant(theta)``."""

    def __init__(self, rng: np.random.Generator, theta: Array, size: Array) -> None:
        self.size = np.ceil(size)
        self.y = rng.binomial(self.size.astype(int), expit(theta))
        self.guess = np.log((self.y + 0.5) / (self.size - self.y + 0.5))

    @staticmethod
    def cumulant(theta: Array) -> Array:
        """Return ``log(1 + exp(theta))``, faster than `logaddexp` does."""
        return np.maximum(theta, 0) + np.log1p(np.exp(-np.abs(theta)))

    @staticmethod
    def derivatives(theta: Array) -> tuple[Array, Array]:
        """Return the cumulant's first two derivatives."""
        chance = expit(theta)
        return chance, chance * (1 - chance)


class Poisson:
    """Events `y` in an exposure `size`, with a log likelihood of the same form."""

    def __init__(self, rng: np.random.Generator, theta: Array, size: Array) -> None:
        self.size = size
        self.y = rng.poisson(size * np.exp(theta))
        self.guess = np.log((self.y + 0.5) / size)

    @staticmethod
    def cumulant(theta: Array) -> Array:
        """Return ``exp(theta)``, held below overflow where the density is zero anyway."""
        return np.exp(np.minimum(theta, MAX_EXPONENT))

    @classmethod
    def derivatives(cls, theta: Array) -> tuple[Array, Array]:
        """Return the cumulant's first two derivatives."""
        rate = cls.cumulant(theta)
        return rate, rate


def random_effects(
    observe: Callable[..., Binomial | Poisson], rng: np.random.Generator, groups: int | None = None
) -> Posterior:
    """Draw counts whose logit or log rate is normal across groups."""
    groups = groups or log_integer(rng, 8, 80)
    mu, tau = rng.uniform(-2.5, 1), log_uniform(rng, 0.1, 1.8)
    size = log_uniform(rng, 2, 500) * np.exp(rng.normal(0, rng.uniform(0, 0.8), groups))
    return _observed(observe, rng, mu, tau, size)


def sparse_groups(rng: np.random.Generator, groups: int | None = None) -> Posterior:
    """Draw many groups with a few binary rows, or a small count, in each."""
    size = rng.integers(1, rng.integers(4, 8), groups or log_integer(rng, 150, 1500)).astype(float)
    if rng.random() < 0.5:
        return _observed(Binomial, rng, rng.uniform(-2.5, 0.5), log_uniform(rng, 0.7, 3), size)
    return _observed(Poisson, rng, rng.uniform(-2.5, 0), log_uniform(rng, 0.5, 1.5), size)


def _observed(
    observe: Callable[..., Binomial | Poisson],
    rng: np.random.Generator,
    mu: float,
    tau: float,
    size: Array,
) -> Posterior:
    groups = len(size)
    data = observe(rng, rng.normal(mu, tau, groups), size)
    prior = OneWay(
        log_uniform(rng, 1.5, 5), ScalePrior.random(rng, max(tau, 0.5)), rng.random() < 0.5
    )

    def likelihood(theta: Array) -> tuple[Array, Array]:
        slope = data.y - data.size * data.derivatives(theta)[0]
        return data.y * theta - data.size * data.cumulant(theta), slope

    start = np.array([mu, np.log(tau)])
    moments = integrate(partial(_conditional, data, prior), start, within=lambda *_: 0.0)
    description = f"tau={tau:.2g}, median count={np.median(data.y):g}"
    return prior.posterior(description, likelihood, moments, np.full(groups + 2, LOG_REACH))


def _conditional(
    data: Binomial | Poisson, prior: OneWay, nodes: Array
) -> tuple[Array, Array, Array]:
    """Integrate each group's `z` out by the trapezoid rule, at ``mode + width * sinh(t)``."""
    mu, tau = nodes[:, :1], np.exp(nodes[:, 1:])
    # Groups with the same data share their integral.
    _, first, alike = np.unique([data.y, data.size], axis=1, return_index=True, return_inverse=True)
    data = copy.copy(data)
    data.y, data.size, data.guess = data.y[first], data.size[first], data.guess[first]
    mode, width = _group_modes(data, mu, tau)
    end = np.arcsinh(INNER_EXTENT / width)

    def log_density(z: Array) -> Array:
        theta = mu + tau * z
        return data.y * theta - data.size * data.cumulant(theta) - 0.5 * z**2

    peak, sums = log_density(mode), np.zeros((3, *mode.shape))
    for fraction in np.linspace(-1, 1, INNER_NODES):
        move = width * np.sinh(fraction * end)
        # The cap matters only far from the posterior's mass, where Newton may miss the mode.
        rise = np.clip(log_density(mode + move) - peak, -MAX_EXPONENT, MAX_EXPONENT)
        weight = np.exp(rise) * np.sqrt(width**2 + move**2)
        sums += weight, weight * move, weight * move**2
    offset = sums[1] / sums[0]
    mean, variance = mode + offset, sums[2] / sums[0] - offset**2
    if prior.centred:
        mean, variance = mu + tau * mean, tau**2 * variance
    logp = (peak + np.log(sums[0] * end)) @ np.bincount(alike)
    mean, variance = mean[:, alike], variance[:, alike]
    logp += prior.scale_prior(nodes[:, 1])[0] - 0.5 * (nodes[:, 0] / prior.mu_sd) ** 2
    return logp, np.hstack([nodes, mean]), np.hstack([np.zeros_like(nodes), variance])


def _group_modes(data: Binomial | Poisson, mu: Array, tau: Array) -> tuple[Array, Array]:
    """Return the conditional mode of each `z`, and twice the sd that its curvature implies."""
    information = data.size * data.derivatives(data.guess)[1]
    z = tau * information * (data.guess - mu) / (1 + tau**2 * information)
    for _ in range(NEWTON_STEPS):
        first, second = data.derivatives(mu + tau * z)
        curvature = 1 + tau**2 * data.size * second
        z += np.clip((tau * (data.y - data.size * first) - z) / curvature, -1 / tau, 1 / tau)
    return z, 2 / np.sqrt(curvature)


binomial = partial(random_effects, Binomial)
poisson = partial(random_effects, Poisson)
