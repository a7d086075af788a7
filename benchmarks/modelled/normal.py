"""Families that are normal given their scales."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import linalg

from benchmarks.generated.posterior import log_integer, log_uniform
from benchmarks.modelled.grid import Grid, integrate, row_sum
from benchmarks.modelled.posterior import (
    Form,
    Moments,
    Posterior,
    add_summaries,
    draw_chances,
    indicator,
    pick,
)
from pymc_vbdiag.core.arrays import Array

# A half-normal scale is integrated up to this many of its prior's scales.
REACH = 15


def add_groups(data: dict[str, Any], size: int, centred: bool) -> tuple[Any, Any, Any]:
    """Add normal effects `theta` with an unknown mean `mu` and scale `tau`; return the three."""
    mu = pm.Normal("mu", 0, data["mu_scale"])
    tau = pm.HalfNormal("tau", data["tau_scale"])
    if centred:
        return mu, tau, pm.Normal("theta", mu, tau, shape=size)
    return mu, tau, pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=size))


def _define_hierarchy(data: dict[str, Any], size: int, centred: bool) -> None:
    *_, theta = add_groups(data, size, centred)
    pm.Normal("seen", theta, data["errors"], observed=data["y"])
    add_summaries(theta, data["cuts"])


def hierarchy(rng: np.random.Generator, options: tuple[int, bool] | None = None) -> Posterior:
    """Observe normal groups with known errors, at a scale from nearly zero to large."""
    size, centred = options or pick(rng, *((n, c) for n in (8, 40, 300) for c in (True, False)))
    unit, ratio = log_uniform(rng, 0.3, 5), log_uniform(rng, 0.03, 10)
    errors = unit * np.exp(rng.normal(0, 0.4, size))
    mu_scale, tau_scale = unit * log_uniform(rng, 1, 10), unit * max(ratio, 1) * rng.uniform(1, 3)
    y = rng.normal(rng.normal(0, unit), np.hypot(ratio * unit, errors))

    def given(tau: Array) -> tuple[Array, Array, Array]:
        """Return the observations' precisions, and the mean and variance of mu."""
        precisions = 1 / (tau**2 + errors**2)
        variance = 1 / (row_sum(precisions) + mu_scale**-2)
        return precisions, variance * row_sum(precisions * y), variance

    def logp(tau: Array) -> Array:
        precisions, mean, variance = given(tau)
        fit = row_sum(np.log(precisions) - precisions * y**2) + mean**2 / variance
        return (fit + np.log(variance) - (tau / tau_scale) ** 2) / 2

    grid = integrate(logp, (0, REACH * tau_scale))
    precisions, mean, variance = given(tau := grid.points[0])
    # Given mu, the effects are independent, with variances `own` and slopes `pull` in mu.
    pull = errors**2 * precisions
    means, own = y + pull * (mean - y), tau**2 * pull
    variances, chances = own + pull**2 * variance, draw_chances(rng)
    truth = {
        "mu": grid.mix(mean, variance),
        "tau": grid.mix(tau),
        "theta": grid.mix(means, variances),
        "total": grid.mix(row_sum(means), row_sum(own) + row_sum(pull) ** 2 * variance),
        "steps": grid.mix(np.diff(means), own[:, 1:] + own[:, :-1] + np.diff(pull) ** 2 * variance),
        "above": indicator(chances),
    }
    if not centred:
        gain = tau * precisions
        truth["z"] = grid.mix(gain * (y - mean), pull + gain**2 * variance)
    data = {"y": y, "errors": errors, "mu_scale": mu_scale, "tau_scale": tau_scale}
    data["cuts"] = grid.normal_cuts(chances, means, variances)
    description = f"{size} groups, {'' if centred else 'non-'}centred, scale {ratio:.2g} errors"
    ends = {"tau": partial(grid.axis_ends, 0), "theta": partial(grid.normal_ends, means, variances)}
    return Posterior(description, Form(_define_hierarchy, (size, centred)), data, truth, ends=ends)


def _linear_truth(
    grid: Grid, name: str, basis: Array, means: Array, variances: Array, chances: Array
) -> tuple[dict[str, Moments], Array]:
    """Return the truth and the cuts of ``basis @ u``, for conditionally independent normal u."""
    maps = {name: basis, "total": basis.sum(axis=0), "steps": np.diff(basis, axis=0)}
    truth = {key: grid.mix(means @ one.T, variances @ one.T**2) for key, one in maps.items()}
    first = basis[: len(chances)].T
    cuts = grid.normal_cuts(chances, means @ first, variances @ first**2)
    return truth | {"above": indicator(chances)}, cuts


def _define_regression(data: dict[str, Any], size: int) -> None:
    beta = pm.Normal("beta", 0, data["beta_scale"], shape=size)
    sigma = pm.HalfNormal("sigma", data["sigma_scale"])
    pm.Normal("seen", data["x"] @ beta, sigma, observed=data["y"])
    add_summaries(beta, data["cuts"])


