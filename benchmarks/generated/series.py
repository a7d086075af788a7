"""Latent autoregressions and random walks, on their log scales and then the path."""

import numpy as np
from scipy import signal

from benchmarks.generated.posterior import (
    LOG_REACH,
    Posterior,
    log_integer,
    log_uniform,
    scale_hints,
)
from benchmarks.generated.priors import ScalePrior
from benchmarks.generated.quadrature import integrate
from pymc_vbdiag.core.arrays import Array

# In sds of one step, and in stationary sds.
GRID_STEP = 0.5
GRID_EXTENT = 8.0


def series(rng: np.random.Generator, length: int | None = None) -> Posterior:
    """Draw a path from zero with normal noise, a known persistence and unknown scales."""
    length = length or log_integer(rng, 130, 800)
    persistence = 1.0 if rng.random() < 0.5 else rng.uniform(0.8, 0.98)
    noise = log_uniform(rng, 0.1, 10)
    scales = np.array([noise * log_uniform(rng, 0.05, 1), noise])
    priors = [ScalePrior.random(rng, scale) for scale in scales]
    difference = np.eye(length) - persistence * np.eye(length, k=-1)
    y = np.linalg.solve(difference, rng.normal(0, scales[0], length)) + rng.normal(0, noise, length)

    def terms(x: Array, weights: Array) -> tuple[Array, Array]:
        (step, sigma), path, (on_steps, on_rows) = np.exp(x[:2]), x[2:], weights[2:].reshape(2, -1)
        shocks, errors = (path - persistence * np.r_[0.0, path[:-1]]) / step, (y - path) / sigma
        values, slopes = np.array([prior(u) for prior, u in zip(priors, x[:2], strict=True)]).T
        pulls = on_steps * shocks / step
        slopes = slopes * weights[:2] + [on_steps @ (shocks**2 - 1), on_rows @ (errors**2 - 1)]
        gradient = on_rows * errors / sigma - pulls + persistence * np.r_[pulls[1:], 0.0]
        return np.r_[values, -(shocks**2) / 2 - x[0], -(errors**2) / 2 - x[1]], np.r_[
            slopes, gradient
        ]

    # Along the eigenvectors of the prior's precision the path is independent, given the scales.
    stiffness, basis = np.linalg.eigh(difference.T @ difference)
    rotated = y @ basis

    def conditional(nodes: Array) -> tuple[Array, Array, Array]:
        signal, variance = np.exp(2 * nodes[:, :1]) / stiffness, np.exp(2 * nodes[:, 1:])
        logp = sum(prior(u)[0] for prior, u in zip(priors, nodes.T, strict=True))
        logp -= (np.log(signal + variance) + rotated**2 / (signal + variance)).sum(axis=1) / 2
        gain = signal / (signal + variance)
        means, variances = (gain * rotated) @ basis.T, (gain * variance) @ basis.T**2
        return logp, np.hstack([nodes, means]), np.hstack([0 * nodes, variances])

    return Posterior.of_terms(
        f"persistence={persistence:.2f}, step/noise={scales[0] / noise:.2g}",
        terms,
        2 + 2 * length,
        integrate(conditional, np.log(scales)),
        np.r_[LOG_REACH, LOG_REACH, np.full(length, np.inf)],
        scale_hints(np.arange(2), np.array([True, False]), [2 + np.arange(length)]),
    )


def count_series(rng: np.random.Generator, length: int | None = None) -> Posterior:
    """Draw Poisson counts whose log rate is an autoregression with an unknown scale."""
    length, persistence = length or log_integer(rng, 200, 1500), rng.uniform(0.7, 0.96)
    rate, spread = log_uniform(rng, 1, 6), rng.uniform(0.4, 0.8)
    prior = ScalePrior.random(rng, step := spread * np.sqrt(1 - persistence**2))
    y = rng.poisson(
        rate * np.exp(signal.lfilter([step], [1, -persistence], rng.normal(size=length)))
    )

    def terms(x: Array, weights: Array) -> tuple[Array, Array]:
        path, (on_steps, on_rows) = x[1:], weights[1:].reshape(2, -1)
        shocks, rates = (
            (path - persistence * np.r_[0.0, path[:-1]]) / np.exp(x[0]),
            rate * np.exp(path),
        )
        (value, slope), pulls = prior(x[0]), on_steps * shocks / np.exp(x[0])
        gradient = on_rows * (y - rates) - pulls + persistence * np.r_[pulls[1:], 0.0]
        values = np.r_[value, -(shocks**2) / 2 - x[0], y * path - rates]
        return values, np.r_[slope * weights[0] + on_steps @ (shocks**2 - 1), gradient]

    def conditional(nodes: Array) -> tuple[Array, Array, Array]:
        logp, means, variances = _smooth(y, rate, persistence, np.exp(nodes))
        return logp + prior(nodes[:, 0])[0], np.c_[nodes, means], np.c_[0 * nodes, variances]

    return Posterior.of_terms(
        f"persistence={persistence:.2f}, rate={rate:.2g}",
        terms,
        1 + 2 * length,
        integrate(conditional, np.log([step])),
        np.full(1 + length, LOG_REACH),
        scale_hints(np.arange(1), True, [1 + np.arange(length)]),
    )


def _smooth(y: Array, rate: float, persistence: float, steps: Array) -> tuple[Array, Array, Array]:
    """Run the forward-backward algorithm on a grid, for each of a column of step sizes."""
    grid = np.arange(0, GRID_EXTENT / np.sqrt(1 - persistence**2), GRID_STEP)
    grid = np.r_[-grid[:0:-1], grid]
    moves, paths = np.exp(-((grid - persistence * grid[:, None]) ** 2) / 2), steps * grid
    counts = np.arange(y.max() + 1)[:, None, None]
    likelihoods = np.exp(counts * paths - rate * np.exp(np.minimum(paths, 20)))
    state, filtered, logp = np.tile(1.0 * (grid == 0), (len(steps), 1)), [], np.zeros(len(steps))
    for count in y:
        state = state @ moves * likelihoods[count]
        logp += np.log(totals := state.sum(axis=1))
        filtered.append(state := state / totals[:, None])
    future, moments = np.ones_like(state), []
    for count, state in zip(y[::-1], filtered[::-1], strict=True):
        future /= (state * future).sum(axis=1, keepdims=True)
        moments.append([(state * future * paths**power).sum(axis=1) for power in (1, 2)])
        future = (future * likelihoods[count]) @ moves.T
    means, squares = np.transpose(moments[::-1], (1, 2, 0))
    return logp, means, squares - means**2
