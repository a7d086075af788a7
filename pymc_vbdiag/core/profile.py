"""A one-dimensional density, rebuilt as a spline through a few values of its logarithm."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.spline import Spline

# A standard normal is settled by five nodes, at 0 and at one and two times this spacing.
SPACING = 2.5
MAX_NODES = 40
# Nodes this far below the peak would only make the spline ring: they count as walls.
WALL_DROP = 40.0
# Tolerated errors, as shares of the variance: from one interval, and from a tail left out.
INTERVAL_TOLERANCE = 0.02
TAIL_TOLERANCE = 0.005
MIN_TAIL_DROP = 6.0
# A tail like |t|^-power with a lower power may be a plateau, and is followed further down.
# What lies below that holds so little mass that no sampler would visit it either.
MIN_TAIL_POWER = 1.5
PLATEAU_DROP = 14.0
MAX_HIDDEN_PEAK = 3.0
GRID_PER_INTERVAL = 24
MIDPOINTS = (np.arange(GRID_PER_INTERVAL) + 0.5) / GRID_PER_INTERVAL


class Profile:
    """The density whose logarithm is a cubic spline through the nodes around the highest one.

    Attributes
    ----------
    mean, variance : float
        By quadrature; NaN with fewer than three usable nodes.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        order = np.argsort(nodes)
        self._all_nodes, self._all_values = nodes[order], values[order]
        heights = np.where(np.isnan(self._all_values), -np.inf, self._all_values)
        self._peak = int(np.argmax(heights))
        self._heights = heights - heights[self._peak]
        walls = np.flatnonzero(~(self._heights > -WALL_DROP))
        self._first = int(walls[walls < self._peak].max(initial=-1)) + 1
        self._last = int(walls[walls > self._peak].min(initial=len(nodes))) - 1
        self.nodes = self._all_nodes[self._first : self._last + 1]
        self.values = self._heights[self._first : self._last + 1]
        self.mean = self.variance = np.nan
        if self.usable:
            self._integrate()

    @property
    def usable(self) -> bool:
        """Whether there are enough nodes for a spline."""
        return len(self.nodes) >= 3

    @property
    def mode(self) -> float:
        """The highest node."""
        return float(self._all_nodes[self._peak])

    @property
    def kurtosis(self) -> float:
        """The fourth central moment over the squared variance."""
        return float(self.mass @ (self.grid - self.mean) ** 4) / self.variance**2

    @cached_property
    def closed(self) -> bool:
        """Whether both tails were followed until they no longer add to the variance."""
        return self.usable and all(self._tail_closed(side) for side in (-1, 1))

    @cached_property
    def heavy_tailed(self) -> bool:
        """Whether a tail was followed as far as allowed and still added to the variance."""
        return self.usable and any(
            self._wall(side) is None and not self._tail_closed(side) for side in (-1, 1)
        )

    def logpdf(self, t: Array) -> Array:
        """Return the normalised log density, ``-inf`` beyond the nodes."""
        inside = (t >= self.nodes[0]) & (t <= self.nodes[-1])
        return np.where(inside, self._log_height(t) - self._log_mass, -np.inf)

    def _log_height(self, t: Array) -> Array:
        values, pieces = self._spline(t)
        return np.minimum(values, self._ceilings[pieces])

    def _integrate(self) -> None:
        self._spline = Spline(self.nodes, self.values)
        # No interval of a traced profile hides a peak far above its ends; a ringing spline can.
        self._ceilings = np.maximum(self.values[:-1], self.values[1:]) + MAX_HIDDEN_PEAK
        widths = np.diff(self.nodes)[:, None]
        self.grid = (self.nodes[:-1, None] + widths * MIDPOINTS).ravel()
        cell = np.repeat(widths, GRID_PER_INTERVAL) / GRID_PER_INTERVAL
        mass = np.exp(self._log_height(self.grid)) * cell
        self._log_mass = np.log(mass.sum())
        self.mass = mass / mass.sum()
        self.mean = float(self.mass @ self.grid)
        self.variance = float(self.mass @ (self.grid - self.mean) ** 2)

    def _leverage(self, index: int) -> float:
        """Return the share of the variance per unit length at a node."""
        distance = self._all_nodes[index] - self.mean
        return np.exp(self._heights[index] - self._log_mass) * (1 + distance**2 / self.variance)

    def _end(self, side: int) -> int:
        return self._first if side < 0 else self._last

    def _wall(self, side: int) -> int | None:
        beyond = self._end(side) + side
        return beyond if 0 <= beyond < len(self._all_nodes) else None

    def _tail_closed(self, side: int) -> bool:
        end, wall = self._end(side), self._wall(side)
        if wall is not None and not np.isnan(self._all_values[wall]):
            gap = abs(self._all_nodes[wall] - self._all_nodes[end])
            if self._leverage(end) * gap < INTERVAL_TOLERANCE:
                return True
        if self._heights[end] > -MIN_TAIL_DROP:
            return False
        outer, inner = side * (self._all_nodes[[end, end - side]] - self.mean)
        fall = self._heights[end - side] - self._heights[end]
        power = fall / np.log(outer / max(inner, outer / 4))
        falling = power > MIN_TAIL_POWER or self._heights[end] < -PLATEAU_DROP
        return bool(falling and self._leverage(end) * outer / max(power - 3, 1) < TAIL_TOLERANCE)

    def next_nodes(self) -> list[float]:
        """Return where to evaluate next; nothing once the profile is settled."""
        if not np.isfinite(self._all_values[self._peak]):
            return []
        if jump := self._jump_to_peak():
            return jump
        wanted = [
            self._extend(side) for side in (-1, 1) if not (self.usable and self._tail_closed(side))
        ]
        return wanted or self._rough_intervals()

    def _jump_to_peak(self) -> list[float]:
        """Bracket a peak far narrower than the spacing, by the parabola through its neighbours."""
        if self.usable or not 0 < self._peak < len(self._all_nodes) - 1:
            return []
        t = self._all_nodes[self._peak - 1 : self._peak + 2]
        slopes = np.diff(self._heights[self._peak - 1 : self._peak + 2]) / np.diff(t)
        curvature = 2 * (slopes[0] - slopes[1]) / (t[2] - t[0])
        if not 0 < curvature < np.inf:
            return []
        vertex = (t[0] + t[1]) / 2 + slopes[0] / curvature
        wanted = vertex + SPACING / np.sqrt(curvature) * np.array([-1, 0, 1])
        apart = np.abs(wanted - t[1]) > 0.3 / np.sqrt(curvature)
        return list(wanted[apart & (wanted > t[0]) & (wanted < t[2])])

    def _extend(self, side: int) -> float:
        end, wall = self._end(side), self._wall(side)
        here = self._all_nodes[end]
        if wall is not None:
            return (here + self._all_nodes[wall]) / 2
        gap = abs(here - self._all_nodes[end - side])
        return here + side * (2 * gap if end == self._peak else max(gap, abs(here - self.mode)))

    def _rough_intervals(self) -> list[float]:
        """Halve the intervals where the parabolas through their two sides disagree."""
        t = self.nodes
        midpoints, widths = (t[1:] + t[:-1]) / 2, np.diff(t)
        if len(t) < 4:
            return list(midpoints)
        bends = np.diff(np.diff(self.values) / widths) / (t[2:] - t[:-2])
        changes = np.abs(np.diff(bends))
        errors = np.concatenate([changes[:1], changes, changes[-1:]]) * widths**2 / 4
        shares = self.mass * (1 + (self.grid - self.mean) ** 2 / self.variance) / 2
        shares = shares.reshape(len(widths), -1).sum(axis=1)
        too_wide = widths > 1.5 * SPACING * np.sqrt(self.variance)
        rough = (errors * shares > INTERVAL_TOLERANCE) | (too_wide & (shares > 0.1))
        return list(midpoints[rough])


