"""Find the mode and curvature of the hyperparameters' marginal, from its values alone.

A diagonal gaussian may be far from that mode, and hides how the hyperparameters are correlated.
"""

from collections.abc import Callable

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import correlation

MAX_ITERATIONS = 10
MAX_TRIALS = 5
# The Newton decrement within which the mode is left to the profiles.
SETTLED = 4.0
FAR = 100.0
MAX_LOG_CURVATURE = 2.5
# One iteration widens an axis at most by the root of this; and correlations below the second are
# not worth turning the axes for.
MIN_CURVATURE = 1 / 25
WEAK_CORRELATION = 0.25
# Where two scales' logarithms have sds above the first, the same holds below the second.
LOOSE_SCALE, LOOSE_CORRELATION = 0.08, 0.75


def find_mode(
    log_marginal: Callable[[Array], Array], through: Array, axes: Array, longest: Array
) -> tuple[Array, Array]:
    """Take Newton steps by differences along the `axes`; return the mode, and whitening axes.

    No step moves a hyperparameter further than `longest`.
    """
    (value,), (first, second) = log_marginal(through[None]), np.triu_indices(len(axes), 1)
    for iteration in range(MAX_ITERATIONS):
        below, above = log_marginal(through - axes), log_marginal(through + axes)
        if not (is_possible := np.isfinite(below + above)).all():
            axes = axes * np.where(is_possible, 1, 0.3)[:, None]
            continue
        hessian = np.diag(2 * value - below - above)
        # Far from the mode the correlations are not worth their evaluations.
        is_near = iteration > 2 or ((above - below) ** 2 / np.abs(4 * np.diag(hessian))).sum() < FAR
        if is_near:
            mixed = (
                above[first]
                + above[second]
                - value
                - log_marginal(through + axes[first] + axes[second])
            )
            hessian[second, first] = np.nan_to_num(mixed, posinf=0)
        curvatures, turn = np.linalg.eigh(hessian)
        root = (turn * np.maximum(np.abs(curvatures), MIN_CURVATURE) ** -0.5).T
        slope, axes = root @ (above - below) / 2, root @ axes
        axes /= np.maximum(np.abs(axes / longest).max(axis=1, keepdims=True), 1)
        through, value, rise = _search(log_marginal, through, value, slope @ axes, longest)
        # Differences over far more or less than a standard deviation misjudge the curvature.
        is_measured = curvatures.min() > 0 and np.abs(np.log(curvatures)).max() < MAX_LOG_CURVATURE
        if is_measured and (slope @ slope < SETTLED or rise < 0.1):
            break
    return through, choose_axes(axes.T @ axes, longest, WEAK_CORRELATION)


def choose_axes(cov: Array, longest: Array, tolerated: float) -> Array:
    """Return axes that whiten a covariance, or the parameters' own if they are little correlated.

    Two loosely known scales each have a tail towards zero, along its own axis. Turned axes would
    fold both into one direction, so only a strong correlation turns them.
    """
    sd = np.sqrt(np.diag(cov))
    if np.count_nonzero(sd / longest > LOOSE_SCALE) > 1:
        tolerated = LOOSE_CORRELATION
    if np.abs(correlation(cov) - np.eye(len(sd))).max(initial=0) < tolerated:
        return np.diag(sd)
    return np.linalg.cholesky(cov + 1e-12 * np.diag(sd**2)).T


def _search(
    log_marginal: Callable[[Array], Array], start: Array, value: float, step: Array, longest: Array
) -> tuple[Array, float, float]:
    """Shorten a step until it rises, or lengthen it while that pays; also return the rise."""
    step, here, best = step / max(np.abs(step / longest).max(), 1), start, value
    for _ in range(MAX_TRIALS):
        (reached,) = log_marginal((here + step)[None])
        if reached > best:
            here, gain, best = here + step, reached - best, reached
            if gain < 10 * SETTLED:
                break
        elif best > value:
            break
        else:
            step = step / 3
    return here, best, best - value
