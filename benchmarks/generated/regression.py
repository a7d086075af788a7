"""Conjugate linear regressions, on the coefficients and the log of the noise variance."""

import numpy as np
from scipy import linalg
from scipy.special import digamma, polygamma

from benchmarks.generated.posterior import (
    LOG_REACH,
    Posterior,
    log_integer,
    log_uniform,
    scale_hints,
)
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import correlation


def regression(rng: np.random.Generator, columns: int | None = None) -> Posterior:
    """Draw a regression with an inverse gamma variance, and a flat or conjugate normal prior."""
    columns = columns or log_integer(rng, 2, 25)
    rows = columns + log_integer(rng, 2, 2000)
    design = _design(rng, rows, columns)
    sigma = log_uniform(rng, 0.02, 50)
    spread = sigma * log_uniform(rng, 0.3, 10) / np.sqrt((design**2).mean(axis=0))
    y = design @ rng.normal(0, spread) + rng.normal(0, sigma, rows)

    flat = rng.random() < 0.5
    ridge = np.zeros(columns) if flat else (sigma / spread) ** 2
    precision = design.T @ design + np.diag(ridge)
    centre = np.linalg.solve(precision, design.T @ y)
    squares = ((y - design @ centre) ** 2).sum() + ridge @ centre**2
    # The variance's marginal posterior is InverseGamma(shape, scale), so the coefficients are
    # Student t with 2 shape >= 6 degrees of freedom.
    shape = 2 + (rows - flat * columns) / 2
    scale = sigma**2 * log_uniform(rng, 0.3, 3) + squares / 2
    power = shape + columns / 2

    def density(x: Array) -> tuple[float, Array]:
        error, weight = x[:-1] - centre, np.exp(-x[-1])
        pull = precision @ error
        cost = weight * (scale + 0.5 * error @ pull)
        return -power * x[-1] - cost, np.append(-weight * pull, cost - power)

    variance = scale / (shape - 1) * np.diag(np.linalg.inv(precision))
    return Posterior(
        f"{rows} rows, {'flat' if flat else 'conjugate'} prior",
        density,
        mean=np.append(centre, np.log(scale) - digamma(shape)),
        sd=np.sqrt(np.append(variance, polygamma(1, shape))),
        reach=np.append(np.full(columns, np.inf), 2 * LOG_REACH),
        hints=scale_hints(np.array([columns]), governing=not flat),
        corr=linalg.block_diag(correlation(np.linalg.inv(precision)), 1.0),
    )


def _design(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return an intercept beside collinear, uncentred predictors in assorted units."""
    shared = rng.normal(size=(rows, 1)) * log_uniform(rng, 0.1, 10)
    offsets = rng.normal(size=columns) * log_uniform(rng, 0.1, 30)
    units = 10 ** rng.uniform(-1, 2, columns)
    design = (rng.normal(size=(rows, columns)) + shared + offsets) * units
    design[:, 0] = 1
    return design