def trace_profile(logp: Callable[[Array], Array], *, max_nodes: int = MAX_NODES) -> Profile:
    """Evaluate a log density, roughly of unit scale around 0, wherever its variance needs it.

    `logp` maps an array of positions to their values: ``-inf`` for an impossible position and
    NaN for one where the value could not be found. It is asked from the centre outwards.
    """
    return trace_profiles(lambda _, positions: logp(positions), 1, max_nodes=max_nodes)[0]


def trace_profiles(
    logp: Callable[[Array, Array], Array], count: int, *, max_nodes: int = MAX_NODES
) -> list[Profile]:
    """Trace several profiles in step, so that each call of ``logp(owners, positions)`` is large."""
    nodes, values = [np.empty(0)] * count, [np.empty(0)] * count
    wanted: dict[int, tuple[float, ...]] = dict.fromkeys(range(count), (0.0, -SPACING, SPACING))
    profiles = {}
    while wanted:
        owners = np.repeat(list(wanted), list(map(len, wanted.values())))
        positions = np.concatenate(list(wanted.values()))
        found = logp(owners, positions)
        for i in list(wanted):
            nodes[i] = np.concatenate([nodes[i], positions[owners == i]])
            values[i] = np.concatenate([values[i], found[owners == i]])
            profiles[i] = Profile(nodes[i], values[i])
            new = sorted(set(profiles[i].next_nodes()) - set(nodes[i].tolist()))
            wanted[i] = tuple(new[: max_nodes - len(nodes[i])])
        wanted = {i: own for i, own in wanted.items() if own}
    return [profiles[i] for i in range(count)]