def regression(rng: np.random.Generator, options: tuple[int] | None = None) -> Posterior:
    """Regress on correlated predictors of unequal scales, with unknown noise."""
    (size,) = options or pick(rng, (4,), (20,))
    count, corr = size + log_integer(rng, 3, 200), 1 - log_uniform(rng, 0.01, 0.7)
    x = rng.normal(size=(count, size)) @ linalg.cholesky(linalg.toeplitz(corr ** np.arange(size)))
    x *= np.exp(rng.normal(0, 0.7, size))
    noise, beta_scale = log_uniform(rng, 0.2, 5), log_uniform(rng, 0.5, 5)
    sigma_scale = noise * rng.uniform(1, 4)
    y = rng.normal(x @ rng.normal(0, beta_scale / 2, size), noise)
    left, singular, right = linalg.svd(x, full_matrices=False)
    rotated = y @ left
    residual = np.sum((y - left @ rotated) ** 2)

    def logp(sigma: Array) -> Array:
        spreads = sigma**2 + (beta_scale * singular) ** 2
        inside = row_sum(np.log(spreads) + rotated**2 / spreads)
        outside = (count - size) * np.log(sigma**2) + residual / sigma**2
        return -(inside + outside + (sigma / sigma_scale) ** 2) / 2

    grid = integrate(logp, (0, REACH * sigma_scale))
    sigma = grid.points[0]
    variances = 1 / ((singular / sigma) ** 2 + beta_scale**-2)
    means = variances * singular * rotated / sigma**2
    truth, cuts = _linear_truth(grid, "beta", right.T, means, variances, draw_chances(rng))
    truth["sigma"] = grid.mix(sigma)
    data = {"x": x, "y": y, "beta_scale": beta_scale, "sigma_scale": sigma_scale, "cuts": cuts}
    description = f"{size} predictors, {count} rows, correlation {corr:.2f}"
    ends = {
        "sigma": partial(grid.axis_ends, 0),
        "beta": lambda: grid.normal_ends(means @ right, variances @ right**2),
    }
    return Posterior(description, Form(_define_regression, (size,)), data, truth, ends=ends)


def _define_series(data: dict[str, Any], size: int, centred: bool) -> None:
    tau = pm.HalfNormal("tau", data["tau_scale"])
    sigma = pm.HalfNormal("sigma", data["sigma_scale"])
    if centred:
        first = pm.Normal.dist(0, tau)
        level = pm.AR("level", data["rho"][None], tau, init_dist=first, ar_order=1, shape=size)
    else:
        level = pm.Deterministic("level", tau * pm.Normal("z", shape=size).cumsum())
    pm.Normal("seen", level, sigma, observed=data["y"])
    add_summaries(level, data["cuts"])


def series(rng: np.random.Generator, options: tuple[int, bool] | None = None) -> Posterior:
    """Observe a centred AR(1) series or a non-centred random walk, with two unknown scales."""
    size, centred = options or pick(rng, (80, True), (30, False))
    rho = min(rng.uniform(0.6, 1.1), 1.0) if centred else 1.0
    noise, ratio = log_uniform(rng, 0.3, 3), log_uniform(rng, 0.05, 2)
    tau_scale, sigma_scale = noise * rng.uniform(1, 3, 2)
    # The level is tau * response @ z, for standard normal z.
    response = np.tril(linalg.toeplitz(rho ** np.arange(size)))
    y = rng.normal(response @ rng.normal(0, ratio * noise, size), noise)
    left, singular, right = linalg.svd(response)
    rotated = y @ left

    def logp(tau: Array, sigma: Array) -> Array:
        spreads = sigma**2 + (tau * singular) ** 2
        prior = (tau / tau_scale) ** 2 + (sigma / sigma_scale) ** 2
        return -(row_sum(np.log(spreads) + rotated**2 / spreads) + prior) / 2

    grid = integrate(logp, (0, REACH * tau_scale), (0, REACH * sigma_scale))
    tau, sigma = grid.points
    gain = tau * singular
    # These are the moments of right @ z.
    means, variances = gain * rotated / (sigma**2 + gain**2), sigma**2 / (sigma**2 + gain**2)
    chances = draw_chances(rng)
    truth, cuts = _linear_truth(grid, "level", left, gain * means, gain**2 * variances, chances)
    truth |= {"tau": grid.mix(tau), "sigma": grid.mix(sigma)}
    data = {"y": y, "tau_scale": tau_scale, "sigma_scale": sigma_scale, "cuts": cuts}
    if centred:
        data["rho"] = rho
    else:
        truth["z"] = grid.mix(means @ right, variances @ right**2)
    kind = f"centred AR {rho:.2f}" if centred else "non-centred walk"
    description = f"{size} times, {kind}, step {ratio:.2g} errors"
    ends = {
        "tau": partial(grid.axis_ends, 0),
        "sigma": partial(grid.axis_ends, 1),
        "level": lambda: grid.normal_ends(gain * means @ left.T, gain**2 * variances @ left.T**2),
    }
    return Posterior(description, Form(_define_series, (size, centred)), data, truth, ends=ends)
