"""Posteriors that look normal near their mode, and hide what decides their moments elsewhere."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special, stats

from benchmarks.generated.hierarchy import hierarchy
from benchmarks.generated.linear import occasional_gap, placed
from benchmarks.generated.posterior import (
    LOG_REACH,
    Posterior,
    beside,
    log_integer,
    log_uniform,
    mixed_correlation,
    scale_hints,
)
from benchmarks.generated.regression import regression
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.hints import Hints

GRID = 20_001
# An unconverged fit stays on the period around the mode.
ANGLE_REACH = 2.5


def mixture(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw coordinates with a rare wide component, or with a second mode near the first."""
    count = log_integer(rng, 1, 3)
    if rng.random() < 0.5:
        kind, share = "wide tail", np.exp(rng.uniform(np.log(0.003), np.log(0.2), count))
        centre, width = np.zeros(count), np.exp(rng.uniform(np.log(3), np.log(30), count))
    else:
        kind, share = "second mode", np.exp(rng.uniform(np.log(0.02), np.log(0.5), count))
        centre = rng.choice([-1, 1], count) * rng.uniform(3, 12, count)
        width = np.exp(rng.uniform(np.log(0.6), np.log(2), count))

    def density(z: Array) -> tuple[float, Array]:
        other = (z - centre) / width
        near, far = np.log1p(-share) - z**2 / 2, np.log(share / width) - other**2 / 2
        chance = special.expit(far - near)
        return np.logaddexp(near, far).sum(), -(1 - chance) * z - chance * other / width

    mean = share * centre
    sd = np.sqrt(1 - share + share * (width**2 + centre**2) - mean**2)
    trap = Posterior(f"{count} with a {kind}", density, mean, sd, np.full(count, np.inf))
    return _in_company(rng, trap, dim)


def step(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw standard normals whose log density jumps at a threshold, which no gradient shows."""
    count = log_integer(rng, 1, 3)
    threshold = rng.uniform(-2, 2, count)
    jump = rng.choice([-1, 1], count) * np.exp(rng.uniform(np.log(0.05), np.log(4), count))

    def density(z: Array) -> tuple[float, Array]:
        return jump @ (z > threshold) - z @ z / 2, -z

    mass = 1 + np.expm1(jump) * stats.norm.sf(threshold)
    mean = np.expm1(jump) * stats.norm.pdf(threshold) / mass
    sd = np.sqrt(1 + threshold * mean - mean**2)
    description = f"{count} steps of up to {np.abs(jump).max():.2g}"
    return _in_company(rng, Posterior(description, density, mean, sd, np.full(count, np.inf)), dim)


def angle(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw von Mises angles, whose moments are those of the period around each mode."""
    count = log_integer(rng, 1, 5)
    mode = rng.uniform(-np.pi, np.pi, count)
    concentration = np.exp(rng.uniform(np.log(0.3), np.log(50), count))

    def density(x: Array) -> tuple[float, Array]:
        return concentration @ np.cos(x - mode), -concentration * np.sin(x - mode)

    offsets = np.pi * (2 * np.arange(GRID) + 1 - GRID) / GRID
    sd = np.sqrt(special.softmax(np.outer(concentration, np.cos(offsets)), axis=1) @ offsets**2)
    description = f"{count} angles, concentration>={concentration.min():.2g}"
    reach, hints = np.full(count, ANGLE_REACH), Hints(circular=np.arange(count))
    angles = Posterior(description, density, mode, sd, reach, hints).uncorrelated()
    return beside(angles, _companion(rng, dim))


def plateau(rng: np.random.Generator, groups: int | None = None) -> Posterior:
    """Draw effects about zero whose scale is log-normal and vague, on ``(log tau, effects)``.

    The likelihood levels off as tau falls, so the prior's whole left tail keeps a little mass.
    """
    groups, centred = groups or log_integer(rng, 6, 60), rng.random() < 0.5
    prior_sd, depth = log_uniform(rng, 3, 15), rng.uniform(1, 13)
    # The mean square of y at which the likelihood levels off this far below its peak.
    square = -special.lambertw(-np.exp(-1 - 2 * depth / groups), -1).real
    y = rng.normal(size=groups)
    y *= np.sqrt(square / np.mean(y**2))

    def density(x: Array) -> tuple[float, Array]:
        tau, prior_slope = np.exp(x[0]), -x[0] / prior_sd**2
        z = x[1:] / tau if centred else x[1:]
        error = y - tau * z
        value = (x[0] * prior_slope - z @ z - error @ error) / 2
        if centred:
            return value - groups * x[0], np.r_[prior_slope + z @ z - groups, error - z / tau]
        return value, np.r_[prior_slope + tau * error @ z, tau * error - z]

    u = np.linspace(-8 * prior_sd, 12, GRID)
    tau, variance = np.exp(u), 1 + np.exp(2 * u)
    misfit = (u / prior_sd) ** 2 + groups * (np.log(variance) + square / variance)
    weights, unit = special.softmax(-misfit / 2), tau if centred else 1.0
    gain = unit * tau / variance
    mean = np.r_[weights @ u, weights @ gain * y]
    second = np.r_[weights @ u**2, weights @ (unit**2 / variance) + weights @ gain**2 * y**2]
    sd = np.sqrt(second - mean**2)
    return Posterior(
        f"{'centred' if centred else 'non-centred'}, prior sd={prior_sd:.2g}, depth={depth:.2g}",
        density,
        mean,
        sd,
        np.full(groups + 1, LOG_REACH),
        scale_hints(np.array([0]), centred),
        corr=mixed_correlation(weights, np.c_[u, np.outer(gain, y)], sd, 0.0),
    )


def _in_company(rng: np.random.Generator, trap: Posterior, dim: int | None) -> Posterior:
    """Put a trap beside another posterior, or mix it with normal coordinates."""
    if rng.random() < 0.6:
        return beside(placed(rng, trap, None), _companion(rng, dim))
    both = beside(trap.uncorrelated(), _normals(dim or log_integer(rng, 1, 20)))
    return placed(rng, replace(both, description=trap.description), occasional_gap(rng))


def _companion(rng: np.random.Generator, dim: int | None) -> Posterior:
    choices: list[Callable[[], Posterior]] = [
        lambda: _normals(dim or log_integer(rng, 1, 60)),
        lambda: regression(rng, dim or log_integer(rng, 2, 10)),
        lambda: hierarchy(rng, dim or log_integer(rng, 5, 40)),
    ]
    return choices[rng.integers(len(choices))]()


def _normals(dim: int) -> Posterior:
    return Posterior(
        "normals", lambda z: (-z @ z / 2, -z), np.zeros(dim), np.ones(dim), np.full(dim, np.inf)
    ).uncorrelated()
