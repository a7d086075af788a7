"""Sharpen a sample's correlations one by one, and measure their errors.

Each has two control variates, ``x[i] * drift[j]`` and its mirror image, and one of them removes all
its noise if either parameter is normal. What noise is left is shrunk towards a Gaussian's answer.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array

MAX_BATCHES = 32
MIN_BATCHES = 8
MIN_ERROR = 3e-3
EPSILON = 1e-16
# How often some gap among all the pairs may pass for real by chance.
CHANCE = 0.2
RIDGE = 1e-6
# Directions with less variance than this, in correlation units, would drown in entrywise errors.
THIN = 0.03


class Products(NamedTuple):
    """Per batch of draws, weighted sums of ``x x.T`` and ``x drift.T``, and the total weight."""

    squares: Array
    drifts: Array
    weights: Array

    @classmethod
    def of(
        cls,
        squares: tuple[Array, Array],
        drifts: tuple[Array, Array],
        weights: Array,
        groups: Array,
    ) -> "Products | None":
        """Sum the products of two pairs of factors by independent `groups`; None for too few."""
        batches = np.unique(groups, return_inverse=True)[1] % MAX_BATCHES
        if batches.max() + 1 < MIN_BATCHES:
            return None
        rows = [batches == batch for batch in range(batches.max() + 1)]
        first, second = (
            np.array([(x[own].T * weights[own]) @ y[own] for own in rows])
            for x, y in (squares, drifts)
        )
        return cls(first, second, np.bincount(batches, weights))


def controlled(
    products: Products, corr: Array, plain: Array, stein: Array, usable: Array, gain: float | None
) -> tuple[Array, Array]:
    """Return better correlations than `corr`, and their errors.

    `plain` is the draws' covariance and `stein` the controls' mean, which is known to vanish only
    for the drifts of the `usable` parameters. Without a common `gain` each entry fits its own.
    """
    shares = products.weights[:, None, None]

    def influence(matrices: Array) -> Array:
        own = np.einsum("...ii->...i", matrices)
        return matrices - corr * (own[..., :, None] + own[..., None, :]) / 2

    # Leaving a batch out moves a mean by its centred sum over the weight left (the jackknife).
    y, u = (
        influence(sums - shares * sums.sum(axis=0)) / (1 - shares)
        for sums in (products.squares, products.drifts * usable)
    )
    uu, uv, uy = (np.einsum("gij,gij->ij", u, other) for other in (u, u.swapaxes(1, 2), y))
    uu += RIDGE * (uu + uu.T) + EPSILON
    slopes = (uu.T * uy - uv * uy.T) / (uu * uu.T - uv**2) if gain is None else -gain / 2
    explained, shift = slopes * u, slopes * influence(stein * usable)
    left, count = y - explained - explained.swapaxes(1, 2), len(shares)
    # Two fitted slopes take two degrees of freedom, and add their own noise.
    variances = np.einsum("gij,gij->ij", left, left) * (count - 1) / (count - 5 * (gain is None))
    return corr + influence(plain) - shift - shift.T, np.hypot(np.sqrt(variances), MIN_ERROR)


def shrunk(
    corr: Array, errors: Array, guide: Array, batches: int, *, is_measured: bool = False
) -> tuple[Array, Array]:
    """Shrink noisy correlations towards the `guide`, as far as they agree with it.

    The factor is James and Stein's, but a gap beyond the largest to be expected by chance is kept.
    A guide that `is_measured` counts in full, and any other by the multiple that fits best.
    """
    apart = ~np.eye(len(corr), dtype=bool)
    if (pairs := apart.sum() / 2) < 3:
        return corr, errors
    own, other = (corr / errors)[apart], (guide / errors)[apart]
    multiple = 1.0 if is_measured else np.clip(own @ other / (other @ other + EPSILON), 0, 1)
    gaps = corr - multiple * guide
    squares = np.maximum((gaps / errors) ** 2, EPSILON)
    # Errors from a few batches make the standardised gaps Student t.
    dof = batches - 3
    common = max(1 - (1 - 3 / pairs) * dof / (dof - 2) / squares[apart].mean(), 0)
    limit = special.stdtrit(dof, CHANCE / pairs / 2) ** 2
    kept = common + (1 - common) * np.maximum(1 - limit / squares, 0)
    # The spread of the true gaps is itself known only to about sqrt(2 / pairs).
    remaining = np.sqrt(np.minimum(kept + np.sqrt(2 / pairs), 1))
    return np.where(apart, corr - (1 - kept) * gaps, 1.0), np.maximum(errors * remaining, MIN_ERROR)


def without_thin_directions(change: Array, corr: Array) -> Array:
    """Return the part of a `change` that leaves the narrowest directions of `corr` as they are."""
    variances, axes = np.linalg.eigh(corr)
    damping = (axes * variances**2 / (variances**2 + THIN**2)) @ axes.T
    return damping @ change @ damping
