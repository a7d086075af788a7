"""Families with a closed form."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks.generated.posterior import log_integer, log_uniform
from benchmarks.modelled.posterior import (
    END_LEVELS,
    INDICATORS,
    Form,
    Moments,
    Posterior,
    add_summaries,
    draw_chances,
    indicator,
    pick,
)
from pymc_vbdiag.core.arrays import Array


def _linear(mean: Array, cov: Array, **maps: Array) -> dict[str, Moments]:
    """Return the moments of the differences, and of other linear maps."""
    maps["steps"] = np.diff(np.eye(len(mean)), axis=0)
    return {name: (one @ mean, np.sqrt((one @ cov * one).sum(-1))) for name, one in maps.items()}


def _define_shares(data: dict[str, Any], size: int) -> None:
    share = pm.Dirichlet("share", data["concentration"], shape=size)
    pm.Multinomial("seen", data["y"].sum(), share, observed=data["y"])
    # The plain total is 1.
    pm.Deterministic("total", (data["prices"] * share).sum())
    pm.Deterministic("steps", share[1:] - share[:-1])
    pm.Deterministic("above", share[:INDICATORS] > data["cuts"])


def shares(rng: np.random.Generator, options: tuple[int] | None = None) -> Posterior:
    """Estimate Dirichlet shares from small multinomial counts."""
    (size,) = options or pick(rng, (4,), (25,))
    concentration = np.full(size, log_uniform(rng, 0.5, 3))
    y = rng.multinomial(log_integer(rng, size // 2, 10 * size), rng.dirichlet(concentration))
    prices, chances, a = rng.uniform(0, 10, size), draw_chances(rng), concentration + y
    mean = a / a.sum()
    cov = (np.diag(mean) - np.outer(mean, mean)) / (a.sum() + 1)
    truth = _linear(mean, cov, share=np.eye(size), total=prices) | {"above": indicator(chances)}
    cuts = stats.beta.isf(chances, a[:INDICATORS], a.sum() - a[:INDICATORS])
    data = {"y": y, "concentration": concentration, "prices": prices, "cuts": cuts}
    description = f"{size} shares, {y.sum()} counts, concentration {concentration[0]:.2g}"
    ends = {"share": lambda: stats.beta.ppf(END_LEVELS, a, a.sum() - a)}
    return Posterior(description, Form(_define_shares, (size,)), data, truth, ends=ends)


def _define_product(data: dict[str, Any], size: int) -> None:
    factor = pm.Gamma("factor", data["prior_shape"], data["prior_rate"], shape=size)
    multiplier = pm.LogNormal("multiplier", 0, data["log_sd"])
    pm.Poisson("seen", factor * data["exposure"], observed=data["y"])
    pm.Deterministic("product", multiplier * factor.prod())
    add_summaries(factor, data["cuts"])


def product(rng: np.random.Generator, options: tuple[int] | None = None) -> Posterior:
    """Multiply independent gamma factors of unequal scales, and a log-normal one."""
    (size,) = options or pick(rng, (3,), (8,))
    # The shapes grow with the size, so that the product's skew is alike at each.
    prior_shape = size * np.exp(rng.uniform(np.log(0.4), np.log(4), size))
    scales, log_sd = np.exp(rng.normal(0, 1, size)), rng.uniform(0.1, 0.4)
    prior_rate, exposure = prior_shape / scales, size * log_uniform(rng, 0.3, 5) / scales
    y = rng.poisson(exposure * rng.gamma(prior_shape, 1 / prior_rate))
    a, b, chances = prior_shape + y, prior_rate + exposure, draw_chances(rng)
    multiplier = stats.lognorm(log_sd)
    mean = multiplier.mean() * np.prod(a / b)
    # 1 + (sd / mean)^2 multiplies over independent factors.
    variation = np.sqrt(np.exp(log_sd**2) * np.prod(1 + 1 / a) - 1)
    truth = _linear(a / b, np.diag(a / b**2), factor=np.eye(size), total=np.ones(size)) | {
        "multiplier": (multiplier.mean(), multiplier.std()),
        "product": (mean, mean * variation),
        "above": indicator(chances),
    }
    data = {"y": y, "exposure": exposure, "prior_shape": prior_shape, "prior_rate": prior_rate}
    data |= {"log_sd": log_sd, "cuts": stats.gamma.isf(chances, a[:INDICATORS]) / b[:INDICATORS]}
    description = f"{size} factors, product's sd {variation:.2f} means"
    ends = {
        "factor": lambda: stats.gamma.ppf(END_LEVELS, a) / b,
        "multiplier": lambda: multiplier.ppf(END_LEVELS),
    }
    return Posterior(description, Form(_define_product, (size,)), data, truth, ends=ends)
