"""Find the mode and curvature of the hyperparameters' marginal, from its values alone.

A diagonal gaussian may be far from that mode, and hides how the hyperparameters are correlated.
"""

from collections.abc import Callable

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import correlation

# The search for the mode takes up to this many iterations,
USUAL_ITERATIONS = 10
# or up to this many while it makes progress.
MAX_ITERATIONS = 40
# It does if so many of the last ones
LAST_ITERATIONS = 4
# have together gained this much.
MIN_PROGRESS = 0.5
NEGLIGIBLE_RISE = 0.1
# An axis along which the density hardly changes is widened by this factor,
WIDENING = 10.0
# up to so many times.
MAX_WIDENINGS = 12
MAX_STEP_TRIALS = 5
# The Newton decrement within which the mode is left to the profiles.
SETTLED = 4.0
FAR = 100.0
MAX_LOG_CURVATURE = 2.5
# One iteration widens an axis at most by one over the root of this.
LEAST_CURVATURE = 1 / 25
# A weaker correlation is not worth turning the axes for.
WEAK_CORRELATION = 0.25
# A scale is loose if its logarithm has a larger sd than this.
LOOSE_SCALE = 0.08
# Two loose scales are turned only for a stronger correlation than this.
LOOSE_CORRELATION = 0.75


def find_mode(
    log_marginal: Callable[[Array], Array], through: Array, axes: Array, longest: Array
) -> tuple[Array, Array]:
    """Take Newton steps by differences along the `axes`; return the mode, and whitening axes.

    No step moves a hyperparameter further than `longest`.
    """
    (value,), (first, second) = log_marginal(through[None]), np.triu_indices(len(axes), 1)
    rises, is_curved = list[float](), False
    for iteration in range(MAX_ITERATIONS):
        has_stalled = sum(rises[-LAST_ITERATIONS:]) < MIN_PROGRESS
        if has_stalled and (is_curved or iteration >= USUAL_ITERATIONS):
            break
        axes, below, above = _differences(log_marginal, through, value, axes, longest)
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
        root = (turn * np.maximum(np.abs(curvatures), LEAST_CURVATURE) ** -0.5).T
        slope, axes = root @ (above - below) / 2, root @ axes
        axes /= np.maximum(np.abs(axes / longest).max(axis=1, keepdims=True), 1)
        through, value, rise = _search(log_marginal, through, value, slope @ axes, longest)
        # Differences over far more or less than a standard deviation misjudge the curvature.
        is_measured = curvatures.min() > 0 and np.abs(np.log(curvatures)).max() < MAX_LOG_CURVATURE
        expected = slope @ slope / 2
        if 2 * expected < SETTLED and abs(rise - expected) > max(expected / 2, NEGLIGIBLE_RISE):
            # Along a curved ridge every step looks like the last, so only progress can tell.
            is_curved = True
        if is_measured and not is_curved and (2 * expected < SETTLED or rise < NEGLIGIBLE_RISE):
            break
        rises.append(rise)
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


def _differences(
    log_marginal: Callable[[Array], Array], centre: Array, value: float, axes: Array, longest: Array
) -> tuple[Array, Array, Array]:
    """Return axes that are long enough to show a change, and the values at both of their ends.

    A Gaussian that fell into a funnel's neck can be too narrow by many orders of magnitude.
    """
    axes, below, above = axes.copy(), log_marginal(centre - axes), log_marginal(centre + axes)
    for _ in range(MAX_WIDENINGS):
        is_flat = (
            np.maximum(np.abs(below - value), np.abs(above - value)) < LEAST_CURVATURE / WIDENING
        )
        if not (short := is_flat & (WIDENING * np.abs(axes) < longest).all(axis=1)).any():
            break
        axes[short] *= WIDENING
        below[short], above[short] = (log_marginal(centre + s * axes[short]) for s in (-1, 1))
    return axes, below, above


def _search(
    log_marginal: Callable[[Array], Array], start: Array, value: float, step: Array, longest: Array
) -> tuple[Array, float, float]:
    """Shorten a step until it rises, or lengthen it while that pays; also return the rise."""
    step, here, best = step / max(np.abs(step / longest).max(), 1), start, value
    for _ in range(MAX_STEP_TRIALS):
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
