"""Normal, skewed, heavy-tailed and curved posteriors, with moments in closed form."""

import numpy as np
from scipy.special import digamma, expit, polygamma

from benchmarks.generated.linear import occasional_gap, placed
from benchmarks.generated.posterior import LOG_REACH, Posterior, log_integer, log_uniform
from pymc_vbdiag.bridge.model.hints import MAX_SCALE_SIZE
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.hints import Hints

# An unconverged fit's reach along a banana, in sds: the other coordinate moves by its square.
BANANA_REACH = 10.0


def normal(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw a correlated normal."""
    dim = dim or log_integer(rng, 2, 40)
    latent = Posterior(
        "normal", lambda z: (-0.5 * z @ z, -z), np.zeros(dim), np.ones(dim), np.full(dim, np.inf)
    )
    return placed(rng, latent, log_uniform(rng, 1e-6, 0.9))


def skewed(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw the logs of a vector of gammas and the logits of a vector of betas, perhaps mixed."""
    dim = dim or log_integer(rng, 2, 24)
    is_gamma = np.arange(dim) < rng.integers(dim + 1)
    least = log_uniform(rng, 0.4, 8)
    a, b = least * np.exp(rng.uniform(0, [[2], [5]], (2, dim)))
    log_rate = rng.normal(0, 2, dim)

    def density(z: Array) -> tuple[float, Array]:
        scaled = np.exp(z + log_rate)
        cost = np.where(is_gamma, scaled, (a + b) * np.logaddexp(0, z))
        return a @ z - cost.sum(), a - np.where(is_gamma, scaled, (a + b) * expit(z))

    mean = digamma(a) - np.where(is_gamma, log_rate, digamma(b))
    sd = np.sqrt(polygamma(1, a) + np.where(is_gamma, 0, polygamma(1, b)))
    vector_size = np.where(is_gamma, is_gamma.sum(), dim - is_gamma.sum())
    hints = Hints(bounded=np.flatnonzero(vector_size <= MAX_SCALE_SIZE))
    description = f"{is_gamma.sum()} gammas, {(~is_gamma).sum()} betas, shape>={a.min():.2g}"
    latent = Posterior(description, density, mean, sd, np.full(dim, LOG_REACH), hints)
    gap = occasional_gap(rng)
    return latent.uncorrelated() if gap is None else placed(rng, latent, gap)


def heavy(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw a multivariate Student t, or independent ones that may be mixed."""
    dim = dim or log_integer(rng, 2, 30)
    dof, joint = log_uniform(rng, 3, 30), rng.random() < 0.5

    def density(z: Array) -> tuple[float, Array]:
        squares, power = (z @ z, dof + dim) if joint else (z**2, dof + 1)
        return -0.5 * power * np.log1p(squares / dof).sum(), -power * z / (dof + squares)

    description = f"{'joint' if joint else 'separate'} t, dof={dof:.1f}"
    sd = np.full(dim, np.sqrt(dof / (dof - 2)))
    latent = Posterior(description, density, np.zeros(dim), sd, np.full(dim, np.inf))
    return placed(rng, latent, occasional_gap(rng))


def banana(rng: np.random.Generator, dim: int | None = None) -> Posterior:
    """Draw standard normals, some of them moved by ``bend * (u**2 - 1)`` for another one, `u`."""
    dim = dim or log_integer(rng, 2, 16)
    pairs, bend = log_integer(rng, 1, dim // 2), log_uniform(rng, 0.05, 4)
    along, across = slice(pairs), slice(pairs, 2 * pairs)

    def density(z: Array) -> tuple[float, Array]:
        straight = z.copy()
        straight[across] -= bend * (z[along] ** 2 - 1)
        gradient = -straight
        gradient[along] += 2 * bend * z[along] * straight[across]
        return -0.5 * straight @ straight, gradient

    sd = np.ones(dim)
    sd[across] = np.sqrt(1 + 2 * bend**2)
    description = f"{pairs} pairs, bend={bend:.2g}"
    latent = Posterior(description, density, np.zeros(dim), sd, BANANA_REACH * sd)
    return placed(rng, latent, occasional_gap(rng))
