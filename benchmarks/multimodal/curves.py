"""Curves with one parameter that bends them, alone or shared by many groups.

Given that parameter and the groups' spread, all else is normal, so a grid over two gives the truth.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import optimize, special

from benchmarks.generated.posterior import log_uniform
from benchmarks.modelled.posterior import Form, Marginal, Posterior, pick, weighted_moments
from pymc_vbdiag.core.arrays import Array

LENGTH = 60
PLACES = (np.arange(6000) + 0.5) / 6000
SPREADS = np.linspace(0.3, 1.4, 45)
AMPLITUDE_SD = 2.0
# The most cycles that fit into the record, and the width of a peak as a share of it.
MAX_CYCLES, PEAK_WIDTH = 25, 0.02

Basis = Callable[[Any, Any, Any], list[Any]]


def _waves(place: Any, time: Any, math: Any) -> list[Any]:
    angle = 2 * np.pi * (1 + MAX_CYCLES * place) * time
    return [math.sin(angle), math.cos(angle)]


def _peak(place: Any, time: Any, math: Any) -> list[Any]:
    return [math.exp(-(((time - place) / PEAK_WIDTH) ** 2) / 2)]


def _step(place: Any, time: Any, math: Any) -> list[Any]:
    return [math.where(time > place, 0.5, -0.5)]


def _define(data: dict[str, Any], basis: Basis, groups: int) -> None:
    columns = basis(pm.Uniform("place", 0, 1), data["time"], pm.math)
    size = pm.Normal("size", 0, AMPLITUDE_SD, shape=len(columns))
    mean = pm.Normal("level", 0, AMPLITUDE_SD) + sum(size[i] * one for i, one in enumerate(columns))
    if groups > 1:
        mean = mean + pm.HalfNormal("spread") * pm.Normal("z", shape=(groups, 1))
    pm.Normal("seen", mean, 1, observed=data["y"])


def _curve(rng: np.random.Generator, basis: Basis, groups: int) -> Posterior:
    """Fit one feature to data that holds two, of which the second is made about as likely."""
    time, places = np.sort(rng.random(LENGTH)), rng.uniform(0.1, 0.35, 2) + np.array([0, 0.55])
    # The square root of twice the log-likelihood that one feature gains.
    strength, features = log_uniform(rng, 5, 12), []
    for place in places:
        columns = np.array(basis(place, time, np))
        feature = rng.normal(size=len(columns)) @ columns
        features.append(strength * feature / np.linalg.norm(feature - feature.mean()))
    noise = rng.normal(size=(groups, LENGTH)) + rng.normal(0, 0.7, (groups, 1)) * (groups > 1)
    share = special.expit(rng.uniform(-3, 3))

    def data_for(angle: float) -> Array:
        return noise + np.array([np.cos(angle), np.sin(angle)]) @ features * np.sqrt(2 / groups)

    def excess(angle: float) -> float:
        return _truth(basis, time, data_for(angle), SPREADS[::15])[1][PLACES > 0.5].sum() - share

    y = data_for(
        optimize.bisect(excess, 0, np.pi / 2, xtol=1e-3)
        if excess(0) < 0 < excess(np.pi / 2)
        else np.pi / 4
    )
    truth, weights = _truth(basis, time, y, SPREADS)
    description = (
        f"strength {strength:.1f} in {groups} groups, {weights[PLACES > 0.5].sum():.0%} late"
    )
    data, form = {"time": time, "y": y}, Form(_define, (basis, groups))
    return Posterior(description, form, data, truth, Marginal("place", PLACES, weights))


def _truth(basis: Basis, time: Array, y: Array, spreads: Array) -> tuple[dict[str, Any], Array]:
    """Return the moments, and the weight of each place."""
    groups, columns = len(y), basis(PLACES[:, None], time, np)
    design = np.stack([*columns, np.ones_like(columns[0])], axis=-1)
    spreads = spreads if groups > 1 else np.zeros(1)
    # A group's precision is I - share * 11', by the Sherman-Morrison formula.
    share = (spreads**2 / (1 + LENGTH * spreads**2))[:, None, None]
    sums = design.sum(axis=1)
    products = design.mT @ design - share[..., None] * sums[:, :, None] * sums[:, None]
    cov = np.linalg.inv(groups * products + np.eye(design.shape[2]) / AMPLITUDE_SD**2)
    pulls = design.mT @ y.sum(axis=0) - share * sums * y.sum()
    means = np.einsum("spij,spj->spi", cov, pulls)
    own = share.ravel() * (y.sum(axis=1) ** 2).sum() - groups * np.log1p(LENGTH * spreads**2)
    doubled = (means * pulls).sum(axis=2) + np.linalg.slogdet(cov)[1] + (own - spreads**2)[:, None]
    weights = special.softmax(doubled / 2)
    rows, variances = means.reshape(weights.size, -1), np.einsum("spii->spi", cov)
    mean, sd = weighted_moments(weights.ravel(), rows, variances.reshape(rows.shape))
    truth = {"size": (mean[:-1], sd[:-1]), "level": (mean[-1], sd[-1])}
    truth["place"] = weighted_moments(weights.sum(axis=0), PLACES)
    if groups > 1:
        truth["spread"] = weighted_moments(weights.sum(axis=1), spreads)
    return truth, weights.sum(axis=0)


def cycle(rng: np.random.Generator) -> Posterior:
    """Find the frequency of a sine in a record with gaps."""
    return _curve(rng, _waves, 1)


def peak(rng: np.random.Generator) -> Posterior:
    """Find the place of a narrow peak."""
    return _curve(rng, _peak, 1)


def switch(rng: np.random.Generator) -> Posterior:
    """Find a hard switch point."""
    return _curve(rng, _step, 1)


def panel(rng: np.random.Generator) -> Posterior:
    """Find a cycle or a peak that hundreds of groups share."""
    return _curve(rng, *pick(rng, (_waves, 200), (_peak, 400)))


def panel_switch(rng: np.random.Generator) -> Posterior:
    """Find a hard switch point that many groups share."""
    return _curve(rng, _step, 80)
