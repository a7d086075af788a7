"""The integral of a density from its draws, by Meng and Wong's (1996) bridge to a Gaussian."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.sample.drawn import LogIntegral
from pymc_vbdiag.sample.mixing import effective_size
from pymc_vbdiag.sample.weighted import Sample

# A dense Gaussian is fitted if there are this many draws for each parameter.
DRAWS_PER_DENSE_PARAMETER = 20


def bridge_sampling(
    log_density: Callable[[Array], Array], sample: Sample, count: int, rng: np.random.Generator
) -> LogIntegral:
    """Take the log density at up to `count` draws of some chains, and at as many of a Gaussian.

    That is fitted to the chains' first halves, and the second halves are bridged to it.
    """
    chains = sample.points.reshape(sample.chains, -1, dim := sample.points.shape[1])
    first, second = np.array_split(chains, 2, axis=1)
    first, second = first.reshape(-1, dim), second[:, :: -(-second.size // (dim * count))]
    offsets = (first - first.mean(axis=0)) / np.sqrt(len(first))
    is_dense = len(first) > DRAWS_PER_DENSE_PARAMETER * dim
    gaussian = Gaussian(
        first.mean(axis=0), lower_factor(offsets.T) if is_dense else first.std(axis=0)
    )
    own = second.reshape(-1, dim)
    at_own, at_drawn = (
        log_density(x) - gaussian.logpdf(x) for x in (own, gaussian.draw(len(own), rng))
    )

    def bridges(log_integral: float) -> tuple[Array, Array]:
        return special.expit(at_drawn - log_integral), special.expit(log_integral - at_own)

    def imbalance(log_integral: float) -> float:
        return float(np.subtract(*map(np.sum, bridges(log_integral))))

    finite = np.concatenate([one[np.isfinite(one)] for one in (at_own, at_drawn)])
    if not (np.isfinite(at_own).all() and np.isfinite(at_drawn).any()):
        return LogIntegral()
    value = optimize.brentq(imbalance, finite.min() - 20, finite.max() + 20)
    # The error is Fruehwirth-Schnatter's (2004), with the chains' effective size.
    up, down = bridges(value)
    centred = (down - down.mean()).reshape(sample.chains, -1, 1)
    sizes = len(up), effective_size(centred)[0]
    variance = sum(
        one.var() / one.mean() ** 2 / n for one, n in zip((up, down), sizes, strict=True)
    )
    return LogIntegral(value, float(np.sqrt(variance)))
