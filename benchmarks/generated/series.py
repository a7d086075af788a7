"""A latent autoregression or random walk with normal noise, on ``(log step, log noise, path)``."""

import numpy as np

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


def series(rng: np.random.Generator, length: int | None = None) -> Posterior:
    """Draw a path that starts at zero, with a known persistence and unknown scales."""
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
