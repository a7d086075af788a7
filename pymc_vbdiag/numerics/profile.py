"""A one-dimensional density, traced through as few values of its logarithm as will do."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.cells import DEPTH, MAX_DROP, Cells

# Nodes go outwards by this factor, so that five of them settle a standard normal.
SPACING = 2.5
MAX_NODES = 40
# A tail that cannot be followed to the full depth must reach this one.
MIN_DEPTH = 6.0
# A tail is followed until its remainder holds less than this share of the variance.
TAIL_TOLERANCE = 0.003
# If more than this share is left, the tail is open.
MAX_REMAINDER = 0.02
RETRY_GAP = 0.1
# Beyond the full depth, a tail is left open after more failures than this.
MAX_DEEP_FAILURES = 1
# In standard deviations. Steps of a half find any second mode up to 30 away, unless it is narrow.
PROBES = tuple(side * t for t in (5.0, 7.5, 11.0, 17.0, 26.0, 60.0) for side in (-1, 1))


class Profile:
    """A density that is known at some positions; a value of NaN could not be found.

    Attributes
    ----------
    grid, cells, mass : array
        The midpoints of cells that cover the nodes, their widths, and their shares of the mass.
    mean, variance : float
        By quadrature; NaN unless the profile is `usable`.
    """

    def __init__(self, seen: dict[float, float]) -> None:
        # Plain floats, since NumPy takes longer to call than these few comparisons do.
        self._failed = [t for t, value in seen.items() if math.isnan(value)]
        self._nodes = sorted(seen.keys() - self._failed)
        self._values = [seen[t] for t in self._nodes]
        self._has_mass = any(map(math.isfinite, self._values))
        self.usable = len(self._nodes) >= 3 and self._has_mass
        self.mean = self.variance = np.nan

    @classmethod
    def many(cls, seen: Sequence[dict[float, float]]) -> list["Profile"]:
        """Make profiles from their values by position; those of one length share their `Cells`."""
        profiles, alike = list(map(cls, seen)), defaultdict(list)
        for profile in profiles:
            if profile.usable:
                alike[len(profile._nodes)].append(profile)
        for group in alike.values():
            cells = Cells(
                *np.array([(one._nodes, one._values) for one in group]).transpose(1, 2, 0)
            )
            for column, profile in enumerate(group):
                profile._adopt(cells, column)
        return profiles

    def _adopt(self, cells: Cells, column: int) -> None:
        self._batch, self._column, self._values = cells, column, cells.values[:, column].tolist()
        self.grid, self.cells = cells.grid[column], cells.widths[column]
        self.mass = cells.mass[column]
        self.mean, self.variance = cells.mean[column], cells.variance[column]

    @cached_property
    def nodes(self) -> Array:
        """The positions with a known value."""
        return np.array(self._nodes)

    @cached_property
    def values(self) -> Array:
        """The values there, measured from the highest if the profile is `usable`."""
        return np.array(self._values)

    @property
    def skewness(self) -> float:
        """The standardised third moment."""
        return float(self.mass @ (self.grid - self.mean) ** 3 / self.variance**1.5)

    def logpdf(self, t: Array) -> Array:
        """Return the normalised log density, ``-inf`` beyond the nodes."""
        inside = (t >= self._nodes[0]) & (t <= self._nodes[-1])
        return np.where(inside, self._batch.logpdf(self._column, t), -np.inf)

    @property
    def _tails(self) -> list[list[float]]:
        return self._batch.tails[self._column]

    @property
    def remainder(self) -> float:
        """The share of the variance that lies beyond the nodes, if the tails go on as they end."""
        return sum(remainder for _, remainder in self._tails)

    @cached_property
    def closed(self) -> bool:
        """Whether both tails were followed until the rest of them cannot matter."""
        if not self.usable or max(self._values[0], self._values[-1]) > -MIN_DEPTH:
            return False
        return self.remainder < MAX_REMAINDER

    @cached_property
    def heavy_tailed(self) -> bool:
        """Whether a tail was followed as far as allowed, and falls too slowly for a variance."""
        return self.usable and any(
            self._blocked(side) is None and power <= 3 and remainder > MAX_REMAINDER
            for side, (power, remainder) in zip((-1, 1), self._tails, strict=True)
        )

    def _blocked(self, side: int) -> float | None:
        """Return the nearest position beyond the nodes at which no value was found."""
        end = self._nodes[0 if side < 0 else -1]
        beyond = [side * t for t in self._failed if side * (t - end) > 0]
        return side * min(beyond) if beyond else None

    def next_nodes(self) -> list[float]:
        """Return where to evaluate next; nothing once the profile is settled."""
        if not self._has_mass:
            return []
        if not self.usable:
            ends = (self._nodes[0], self._blocked(-1)), (self._nodes[-1], self._blocked(1))
            return [(end + block) / 2 for end, block in ends if block is not None]
        if wanted := self._around_peak() or [*self._further(-1), *self._further(1)]:
            return wanted
        return [t for t in self._batch.splits[:, self._column].tolist() if not math.isnan(t)]

    @property
    def _peak(self) -> int:
        return self._values.index(max(self._values))

    def _around_peak(self) -> list[float]:
        """Bracket a peak far narrower than the spacing, by the parabola through its neighbours."""
        peak = self._peak
        t, around = self._nodes[peak - 1 : peak + 2], sorted(self._values[peak - 1 : peak + 2])
        if len(t) < 3 or around[0] > -MAX_DROP or around[1] > -DEPTH:
            return []
        sd = (-2 * self._batch.bends[peak, self._column]) ** -0.5
        vertex = (t[0] + t[1]) / 2 + self._batch.slopes[peak - 1, self._column] * sd**2
        wanted = vertex + SPACING * sd * np.array([-1, 0, 1])
        return [one for one in wanted.tolist() if abs(one - t[1]) > 0.3 * sd and t[0] < one < t[2]]

    def _further(self, side: int) -> list[float]:
        """Extend a tail until it is deep enough and its remainder is negligible."""
        end = 0 if side < 0 else -1
        here, depth, remainder = self._nodes[end], -self._values[end], self._tails[-end][1]
        if (block := self._blocked(side)) is not None:
            if depth > DEPTH and len(self._failed) > MAX_DEEP_FAILURES:
                return []
            is_open = depth < MIN_DEPTH or remainder > MAX_REMAINDER / 2
            # A failure may be owed to a distant start, so the far side is tried again from nearby.
            gap, span = abs(block - here), self._nodes[-1] - self._nodes[0]
            nearby = sum(abs(t - block) < 3 * gap for t in self._failed)
            is_lone = gap < RETRY_GAP * span and nearby == 1
            return [block + side * gap if is_lone else (here + block) / 2] if is_open else []
        if depth > DEPTH and remainder < TAIL_TOLERANCE:
            return []
        width = abs(here - self._nodes[end - side])
        step = (SPACING - 1) * max(width, abs(here - self._nodes[self._peak]))
        # Far beyond the depth that is needed, a funnel's conditionals are lost in rounding.
        if depth < DEPTH and (fall := (self._values[end - side] + depth) / width) > 0:
            step = min(step, (1.5 * DEPTH - depth) / fall)
        return [here + side * step]


def trace_profile(
    logp: Callable[[Array], Array], *, max_nodes: int = MAX_NODES, probes: Sequence[float] = ()
) -> Profile:
    """Evaluate a log density, roughly of unit scale around 0, wherever its variance needs it.

    `logp` maps an array of positions to their values: ``-inf`` for an impossible position and
    NaN for one where the value could not be found. It is asked from the centre outwards, and at
    the `probes` even if the tails seem closed before them.
    """
    return trace_profiles(lambda _, t: logp(t), [probes], max_nodes=max_nodes)[0]


def trace_profiles(
    logp: Callable[[Array, Array], Array],
    probes: Sequence[Sequence[float]],
    *,
    max_nodes: int = MAX_NODES,
) -> list[Profile]:
    """Trace a profile for each set of `probes` in step, by calls of ``logp(owners, positions)``."""
    wanted = {i: [0.0, -SPACING, SPACING, *own] for i, own in enumerate(probes)}
    seen: list[dict[float, float]] = [{} for _ in probes]
    profiles: dict[int, Profile] = {}
    while wanted:
        owners = [i for i, own in wanted.items() for _ in own]
        positions = [t for own in wanted.values() for t in own]
        found = logp(np.array(owners), np.array(positions)).tolist()
        for i, t, value in zip(owners, positions, found, strict=True):
            seen[i][t] = value
        profiles |= zip(wanted, Profile.many([seen[i] for i in wanted]), strict=True)
        for i in wanted:
            new = sorted(set(profiles[i].next_nodes()) - seen[i].keys())
            wanted[i] = new[: max_nodes + len(probes[i]) - len(seen[i])]
        wanted = {i: own for i, own in wanted.items() if own}
    return [profiles[i] for i in range(len(probes))]
