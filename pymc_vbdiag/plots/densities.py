"""Smooth draws into curves and surfaces for display."""

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array

# A curve is drawn through this many points,
CURVE_POINTS = 200
# and a surface on this many along each side.
SURFACE_POINTS = 60
# The share of draws at each end that a view may leave out, so that outliers do not set its range.
TAIL = 0.003
# An end of the draws is a bound if this share of them lies within a kernel's width of it.
PILE = 0.04
MAX_SMOOTHED_DRAWS = 4000
MIN_SURFACE_DRAWS = 10
# A mode with less than this share may look flat beside the others, since that is its due.
HEAVY_SHARE = 0.1


def finite(draws: Array) -> Array:
    """Keep the finite draws, which are rows, thinned to a number that smooths quickly."""
    kept = draws[np.isfinite(draws).all(axis=tuple(range(1, draws.ndim)))]
    return kept[:: max(len(kept) // MAX_SMOOTHED_DRAWS, 1)]


def bulk(draws: Array) -> Array:
    """Return the range that holds nearly all of the draws."""
    return np.quantile(draws, [TAIL, 1 - TAIL])


def is_constant(draws: Array) -> bool:
    """Return whether nearly all of the draws have one value."""
    return bool(np.ptp(ends := bulk(draws)) <= 1e-12 * np.abs(ends).max())


def density_curve(draws: Array) -> tuple[Array, Array] | None:
    """Return a kernel density estimate within the range of the draws; None for a constant."""
    if is_constant(draws):
        return None
    ends = bulk(draws)
    # Silverman's rule. The quantiles add detail where a heavy tail squeezes the bulk.
    spread = min(draws.std(), stats.iqr(draws) / 1.34 or np.inf)
    width = 1.06 * spread * len(draws) ** -0.2
    levels = np.linspace(TAIL, 1 - TAIL, CURVE_POINTS // 2)
    grid = np.unique(np.r_[np.linspace(ends[0], ends[1], CURVE_POINTS), np.quantile(draws, levels)])
    kernels = np.exp(-0.5 * ((grid[:, None] - draws) / width) ** 2) / np.sqrt(2 * np.pi)
    # Divide by each kernel's mass inside the bounds, or the density would sag at them.
    low = draws.min() if np.mean(draws < draws.min() + width) > PILE else -np.inf
    high = draws.max() if np.mean(draws > draws.max() - width) > PILE else np.inf
    inside = special.ndtr((high - grid) / width) - special.ndtr((low - grid) / width)
    return grid, kernels.mean(axis=1) / (width * inside)


def mixture_curve(parts: list[Array]) -> tuple[Array, Array, list[float]] | None:
    """Smooth each mode's draws by their own width, and add the curves up by their shares.

    Return the grid, the density, and the peaks of the heavy parts. None if all are constant.
    """
    total = sum(map(len, parts))
    curves = [
        (curve[0], curve[1] * len(part) / total)
        for part in parts
        if (curve := density_curve(finite(part))) is not None
    ]
    if not curves:
        return None
    grid = np.concatenate([x for x, _ in curves])
    if len(curves) > 1:
        # Each curve drops to zero just past its ends, or a line would bridge the gap to the next.
        grid = np.r_[grid, *(np.nextafter(x[[0, -1]], [-np.inf, np.inf]) for x, _ in curves)]
    grid = np.unique(grid)
    density = np.sum([np.interp(grid, x, y, left=0, right=0) for x, y in curves], axis=0)
    peaks = [y.max() for x, y in curves if np.trapezoid(y, x) > HEAVY_SHARE]
    return grid, density, peaks


def density_surface(
    draws: Array, masses: tuple[float, ...]
) -> tuple[Array, Array, Array, Array] | None:
    """Return a grid, the density on it, and the levels that enclose `masses` of the draws.

    None if the draws, of shape ``(n, 2)``, are too few or lie on a line.
    """
    if len(draws) < MIN_SURFACE_DRAWS:
        return None
    centre = draws.mean(axis=0)
    try:
        # The grid follows the cloud's own axes, so that a thin ridge is resolved.
        factor = np.linalg.cholesky(np.cov(draws, rowvar=False))
        white = np.linalg.solve(factor, (draws - centre).T)
        kernel = stats.gaussian_kde(white, bw_method=1.4 * len(draws) ** (-1 / 6))
    except np.linalg.LinAlgError:
        return None
    sides = [np.linspace(low - 1, high + 1, SURFACE_POINTS) for low, high in map(bulk, white)]
    grid = np.array(np.meshgrid(*sides)).reshape(2, -1)
    shape = (SURFACE_POINTS, SURFACE_POINTS)
    x, y = (centre[:, None] + factor @ grid).reshape(2, *shape)
    levels = np.unique(np.quantile(kernel(white), 1 - np.array(masses)))
    return x, y, kernel(grid).reshape(shape), levels
