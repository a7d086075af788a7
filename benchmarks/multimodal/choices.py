"""Models whose modes are choices: which points are outliers, clusters or predictors."""

from itertools import product
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from benchmarks.generated.posterior import log_uniform
from benchmarks.modelled.posterior import Form, Marginal, Posterior, weighted_moments

PRIOR_SD = 5.0
FREEDOM, NOISE = 2.0, 0.4
PREDICTORS = 8
SHARES, WIDTHS = np.array([0.75, 0.25]), np.array([0.02, 1.0])


def _define_robust(data: dict[str, Any]) -> None:
    mean = pm.Normal("level", 0, PRIOR_SD) + pm.Normal("slope", 0, PRIOR_SD) * data["x"]
    pm.StudentT("seen", FREEDOM, mean, sigma=NOISE, observed=data["y"])


def robust(rng: np.random.Generator) -> Posterior:
    """Fit one line with Student errors to points that lie on two."""
    x = np.tile(rng.normal(size=12), 2)
    lines = rng.normal(0, 1, (2, 2)) + np.array([[0, -1.5], [0, 1.5]])
    y = lines[:, 0].repeat(12) + lines[:, 1].repeat(12) * x + rng.normal(0, NOISE / 2, 24)
    axis = np.linspace(-7, 7, 561)
    level, slope = (one.ravel() for one in np.meshgrid(axis, axis))
    logp = -(level**2 + slope**2) / (2 * PRIOR_SD**2)
    for at, value in zip(x, y, strict=True):
        logp -= (FREEDOM + 1) / 2 * np.log1p(((value - level - slope * at) / NOISE) ** 2 / FREEDOM)
    weights = special.softmax(logp)
    truth = {"level": weighted_moments(weights, level), "slope": weighted_moments(weights, slope)}
    data, marginal = {"x": x, "y": y}, Marginal("slope", slope, weights)
    description = f"slopes {lines[0, 1]:.1f} and {lines[1, 1]:.1f}"
    return Posterior(description, Form(_define_robust, ()), data, truth, marginal)


def _define_clusters(data: dict[str, Any]) -> None:
    centre, share = pm.Normal("centre", 0, PRIOR_SD, shape=2), pm.Dirichlet("share", np.ones(2))
    pm.NormalMixture("seen", share, centre, 1, observed=data["y"])
    pm.Deterministic("ends", pm.math.stack([centre.min(), centre.max()]))
    pm.Deterministic("average", (share * centre).sum())


def clusters(rng: np.random.Generator) -> Posterior:
    """Fit two unordered components to three clusters, of which the middle one can join either."""
    gap = rng.uniform(1.5, 6)
    half = np.r_[rng.normal(-gap, 1, 24), rng.normal(0, 0.4, 12)]
    y = np.r_[half, -half] + rng.normal(0, log_uniform(rng, 0.01, 0.15), 72)
    axis, shares = np.linspace(0.3, 7.5, 145), np.linspace(0.01, 0.99, 50)
    low, high, share = (one.ravel() for one in np.meshgrid(0.8 - axis, axis - 0.8, shares))
    logp = np.where(low < high, -(low**2 + high**2) / (2 * PRIOR_SD**2), -np.inf)
    first, second = np.log(share), np.log1p(-share)
    for value in y:
        logp += np.logaddexp(first - (value - low) ** 2 / 2, second - (value - high) ** 2 / 2)
    weights = special.softmax(logp)
    truth = {
        "ends": weighted_moments(weights, np.c_[low, high]),
        "average": weighted_moments(weights, share * low + (1 - share) * high),
    }
    return Posterior(f"clusters {gap:.1f} apart", Form(_define_clusters, ()), {"y": y}, truth)


def _define_selection(data: dict[str, Any]) -> None:
    effect = pm.NormalMixture("effect", SHARES, np.zeros(2), WIDTHS, shape=PREDICTORS)
    pm.Normal("seen", data["x"] @ effect, 1, observed=data["y"])


def selection(rng: np.random.Generator) -> Posterior:
    """Select among correlated predictors, under a spike-and-slab prior."""
    x, noise = rng.normal(size=(50, PREDICTORS)), log_uniform(rng, 0.05, 1)
    x[:, 1::2] = x[:, ::2] + noise * x[:, 1::2]
    y = x @ (rng.normal(size=PREDICTORS) * (rng.random(PREDICTORS) < 0.35)) + rng.normal(size=50)
    chosen = np.array(list(product([0, 1], repeat=PREDICTORS)))
    cov = np.linalg.inv(x.T @ x + np.eye(PREDICTORS) / WIDTHS[chosen][:, None] ** 2)
    means = cov @ (x.T @ y)
    doubled = means @ (x.T @ y) + np.linalg.slogdet(cov)[1]
    weights = special.softmax(doubled / 2 + np.log(SHARES / WIDTHS)[chosen].sum(axis=1))
    truth = {"effect": weighted_moments(weights, means, np.einsum("gii->gi", cov))}
    form = Form(_define_selection, ())
    return Posterior(f"twins {noise:.2f} apart", form, {"x": x, "y": y}, truth)
