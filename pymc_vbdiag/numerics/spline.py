"""A local cubic spline: on each interval, a blend of the parabolas through its two sides.

It is exact for a parabola and needs no linear solve, and one wild value spoils only the intervals
beside it.
"""

import numpy as np

from pymc_vbdiag.core.arrays import Array


def _widths(nodes: Array, values: Array) -> Array:
    return (nodes[1:] - nodes[:-1])[(..., *[None] * (values.ndim - nodes.ndim))]


def divided_differences(nodes: Array, values: Array) -> tuple[Array, Array]:
    """Return each interval's slope, and each node's bend: half the second derivative."""
    widths = _widths(nodes, values)
    slopes = (values[1:] - values[:-1]) / widths
    if len(nodes) < 3:
        return slopes, np.zeros_like(values)
    bends = (slopes[1:] - slopes[:-1]) / (widths[1:] + widths[:-1])
    return slopes, np.concatenate([bends[:1], bends, bends[-1:]])


class Spline:
    """The spline through ascending nodes, whose values may be arrays; or one for each column.

    Parameters
    ----------
    bends : pair of arrays, optional
        Those at the start and the end of each interval. By default the slope is continuous.

    Attributes
    ----------
    coefficients : array of shape (interval, 4, ...)
        Of the powers 0 to 3 of the distance from the interval's start.
    """

    def __init__(self, nodes: Array, values: Array, bends: tuple[Array, Array] | None = None):
        if bends is None:
            own = divided_differences(nodes, values)[1]
            bends = own[:-1], own[1:]
        widths = _widths(nodes, values)
        slopes, (start, end) = (values[1:] - values[:-1]) / widths, bends
        powers = [values[:-1], slopes - widths * start, 2 * start - end, (end - start) / widths]
        self.nodes, self.coefficients = nodes, np.array(powers).swapaxes(0, 1)

    def __call__(self, t: Array) -> Array:
        """Return the values of a single scalar spline."""
        intervals = self.nodes[1:-1].searchsorted(t)
        return self.within(intervals, t - self.nodes[intervals])

    def within(self, intervals: Array | tuple, offsets: Array) -> Array:
        """Return the values at offsets from the starts of some intervals."""
        a, b, c, d = self.coefficients.swapaxes(0, 1)
        h = offsets
        return ((d[intervals] * h + c[intervals]) * h + b[intervals]) * h + a[intervals]
