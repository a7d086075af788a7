"""Tall and wide models with known answers."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from pymc_vbdiag.core.arrays import Array

PREDICTORS = 20
PREDICTOR_CORRELATION = 0.7
BATCH_SIZE = 500


class Case(NamedTuple):
    """A model with the moments of its unconstrained posterior."""

    model: Any
    mean: Array
    sd: Array


def tall(rows: int, rng: np.random.Generator) -> Case:
    """Make a logistic regression for minibatch fits.

    The reference is the Laplace approximation, whose error is of order ``rows ** -0.5``.
    """
    shared = np.sqrt(PREDICTOR_CORRELATION) * rng.standard_normal((rows, 1))
    X = shared + np.sqrt(1 - PREDICTOR_CORRELATION) * rng.standard_normal((rows, PREDICTORS))
    y = (rng.random(rows) < special.expit(X @ rng.normal(0, 0.3, PREDICTORS))).astype(float)
    with pm.Model() as model:
        X_batch, y_batch = pm.Minibatch(X, y, batch_size=BATCH_SIZE)
        beta = pm.Normal("beta", shape=PREDICTORS)
        pm.Bernoulli("y", logit_p=X_batch @ beta, observed=y_batch, total_size=rows)
    mode = np.zeros(PREDICTORS)
    for _ in range(12):
        p = special.expit(X @ mode)
        precision = (X.T * (p * (1 - p))) @ X + np.eye(PREDICTORS)
        mode = mode + np.linalg.solve(precision, X.T @ (y - p) - mode)
    return Case(model, mode, np.sqrt(np.diag(np.linalg.inv(precision))))


def wide(groups: int, rng: np.random.Generator) -> Case:
    """Make a centred normal hierarchy; given ``tau`` it is normal, so quadrature is exact."""
    noise = rng.uniform(0.5, 1.5, groups)
    y = rng.normal(rng.normal(1.0, 0.8, groups), noise)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Flat("mu"), pm.HalfNormal("tau", 2), shape=groups)
        pm.Normal("y", theta, noise, observed=y)

    log_masses, firsts, seconds = [], [], []
    for log_tau in np.log(0.8) + np.linspace(-16, 16, 65) / np.sqrt(groups):
        tau2 = np.exp(2 * log_tau)
        weights = 1 / (tau2 + noise**2)
        mu, mu_variance, pooling = (
            weights @ y / weights.sum(),
            1 / weights.sum(),
            noise**2 * weights,
        )
        fit = np.log(weights).sum() + np.log(mu_variance) - weights @ (y - mu) ** 2
        log_masses.append(fit / 2 + log_tau - tau2 / 8)
        firsts.append(np.r_[mu, log_tau, y + pooling * (mu - y)])
        variances = np.r_[mu_variance, 0, tau2 * pooling + pooling**2 * mu_variance]
        seconds.append(variances + firsts[-1] ** 2)
    shares = special.softmax(log_masses)
    mean = shares @ firsts
    return Case(model, mean, np.sqrt(shares @ seconds - mean**2))
