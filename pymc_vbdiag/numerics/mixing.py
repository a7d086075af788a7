"""R-hat and effective sample sizes, for many parameters at once.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ's do, which loop over
the parameters in Python.
"""

import numpy as np
from scipy import fft, special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import VALUES_AT_ONCE


def rank_rhat(chains: Array) -> Array:
    """Return the rank-normalised, folded split R-hat, for draws of shape (chain, draw, param)."""
    count, half = 2 * len(chains), chains.shape[1] // 2
    found = []
    for part in np.array_split(
        chains, min(1 + chains.size // VALUES_AT_ONCE, chains.shape[2]), axis=2
    ):
        split = np.concatenate([part[:, :half], part[:, -half:]]).reshape(count * half, -1).T.copy()
        folded = np.abs(split - np.median(split, axis=1, keepdims=True))
        found.append(np.maximum(_rhat(split, count), _rhat(folded, count)))
    return np.concatenate(found)


def effective_size(chains: Array) -> Array:
    """Return the effective sample size for a mean, given draws of shape (chain, draw, param)."""
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]]).transpose(2, 0, 1).copy()
    means, length = split.mean(axis=2), fft.next_fast_len(2 * half, real=True)
    spectra = fft.rfft(split - means[..., None], length)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = fft.irfft(power, length)[:, : half - half % 2] / half
    within = covariances[:, :1] * half / (half - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / total
    correlations[:, 0] = 1.0
    # Geyer's rule: sums of neighbouring lags count for as long as they are positive and fall.
    pairs = np.minimum.accumulate(correlations[:, ::2] + correlations[:, 1::2], axis=1)
    size = split[0].size
    return size / np.fmax(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(size))


def _rhat(rows: Array, count: int) -> Array:
    size = rows.shape[1]
    # Tied draws share a rank, which is a multiple of a half.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    z = scores[(2 * stats.rankdata(rows, axis=1) - 2).astype(int)].reshape(len(rows), count, -1)
    between, within = z.mean(axis=2).var(axis=1, ddof=1), z.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - count / size)
