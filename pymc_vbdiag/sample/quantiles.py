"""Quantiles of a mixture of samples, with their Monte Carlo errors.

The chance of lying below a quantile is a mean, whose error the samples know. The quantiles at that
chance plus and minus two such errors show the quantile's own (Vehtari et al., 2021).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.sample.order import QuantileFunction
from pymc_vbdiag.sample.weighted import Sample

# The effective size is interpolated between these levels, since each takes a pass over the draws.
MEASURED_LEVELS = np.array([0.025, 0.5, 0.975])


class Part(NamedTuple):
    """A sample of one mode, with the mode's share and the error of the logarithm of its mass.

    Its errors are `inflation` times what its draws show.
    """

    sample: Sample
    share: float = 1.0
    mass_error: float = 0.0
    inflation: float = 1.0


def pooled(parts: Sequence[Part]) -> Sample:
    """Return the draws of all parts, each weighted by its share."""
    if len(parts) == 1:
        return parts[0].sample
    weights = np.concatenate([part.share * part.sample.weights for part in parts])
    points = np.concatenate([part.sample.points for part in parts])
    return Sample(points, weights, threads=parts[0].sample.threads)


def quantiles_with_errors(parts: Sequence[Part], values: Array, levels: Array) -> Array:
    """Return both, of shape (level, column), for `values` with the rows of all parts in turn."""
    weights = np.concatenate([part.share * part.sample.weights for part in parts])
    scores = special.ndtri(levels), special.ndtri(MEASURED_LEVELS)
    blend = np.transpose([np.interp(*scores, one) for one in np.eye(len(MEASURED_LEVELS))])

    def of_columns(columns: slice) -> Array:
        own = values[:, columns].astype(float, copy=False)
        quantile = QuantileFunction(own, weights)
        sizes = np.array([_size(parts, own, quantile, level) for level in MEASURED_LEVELS])
        errors = np.sqrt((levels * (1 - levels))[:, None] * (blend @ (1 / sizes)))
        low, middle, high = (quantile(levels[:, None] + n * errors) for n in (-2, 0, 2))
        # Beyond the last draw a quantile could lie anywhere.
        varies = np.ptp(own, axis=0) > 0
        is_open = (2 * errors >= np.minimum(levels, 1 - levels)[:, None]) & varies
        return np.array(
            [middle, np.where(is_open, np.inf, np.maximum(high - middle, middle - low) / 2)]
        )

    return parts[0].sample.by_columns(of_columns, values)


def _size(parts: Sequence[Part], values: Array, quantile: QuantileFunction, level: float) -> Array:
    """Return how many independent draws would know the chance below a quantile as well."""
    is_below = values <= quantile(np.array(level))
    edges = np.cumsum([len(part.sample) for part in parts])[:-1]
    found = [
        part.sample.chances(own) for part, own in zip(parts, np.split(is_below, edges), strict=True)
    ]
    (chances, errors), shares = np.swapaxes(found, 0, 1), np.array([one.share for one in parts])
    chance, mass_errors = shares @ chances, np.array([[one.mass_error] for one in parts])
    errors *= np.array([[one.inflation] for one in parts])
    variance = shares**2 @ (errors**2 + (mass_errors * (chances - chance)) ** 2)
    # Where values are tied, no draw may lie above.
    by_weights = 1 / sum(one.share**2 * one.sample.weights @ one.sample.weights for one in parts)
    return np.where(variance > 0, chance * (1 - chance) / variance, by_weights)
