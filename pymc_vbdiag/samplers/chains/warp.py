"""Bend each coordinate of a map, so that a skewed one becomes nearly normal.

The logarithm of a loosely known positive parameter has a long tail on one side and a wall on the
other. Steps that are short enough for the wall cross the tail slowly.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.maps.interface import Mapped

# The skews that are tried, with either sign.
SKEWS = (0.2, 0.4, 0.6, 0.75, 0.87)
# A bend is spread over this many sds to either side.
WIDTH = 1.5
# A coordinate is bent if that lowers its departure from the normal by this factor.
MIN_GAIN = 1.1
# The skews are chosen by at most so many draws.
MAX_DRAWS = 400


class Warp(NamedTuple):
    """A hyperbola for each coordinate, with the slopes ``1 - skew`` and ``1 + skew`` far out.

    At ``d`` from the `centre`, a coordinate moves by ``skew * (hypot(d, width) - width)``.
    """

    centre: Array
    width: Array
    skew: Array

    @classmethod
    def of_chains(cls, positions: Array, slopes: Array) -> "Warp | None":
        """Minimise each coordinate's Fisher divergence to a normal; None if no bend helps.

        That rises with the product of the variances of a coordinate and of its slope, which is
        one for a normal. The arguments have the shape (chain, draw, d).
        """
        stride = -(-positions[..., 0].size // MAX_DRAWS)
        x, g = positions[:, ::stride], slopes[:, ::stride]
        low, centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=(0, 1))
        width = np.where(high > low, WIDTH * (high - low) / 2, 1.0)

        def departure(skew: Array, own: Array) -> Array:
            warp = cls(centre[own], width[own], skew)
            straight = warp.invert(x[..., own])
            return _departure(straight, warp.push(straight).pull(g[..., own]))

        # Few coordinates are skewed, so only those that gain by one bend try the next.
        plain, best = _departure(x, g), np.zeros(len(centre))
        least = plain.copy()
        for sign in (-1, 1):
            own = np.flatnonzero(plain > MIN_GAIN)
            for skew in SKEWS:
                found = departure(np.full(len(own), sign * skew), own)
                gains = found < least[own]
                own = own[gains]
                least[own], best[own] = found[gains], sign * skew
        best[~(plain > MIN_GAIN * least)] = 0.0
        return cls(centre, width, best) if best.any() else None

    def push(self, straight: Any) -> Mapped:
        """Bend traced coordinates, or rows of NumPy's."""
        offset = straight - self.centre
        radius = _apply("sqrt", offset * offset + self.width**2)
        inverse = 1 / radius
        rate = 1 + self.skew * offset * inverse
        by_jacobian = self.skew * self.width**2 * inverse * inverse * inverse / rate
        return Mapped(
            straight + self.skew * (radius - self.width),
            _apply("log", rate).sum(-1),
            lambda slopes: slopes * rate + by_jacobian,
        )

    def invert(self, positions: Any) -> Any:
        """Straighten bent coordinates."""
        offset, squeeze = positions - self.centre + self.skew * self.width, 1 - self.skew**2
        radius = _apply("sqrt", offset * offset + self.width**2 * squeeze)
        return self.centre + (offset - self.skew * radius) * (1 / squeeze)


def _departure(positions: Array, slopes: Array) -> Array:
    return positions.var(axis=1).mean(axis=0) * slopes.var(axis=1).mean(axis=0)


def _apply(function: str, values: Any) -> Any:
    return values.apply(function) if isinstance(values, Traced) else getattr(np, function)(values)
