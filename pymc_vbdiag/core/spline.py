"""A cubic spline through a handful of nodes.

It equals SciPy's ``CubicSpline``, whose checks take ten times as long as the sums. A check builds
thousands.
"""

import numpy as np

from pymc_vbdiag.core.arrays import Array


class Spline:
    """The not-a-knot spline through three or more ascending nodes."""

    def __init__(self, nodes: Array, values: Array) -> None:
        widths = nodes[1:] - nodes[:-1]
        slopes = (values[1:] - values[:-1]) / widths
        bends = _second_derivatives(widths, slopes)
        self._starts, self._inner = nodes[:-1], nodes[1:-1]
        self._coefficients = (
            (bends[1:] - bends[:-1]) / (6 * widths),
            bends[:-1] / 2,
            slopes - widths * (2 * bends[:-1] + bends[1:]) / 6,
            values[:-1],
        )

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """Return the values, and the interval that each position lies in or beyond."""
        pieces = self._inner.searchsorted(t)
        h = t - self._starts[pieces]
        a, b, c, d = self._coefficients
        return ((a[pieces] * h + b[pieces]) * h + c[pieces]) * h + d[pieces], pieces


def _second_derivatives(widths: Array, slopes: Array) -> Array:
    count = len(widths) + 1
    if count == 3:
        return np.full(3, 2 * (slopes[1] - slopes[0]) / widths.sum())
    system, right, inner = np.zeros((count, count)), np.zeros(count), np.arange(1, count - 1)
    system[inner, inner - 1], system[inner, inner + 1] = widths[:-1], widths[1:]
    system[inner, inner] = 2 * (widths[:-1] + widths[1:])
    right[1:-1] = 6 * (slopes[1:] - slopes[:-1])
    # The third derivative does not jump at the second node, nor at the last but one.
    system[0, :3] = widths[1], -widths[0] - widths[1], widths[0]
    system[-1, -3:] = widths[-1], -widths[-2] - widths[-1], widths[-2]
    return np.linalg.solve(system, right)
