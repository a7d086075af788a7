"""What the far tails of the parameters' marginals add to a quantity's variance.

Under a vague prior, a plateau with less mass than one draw can own the variance of ``exp(x)``,
although it is nothing to that of ``x``.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.probes.tails import Tail
from pymc_vbdiag.sample.weighted import Moments, Sample

# The mass beyond the draws is summed in so many stretches.
STRETCHES = 12
# What lies within this many sds is part of a sample's ordinary error.
NORMAL_SDS = 4.0


def remote_variance(
    sample: Sample, tails: Sequence[Tail], moments: Moments, expand: Callable[[Array], Array]
) -> Array:
    """Move the outermost draw on along each marginal, and return what that adds to each element."""
    points, masses = [], []
    for tail in tails:
        x, own = tail.origin + tail.unit * tail.profile.grid, sample.points[:, tail.param]
        for side, edge in zip((-1, 1), sample.span[:, tail.param], strict=True):
            is_beyond = (side * (x - edge) > 0) & (np.abs(x - tail.mean) > NORMAL_SDS * tail.sd)
            cells = np.flatnonzero(is_beyond & (tail.profile.mass > 0))
            for stretch in np.array_split(cells, min(len(cells), STRETCHES)) if len(cells) else ():
                points.append(point := sample.points[np.argmax(own == edge)].copy())
                point[tail.param] = np.average(x[stretch], weights=tail.profile.mass[stretch])
                masses.append(tail.profile.mass[stretch].sum())
    if not points:
        return np.zeros(len(moments.mean))
    return np.asarray(masses @ np.nan_to_num((expand(np.array(points)) - moments.mean) ** 2))
