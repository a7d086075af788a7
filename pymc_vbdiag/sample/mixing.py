"""R-hat and effective sample sizes, for many parameters at once.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ's do, which loop over
the parameters in Python.
"""

import numpy as np
from scipy import fft, special

from pymc_vbdiag.core.arrays import Array

# Longer chains are thinned to this many draws, which can only raise R-hat, by about 0.002.
MAX_RANKED = 500
# Thinning can cause an R-hat within these by chance, so there all draws are ranked.
BORDERLINE_RHAT = (1.005, 1.05)
# Longer chains are averaged in blocks, whose means have the same error as the draws'.
MAX_BLOCKS = 500


def rank_rhat(chains: Array) -> Array:
    """Return the rank-normalised, folded split R-hat, for draws of shape (chain, draw, param)."""
    if (length := chains.shape[1]) <= MAX_RANKED:
        return _rank_rhat(chains, length)
    rhat = _rank_rhat(chains[:, np.arange(MAX_RANKED) * length // MAX_RANKED], length)
    low, high = BORDERLINE_RHAT
    if (is_borderline := (low < rhat) & (rhat < high)).any():
        rhat[is_borderline] = _rank_rhat(chains[..., is_borderline], length)
    return rhat


def _rank_rhat(chains: Array, length: int) -> Array:
    """Return the R-hat of chains of some `length`, from all their draws or from some."""
    half, split = length // 2, _split(chains)
    rows = split.reshape(len(split), -1).astype(float, copy=False)
    scores, ordered = _normal_scores(rows)
    median = (ordered[:, [(rows.shape[1] - 1) // 2]] + ordered[:, [rows.shape[1] // 2]]) / 2
    z = np.array([scores, _normal_scores(np.abs(rows - median))[0]]).reshape(2, *split.shape)
    between, within = z.mean(axis=3).var(axis=2, ddof=1), z.var(axis=3, ddof=1).mean(axis=2)
    return np.sqrt(between / within + 1 - 1 / half).max(axis=0)


def effective_size(chains: Array) -> Array:
    """Return the effective sample size for a mean, given draws of shape (chain, draw, param)."""
    count, length, size = chains.shape
    if (block := -(-length // MAX_BLOCKS)) > 1:
        means = chains[:, length % block :].reshape(count, -1, block, size).mean(axis=2)
        rows = chains.reshape(-1, size) - means.mean(axis=(0, 1))
        ratio = np.einsum("np,np->p", rows, rows) / len(rows) / means.reshape(-1, size).var(axis=0)
        return effective_size(means) * np.where(np.isfinite(ratio), ratio, 1.0)
    split, half = _split(chains), length // 2
    means, padded = split.mean(axis=2), fft.next_fast_len(2 * half, real=True)
    spectra = fft.rfft(split - means[..., None], padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, : half - half % 2] / half
    within = covariances[:, :1] * half / (half - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / total
    correlations[:, 0] = 1.0
    # Geyer's rule: sums of neighbouring lags count for as long as they are positive and fall.
    pairs = np.minimum.accumulate(correlations[:, ::2] + correlations[:, 1::2], axis=1)
    draws = split[0].size
    return draws / np.fmax(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(draws))


def _split(chains: Array) -> Array:
    """Return each chain's halves, in the shape (param, half, draw)."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]]).transpose(2, 0, 1).copy()


def _normal_scores(rows: Array) -> tuple[Array, Array]:
    """Return the normal quantile of each value's rank in its row, and the sorted rows."""
    count, size = rows.shape
    order = (rows.argsort(axis=1) + size * np.arange(count)[:, None]).ravel()
    ordered = rows.ravel()[order].reshape(rows.shape)
    # Tied draws share the mean of their first and last rank.
    is_first = np.ones(rows.shape, dtype=bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_first)
    lengths = np.diff(starts, append=rows.size)
    table = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(rows.size)
    scores[order] = table[2 * (starts % size) + lengths - 1].repeat(lengths)
    return scores.reshape(rows.shape), ordered
