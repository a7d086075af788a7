"""Random correlations, and linear maps that carry known moments along."""

from dataclasses import replace

import numpy as np
from scipy import stats

from benchmarks.generated.posterior import LEADING, Posterior, log_uniform
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.hints import Hints


def correlation_root(rng: np.random.Generator, dim: int, gap: float) -> tuple[str, Array]:
    """Return a pattern's name and a root of its correlation matrix, about `gap` from singular."""
    pattern = str(rng.choice(["spectrum", "chain", "common", "pair"]))
    if pattern == "spectrum":
        root = stats.ortho_group.rvs(dim, random_state=rng) * np.geomspace(1, gap, dim) ** 0.5
        return pattern, root / np.linalg.norm(root, axis=1, keepdims=True)
    lags = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    matrix = (1 - gap) ** (lags if pattern == "chain" else lags > 0)
    if pattern == "pair":
        matrix[2:], matrix[:, 2:] = 0, 0
        np.fill_diagonal(matrix, 1)
    return pattern, rng.choice([-1, 1], (dim, 1)) * np.linalg.cholesky(matrix)


def transformed(latent: Posterior, matrix: Array, offset: Array) -> Posterior:
    """Return the posterior of ``offset + matrix @ z``, where `z` has uncorrelated coordinates."""
    inverse = np.linalg.inv(matrix)

    def density(x: Array) -> tuple[float, Array]:
        value, gradient = latent.density(inverse @ (x - offset))
        return value, gradient @ inverse

    mean, sd = offset + matrix @ latent.mean, np.sqrt(matrix**2 @ latent.sd**2)
    with np.errstate(divide="ignore"):
        reach = 1 / np.linalg.norm(inverse / latent.reach[:, None], axis=0)
    root = (matrix * latent.sd / sd[:, None])[:LEADING]
    return Posterior(latent.description, density, mean, sd, reach, Hints(), corr=root @ root.T)


def placed(rng: np.random.Generator, latent: Posterior, gap: float | None) -> Posterior:
    """Give uncorrelated coordinates random units and locations; mix them if there is a `gap`."""
    dim = len(latent.mean)
    root, description = np.eye(dim), latent.description
    if gap is not None:
        pattern, root = correlation_root(rng, dim, gap)
        root = root / latent.sd
        description += f", {pattern} gap={gap:.1g}"
    decades = rng.uniform(0, 4)
    units = 10 ** rng.uniform(-decades, decades, dim)
    offset = units * rng.normal(size=dim) * log_uniform(rng, 0.3, 100)
    return replace(transformed(latent, units[:, None] * root, offset), description=description)


def occasional_gap(rng: np.random.Generator) -> float | None:
    """Return a gap for `placed` half of the time."""
    return log_uniform(rng, 1e-3, 0.7) if rng.random() < 0.5 else None
