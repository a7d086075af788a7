"""Tall, wide and long models with known answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import fft, optimize, special, stats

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


def binary(groups: int, rng: np.random.Generator) -> Case:
    """Make centred effects on the log odds of three binary rows each; only their sums matter."""
    group = np.repeat(np.arange(groups), 3)
    y = rng.random(len(group)) < special.expit(rng.normal(-0.5, 1.5, groups))[group]
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Flat("mu"), pm.HalfNormal("tau", 2), shape=groups)
        pm.Bernoulli("y", logit_p=theta[group], observed=y.astype(int))
    sums, z = np.bincount(group, y).astype(int), np.linspace(-9, 9, 601)

    def conditional(point: Array) -> tuple[float, Array, Array]:
        effects = point[0] + np.exp(point[1]) * z
        masses = stats.binom.pmf(np.arange(4)[:, None], 3, special.expit(effects))
        masses *= np.exp(-(z**2) / 2)
        totals = masses.sum(axis=1)
        means, squares = masses @ effects / totals, masses @ effects**2 / totals
        logp = np.log(totals)[sums].sum() + point[1] - np.exp(2 * point[1]) / 8
        return logp, means[sums], (squares - means**2)[sums]

    return Case(model, *_over_two(conditional, np.array([-0.5, np.log(1.5)])))


def walk(length: int, rng: np.random.Generator) -> Case:
    """Make a random walk with a flat start, and with unknown scales of its steps and its noise."""
    y = rng.normal(np.cumsum(rng.normal(0, 0.3, length)), 1.0)
    with pm.Model() as model:
        step, noise = pm.HalfNormal("step"), pm.HalfNormal("noise")
        path = pm.GaussianRandomWalk("path", 0, step, init_dist=pm.Flat.dist(), shape=length)
        pm.Normal("y", path, noise, observed=y)
    # The cosine transform makes the positions independent, given the scales.
    rotated, places = fft.dct(y, norm="ortho"), np.arange(length)
    stiffness = 4 * np.sin(np.pi * places / (2 * length)) ** 2

    def conditional(point: Array) -> tuple[float, Array, Array]:
        steps, noises = np.exp(2 * point)
        variances = 1 / (stiffness / steps + 1 / noises)
        logp = np.log(variances).sum() / 2 - (length - 2) * point[0] - (length - 1) * point[1]
        logp -= ((rotated**2 / noises) @ (1 - variances / noises) + steps + noises) / 2
        # A squared cosine is half of one plus the cosine of twice the angle.
        waves = fft.fft(variances, 2 * length).real[1::2]
        spread = (variances.sum() + waves - variances[0]) / length
        return logp, fft.idct(variances * rotated / noises, norm="ortho"), spread

    return Case(model, *_over_two(conditional, np.log([0.3, 1.0])))


def _over_two(
    conditional: Callable[[Array], tuple[float, Array, Array]], start: Array
) -> tuple[Array, Array]:
    """Integrate the others' conditional moments over two parameters, on a grid around the mode."""

    def height(point: Array) -> float:
        return conditional(point)[0]

    mode = optimize.minimize(lambda point: -height(point), start, method="Nelder-Mead").x
    given = [2 * height(mode) - height(mode - h) - height(mode + h) for h in 0.01 * np.eye(2)]
    offsets = np.linspace(-10, 10, 21)[np.indices((21, 21)).reshape(2, -1).T]
    points = mode + offsets * 0.01 / np.sqrt(given)
    centre, first, second = np.r_[mode, conditional(mode)[1]], 0.0, 0.0
    for point, share in zip(points, special.softmax(list(map(height, points))), strict=True):
        _, means, variances = conditional(point)
        offset = np.r_[point, means] - centre
        first, second = (
            first + share * offset,
            second + share * (offset**2 + np.r_[0, 0, variances]),
        )
    return centre + first, np.sqrt(second - first**2)


SHAPES = {build.__name__: build for build in (tall, wide, binary, walk)}
