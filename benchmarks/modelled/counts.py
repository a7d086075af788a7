"""Families of counts whose truth needs a grid over two parameters."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from benchmarks.generated.posterior import log_integer, log_uniform
from benchmarks.modelled.grid import integrate, row_sum
from benchmarks.modelled.normal import add_groups
from benchmarks.modelled.posterior import (
    Form,
    Posterior,
    add_summaries,
    draw_chances,
    indicator,
    pick,
)
from pymc_vbdiag.core.arrays import Array

# A parameter with a normal or half-normal prior is integrated over this many of its scales.
REACH = 9
# The trapezoid rule's nodes for a standardised effect.
STANDARD = np.linspace(-7.5, 7.5, 151)


def _define_rates(data: dict[str, Any], size: int) -> None:
    shape = pm.LogNormal("shape", data["log_shape"], data["prior_sd"])
    mean = pm.LogNormal("mean_rate", 0, data["prior_sd"])
    rate = pm.Gamma("rate", shape, shape / mean, shape=size)
    pm.Poisson("seen", rate * data["exposure"], observed=data["y"])
    add_summaries(rate, data["cuts"])


def rates(rng: np.random.Generator, options: tuple[int] | None = None) -> Posterior:
    """Count events at gamma rates, whose shape and mean are unknown."""
    (size,) = options or pick(rng, (10,), (60,))
    log_shape, prior_sd = np.log(log_uniform(rng, 0.7, 8)), rng.uniform(0.4, 0.8)
    true_shape, true_mean = np.exp(rng.normal([log_shape, 0], prior_sd))
    exposure = log_uniform(rng, 0.5, 30) * np.exp(rng.normal(0, 0.7, size))
    y = rng.poisson(exposure * rng.gamma(true_shape, true_mean / true_shape, size))

    def logp(u: Array, v: Array) -> Array:
        """Return the density of the logs of the shape and the mean; y is negative binomial."""
        a, b = np.exp(u), np.exp(u - v)
        terms = special.gammaln(a + y) - special.gammaln(a) + a * np.log(b)
        prior = ((u - log_shape) ** 2 + v**2) / (2 * prior_sd**2)
        return row_sum(terms - (a + y) * np.log(b + exposure)) - prior

    reach = REACH * prior_sd
    grid = integrate(logp, (log_shape - reach, log_shape + reach), (-reach, reach))
    shape, mean = np.exp(grid.points)
    a, b, chances = shape + y, shape / mean + exposure, draw_chances(rng)
    truth = grid.independent(a / b, a / b**2) | {
        "shape": grid.mix(shape),
        "mean_rate": grid.mix(mean),
        "rate": grid.mix(a / b, a / b**2),
        "above": indicator(chances),
    }
    data = {"y": y, "exposure": exposure, "log_shape": log_shape, "prior_sd": prior_sd}

    def survival(i: int, cut: float) -> Array:
        return special.gammaincc(a[:, i], b[:, i] * max(cut, 0))

    data["cuts"] = grid.cuts(chances, truth["rate"], survival)
    ends = {
        "shape": lambda: np.exp(grid.axis_ends(0)),
        "mean_rate": lambda: np.exp(grid.axis_ends(1)),
        "rate": lambda: grid.ends(truth["rate"], survival),
    }
    description = f"{size} rates, shape {true_shape:.2g}, mean count {y.mean():.2g}"
    return Posterior(description, Form(_define_rates, (size,)), data, truth, ends=ends)


def _define_binomial(data: dict[str, Any], size: int, centred: bool) -> None:
    mu, tau, theta = add_groups(data, size, centred)
    p = pm.Deterministic("p", pm.math.sigmoid(theta))
    pm.Binomial("seen", data["trials"], p, observed=data["y"])
    add_summaries(p, data["cuts"], pm.math.stack([mu, tau]))


def binomial(rng: np.random.Generator, options: tuple[int, bool] | None = None) -> Posterior:
    """Count successes in groups with logit-normal effects; with one trial they are binary."""
    size, centred = options or pick(rng, (12, True), (50, False))
    trials, spread = log_integer(rng, 1, 20), log_uniform(rng, 0.1, 2)
    mu_scale, tau_scale = rng.uniform(1, 2), rng.uniform(0.5, 1.5)
    y = rng.binomial(trials, special.expit(rng.normal(rng.normal(-0.5, 1), spread, size)))
    # Groups with equal counts share their integrals.
    counts, kinds, repeats = np.unique(y, return_inverse=True, return_counts=True)

    def given(mu: Array, tau: Array) -> tuple[Array, Array]:
        """Return theta at the nodes, and its log density there before any success."""
        theta = mu + tau * STANDARD
        return theta, trials * special.log_expit(-theta) - STANDARD**2 / 2

    def logp(mu: Array, tau: Array) -> Array:
        theta, base = given(mu, tau)
        masses = np.column_stack([np.exp(base + k * theta).sum(axis=1) for k in counts])
        return (
            row_sum(repeats * np.log(masses))
            - (mu / mu_scale) ** 2 / 2
            - (tau / tau_scale) ** 2 / 2
        )

    grid = integrate(logp, (-REACH * mu_scale, REACH * mu_scale), (0, REACH * tau_scale))
    mu, tau = grid.points
    theta, base = given(mu, tau)
    p, sums = special.expit(theta), []
    for k in counts:
        mass = np.exp(base + k * theta)
        of_p = [np.einsum("gn,gn->g", one, p) for one in (mass, mass * p)]
        sums.append(np.array([mass @ STANDARD, mass @ STANDARD**2, *of_p]) / mass.sum(axis=1))
    z, z_square, p_mean, p_square = np.stack(sums, axis=-1)[..., kinds]
    z_variance, p_variance, chances = z_square - z**2, p_square - p_mean**2, draw_chances(rng, 2)
    truth = grid.independent(p_mean, p_variance) | {
        "mu": grid.mix(mu),
        "tau": grid.mix(tau),
        "theta": grid.mix(mu + tau * z, tau**2 * z_variance),
        "p": grid.mix(p_mean, p_variance),
        "above": indicator(chances),
    }
    if not centred:
        truth["z"] = grid.mix(z, z_variance)
    data = {"y": y, "trials": np.full(size, trials), "mu_scale": mu_scale, "tau_scale": tau_scale}
    data["cuts"] = grid.axis_cuts(chances)
    description = (
        f"{size} groups of {trials}, {'' if centred else 'non-'}centred, scale {spread:.2g}"
    )
    return Posterior(description, Form(_define_binomial, (size, centred)), data, truth)


def _define_glm(data: dict[str, Any], is_logistic: bool) -> None:
    beta = pm.Normal("beta", 0, data["beta_scale"], shape=2)
    inverse_link = pm.math.sigmoid if is_logistic else pm.math.exp
    likelihood = pm.Bernoulli if is_logistic else pm.Poisson
    likelihood("seen", inverse_link(beta[0] + beta[1] * data["x"]), observed=data["y"])
    predicted = pm.Deterministic("predicted", inverse_link(beta[0] + beta[1] * data["new_x"]))
    add_summaries(predicted, data["cuts"], beta)


def glm(rng: np.random.Generator, options: tuple[bool] | None = None) -> Posterior:
    """Fit a logistic or Poisson line to little data, and predict within the data's range."""
    (is_logistic,) = options or pick(rng, (True,), (False,))
    count, beta_scale = log_integer(rng, 5, 30), log_uniform(rng, 1, 4)
    x = rng.uniform(-1.5, 1.5, count) + rng.uniform(-1, 1)
    new_x, line = np.linspace(x.min(), x.max(), 4), np.polyval(rng.normal(size=2), x)
    y = rng.binomial(1, special.expit(line)) if is_logistic else rng.poisson(np.exp(line / 2))

    def logp(intercept: Array, slope: Array) -> Array:
        eta = intercept + slope * x
        partition = np.logaddexp(0, eta) if is_logistic else np.exp(eta)
        return row_sum(y * eta - partition) - (intercept**2 + slope**2) / (2 * beta_scale**2)

    grid = integrate(logp, *[(-REACH * beta_scale, REACH * beta_scale)] * 2, refinement=3)
    intercept, slope = grid.points
    predicted = (special.expit if is_logistic else np.exp)(intercept + slope * new_x)
    chances = draw_chances(rng, 2)
    truth = grid.independent(predicted, np.zeros_like(predicted)) | {
        "beta": grid.mix(np.hstack(grid.points)),
        "predicted": grid.mix(predicted),
        "above": indicator(chances),
    }
    data = {"x": x, "y": y, "new_x": new_x, "beta_scale": beta_scale}
    data["cuts"] = grid.axis_cuts(chances)
    description = f"{'logistic' if is_logistic else 'Poisson'}, {count} rows, {y.sum()} events"
    return Posterior(description, Form(_define_glm, (is_logistic,)), data, truth)
