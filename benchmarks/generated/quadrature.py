"""Integrate conditional moments over up to three hyperparameters."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize
from scipy.special import softmax

from benchmarks.generated.posterior import Truth, Unsuitable, mixed_correlation
from pymc_vbdiag.core.arrays import Array

# The grid's extent about the mode. A log scale's left tail falls only as exp(u).
EXTENT = np.array([-25.0, 12.0])
# Nodes per axis; each grid halves the step of the last.
SIZES = (17, 33, 65, 129, 257)
MAX_NODES = 600_000
# Two grids must agree to this share of an sd. The trapezoid rule converges geometrically, so the
# finer one's error is about the square of it.
AGREEMENT = 2e-3
NEGLIGIBLE = 1e-11
# No region of this mass may own more than this share of a variance.
TAIL_MASS = 1e-4
TAIL_SHARE = 0.05
CHUNK = 20_000

# Maps nodes (n, k) to their log marginal density (n,), and to every coordinate's conditional mean
# and variance (n, d).
Conditional = Callable[[Array], tuple[Array, Array, Array]]
# Maps nodes and their weights to the mean conditional covariance of the leading coordinates.
Within = Callable[[Array, Array], Array | float]


def integrate(conditional: Conditional, start: Array, within: Within | None = None) -> Truth:
    """Return the moments by the trapezoid rule in `t`, at nodes ``mode + width * sinh(t)``."""
    mode, width = _locate(conditional, start)
    low, high = np.arcsinh(EXTENT[:, None] / width)
    active = np.ones((SIZES[0],) * len(mode), dtype=bool)
    last_mean = last_sd = np.full(1, np.inf)
    for size in SIZES:
        if active.sum() > MAX_NODES:
            break
        t = low + (high - low) * np.argwhere(active) / (size - 1)
        chunks = np.array_split(mode + width * np.sinh(t), 1 + len(t) // CHUNK)
        logp, means, variances = map(np.concatenate, zip(*map(conditional, chunks), strict=True))
        weights = softmax(logp + np.log(np.cosh(t)).sum(axis=1))
        mean = weights @ means
        squares = variances + (means - mean) ** 2
        sd = np.sqrt(weights @ squares)
        if (np.maximum(abs(mean - last_mean), abs(sd - last_sd)) < AGREEMENT * sd).all():
            if _tail_share(weights, squares) > TAIL_SHARE:
                raise Unsuitable("A region of negligible mass owns a variance.")
            if within is None:
                return Truth(mean, sd)
            rows = weights > NEGLIGIBLE
            inner = within(np.concatenate(chunks)[rows], weights[rows])
            return Truth(mean, sd, mixed_correlation(weights[rows], means[rows], sd, inner))
        last_mean, last_sd = mean, sd
        active = _refined(active, weights > NEGLIGIBLE)
    raise Unsuitable("The quadrature did not converge.")


def _locate(conditional: Conditional, start: Array) -> tuple[Array, Array]:
    """Return the mode, and along each axis the width over which nodes are evenly spaced."""
    step = 1e-3
    stencil = step * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])

    def costs(point: Array) -> list[Array]:
        return np.split(-conditional(point + stencil)[0], [1, 1 + len(start)])

    def objective(point: Array) -> tuple[float, Array]:
        here, ahead, behind = costs(point)
        return here[0], (ahead - behind) / (2 * step)

    bounds = np.add.outer(start, [-8, 8])
    mode = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    here, ahead, behind = costs(mode)
    curvature = (ahead + behind - 2 * here) / step**2
    return mode, 2 / np.sqrt(np.maximum(curvature, 4))


def _refined(active: Array, matters: Array) -> Array:
    """Return the nodes of the next grid that are within one old step of a node that matters."""
    finer = np.zeros([2 * size - 1 for size in active.shape], dtype=bool)
    finer[tuple(2 * np.argwhere(active)[matters].T)] = True
    return ndimage.maximum_filter(finer, size=5)


def _tail_share(weights: Array, squares: Array) -> float:
    """Return the largest share of a variance that nodes of total mass `TAIL_MASS` own."""
    matters = weights > NEGLIGIBLE
    weights, shares = weights[matters], []
    for column in squares[matters].T:
        order = np.argsort(-column)
        owned = np.cumsum(np.append(0, weights[order] * column[order]))
        mass = np.cumsum(np.append(0, weights[order]))
        shares.append(np.interp(TAIL_MASS, mass, owned) / owned[-1])
    return max(shares)
