"""Find a jump in a quantity that lies just beyond a sample, and would own much of its variance."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.sample.weighted import Moments, Sample

# Normal scores along each ray. Beyond the last lies less than 0.001% of the mass.
SCORES = np.linspace(1.8, 4.5, 10)
# The sample's quantiles at these scores are extended by a parabola, to follow any skew.
ANCHORS = np.array([0.0, 1.0, 2.0])
# Rays follow so many of the inputs, and as many of the quantity's elements.
MAX_RAYS = 24
# An increment this many times the earlier ones is a jump, and no smooth growth.
JUMP = 10.0


def unseen_variance(
    sample: Sample,
    sources: Array,
    values: Array,
    moments: Moments,
    expand: Callable[[Array], Array],
) -> Array:
    """Return what jumps outside the range of some `values` would add to each one's variance.

    `expand` computes them from points, of whose columns it reads the `sources`.
    """
    leads = np.hstack([_spread_out(sample.points[:, sources]), _spread_out(values)])
    low, high = values.min(axis=0), values.max(axis=0)
    # The mass from midway before each point on.
    beyond = special.ndtr(-(SCORES[1:] + SCORES[:-1]) / 2)
    masses, largest = -np.diff(beyond, append=0.0), np.zeros(values.shape[1])
    points = _rays(sample, np.nan_to_num(sample.standardised(leads)[0]))
    for ray in expand(points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1) * 1.0:
        steps = np.abs(np.diff(ray, axis=0))
        earlier = np.maximum.accumulate(np.vstack([steps[:1], steps[:-1]]))
        has_jumped = np.logical_or.accumulate((steps > JUMP * earlier) & (steps > moments.sd))
        is_unseen = has_jumped & ((ray[1:] < low) | (ray[1:] > high)) & np.isfinite(ray[1:])
        largest = np.fmax(largest, masses @ np.where(is_unseen, ray[1:] - moments.mean, 0.0) ** 2)
    return largest


def _spread_out(columns: Array) -> Array:
    count = columns.shape[1]
    return columns[:, np.linspace(0, count - 1, min(count, MAX_RAYS)).astype(int)]


def _rays(sample: Sample, leads: Array) -> Array:
    """Move the inputs by their regression on each standardised lead, far out to either side."""
    leads, centre = np.hstack([leads, -leads]), sample.weights @ sample.points
    slopes = (leads.T * sample.weights) @ (sample.points - centre)
    parabolas = np.polyfit(ANCHORS, sample.quantiles(leads, special.ndtr(ANCHORS)), 2)
    reaches = np.maximum.accumulate(np.vander(SCORES, 3) @ parabolas)
    return centre + reaches.T[:, :, None] * slopes[:, None]
