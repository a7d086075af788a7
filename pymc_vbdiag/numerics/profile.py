"""A one-dimensional density, rebuilt as a spline through a few values of its logarithm."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.spline import Spline, divided_differences

# Nodes go outwards by this factor, so that five of them settle a standard normal.
SPACING = 2.5
MAX_NODES = 40
# An impossible point counts as this far below the peak.
WALL = -1e12
# A tail may level off anywhere, so it is followed to this depth, where even a plateau a hundred
# standard deviations long adds little. One that cannot be followed must reach the lesser depth.
DEPTH = 16.0
MIN_DEPTH = 6.0
# Shares of the variance: the error tolerated in one interval, and what a tail's remainder is
# brought below. With a larger remainder than the last, the tail is open.
INTERVAL_TOLERANCE = 0.02
TAIL_TOLERANCE = 0.003
MAX_REMAINDER = 0.02
MAX_HIDDEN_PEAK = 3.0
RETRY_GAP = 0.1
# The cells of an interval resolve a fall of the log density up to this.
MAX_DROP = 40.0
CELLS = 24
# An interval's start, the midpoints of its cells and its end, as shares of its width.
PLACES = np.r_[1e-15, (np.arange(CELLS) + 0.5) / CELLS, 1 - 1e-15]
EVERY_INTERVAL = np.s_[:, None]


class Profile:
    """The density whose logarithm is a spline through the nodes; NaN values are unknown.

    Attributes
    ----------
    nodes, values : array
        The known ones, with the values measured from the highest.
    grid, cells, mass : array
        The midpoints of cells that cover the nodes, their widths, and their shares of the mass.
    mean, variance : float
        By quadrature; NaN unless the profile is `usable`.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        order, is_unknown = nodes.argsort(), np.isnan(values)
        known = order[~is_unknown[order]]
        self._failed, self.nodes = nodes[is_unknown], nodes[known]
        self.usable = len(known) >= 3 and bool(np.isfinite(values).any())
        self.mean = self.variance = np.nan
        self.values = values[known]
        if self.usable:
            self.values = np.maximum(self.values - self.values.max(), WALL)
            self._integrate()

    def _integrate(self) -> None:
        self._slopes, self._bends = divided_differences(self.nodes, self.values)
        self._spline = Spline(self.nodes, self.values, _moderate(self._bends[:-1], self._bends[1:]))
        self._widths = self.nodes[1:] - self.nodes[:-1]
        falls = np.concatenate([[0.0], self._slopes[:-1] - self._slopes[1:], [0.0]])
        # How far the slope falls at each node; infinite if it rises.
        self._falls = np.where(falls <= 0, np.inf, falls)
        self._offsets = self._widths[:, None] * PLACES
        self._highest, offsets = (
            self._ceiling(EVERY_INTERVAL, self._offsets),
            self._offsets[:, 1:-1],
        )
        self.grid = (self.nodes[:-1, None] + offsets).ravel()
        self.cells = (self._widths / CELLS).repeat(CELLS)
        heights = np.minimum(self._spline.within(EVERY_INTERVAL, offsets), self._highest[:, 1:-1])
        mass = np.exp(heights).ravel() * self.cells
        self._total = max(mass.sum(), np.finfo(float).tiny)
        self.mass = mass / self._total
        self.mean = float(self.mass @ self.grid)
        self.variance = float(self.mass @ (self.grid - self.mean) ** 2)

    def _log_height(self, t: Array) -> Array:
        located = self._spline.locate(t)
        return np.minimum(self._spline.within(*located), self._ceiling(*located))

    def _ceiling(self, intervals: Array | tuple, offsets: Array) -> Array:
        """Bound a log density that is concave in parts by its neighbouring chords, extended."""
        start, slope = self.values[:-1][intervals], self._slopes[intervals]
        before, after = self._falls[:-1][intervals], self._falls[1:][intervals]
        rise = np.minimum(before * offsets, after * (self._widths[intervals] - offsets))
        return np.minimum(
            start + slope * offsets + np.where(rise < np.inf, rise, 0), MAX_HIDDEN_PEAK
        )

    @property
    def skewness(self) -> float:
        """The standardised third moment."""
        return float(self.mass @ (self.grid - self.mean) ** 3 / self.variance**1.5)

    def logpdf(self, t: Array) -> Array:
        """Return the normalised log density, ``-inf`` beyond the nodes."""
        inside = (t >= self.nodes[0]) & (t <= self.nodes[-1])
        return np.where(inside, self._log_height(t) - np.log(self._total), -np.inf)

    @cached_property
    def _tails(self) -> list[tuple[float, float]]:
        """Each tail's power of decay at its end, and what the rest would add to the variance."""
        tails = []
        for side, end in ((-1, 0), (1, -1)):
            outer = side * (self.nodes[end] - self.mean)
            inner = side * (self.nodes[end - side] - self.mean)
            fall = self.values[end - side] - self.values[end]
            power = fall / np.log(outer / max(inner, outer / 4))
            density = np.exp(self.values[end]) / self._total
            tails.append((power, density * outer**3 / self.variance / max(power - 3, 0.01)))
        return tails

    @property
    def remainder(self) -> float:
        """The share of the variance that lies beyond the nodes, if the tails go on as they end."""
        return sum(remainder for _, remainder in self._tails)

    @cached_property
    def closed(self) -> bool:
        """Whether both tails were followed until the rest of them cannot matter."""
        if not self.usable or max(self.values[0], self.values[-1]) > -MIN_DEPTH:
            return False
        return bool(self.remainder < MAX_REMAINDER)

    @cached_property
    def heavy_tailed(self) -> bool:
        """Whether a tail was followed as far as allowed, and falls too slowly for a variance."""
        return self.usable and any(
            self._blocked(side) is None and power <= 3 and remainder > MAX_REMAINDER
            for side, (power, remainder) in zip((-1, 1), self._tails, strict=True)
        )

    def _blocked(self, side: int) -> float | None:
        """Return the nearest position beyond the nodes at which no value was found."""
        if not len(self._failed):
            return None
        beyond = side * self._failed[side * self._failed > (side * self.nodes).max()]
        return side * beyond.min() if len(beyond) else None

    def next_nodes(self) -> list[float]:
        """Return where to evaluate next; nothing once the profile is settled."""
        if not self.usable:
            blocks = [self._blocked(side) for side in (-1, 1) if np.isfinite(self.values).any()]
            ends = zip(self.nodes[[0, -1]] if blocks else (), blocks, strict=True)
            return [(end + block) / 2 for end, block in ends if block is not None]
        return self._around_peak() or [*self._further(-1), *self._further(1)] or self._rough()

    def _around_peak(self) -> list[float]:
        """Bracket a peak far narrower than the spacing, by the parabola through its neighbours."""
        peak = int(self.values.argmax())
        t, around = self.nodes[peak - 1 : peak + 2], self.values[peak - 1 : peak + 2]
        if len(t) < 3 or around.min() > -MAX_DROP or np.sort(around)[1] > -DEPTH:
            return []
        sd = (-2 * self._bends[peak]) ** -0.5
        wanted = (t[0] + t[1]) / 2 + self._slopes[peak - 1] * sd**2 + SPACING * sd * np.r_[-1, 0, 1]
        return list(wanted[(np.abs(wanted - t[1]) > 0.3 * sd) & (wanted > t[0]) & (wanted < t[2])])

    def _further(self, side: int) -> list[float]:
        """Extend a tail until it is deep enough and its remainder is negligible."""
        end = 0 if side < 0 else -1
        here, depth, remainder = self.nodes[end], -self.values[end], self._tails[-end][1]
        if (block := self._blocked(side)) is not None:
            is_open = depth < MIN_DEPTH or remainder > MAX_REMAINDER / 2
            # A failure may be owed to a distant start, so the far side is tried again from nearby.
            gap, span = abs(block - here), np.ptp(self.nodes)
            is_lone = gap < RETRY_GAP * span and (np.abs(self._failed - block) < 3 * gap).sum() == 1
            return [block + side * gap if is_lone else (here + block) / 2] if is_open else []
        if depth > DEPTH and remainder < TAIL_TOLERANCE:
            return []
        distance = max(self._widths[end], abs(here - self.nodes[self.values.argmax()]))
        step = (SPACING - 1) * distance
        # Far beyond the depth that is needed, a funnel's conditionals are lost in rounding.
        if depth < DEPTH and (fall := -side * self._slopes[end]) > 0:
            step = min(step, (1.5 * DEPTH - depth) / fall)
        return [here + side * step]

    def _rough(self) -> list[float]:
        """Split the intervals that may matter, and over which the spline is in doubt."""
        nodes, widths = self.nodes, self._widths
        if len(widths) < 3:
            return list(nodes[:-1] + widths / 2)
        changes = np.abs(self._bends[2:-1] - self._bends[1:-2])
        errors = np.concatenate([changes[:1], changes, changes[-1:]]) * widths**2 / 4
        drops = np.abs(self._slopes) * widths
        peaks = self._spline.within(np.s_[:,], widths / 2) > MAX_HIDDEN_PEAK
        errors[peaks | (drops > MAX_DROP) | (widths > 2 * SPACING * np.sqrt(self.variance))] = 1.0

        # The ceiling shows what a wall, a step or a peak between two low nodes could hold.
        leverage = (1 + (nodes[:-1, None] + self._offsets - self.mean) ** 2 / self.variance) / 2
        shares = (
            (np.exp(self._highest) * leverage).sum(axis=1) * widths / (len(PLACES) * self._total)
        )
        if not (is_rough := np.minimum(errors, 1) * shares > INTERVAL_TOLERANCE).any():
            return []
        # After a steep but finite drop, the mass is near the higher end.
        near = np.where(drops < -WALL / 2, np.sqrt(DEPTH / np.maximum(drops, 4 * DEPTH)), 0.5)
        splits = nodes[:-1] + widths * np.where(self._slopes < 0, near, 1 - near)
        return list(splits[is_rough])


def _moderate(start: Array, end: Array) -> tuple[Array, Array]:
    """Replace two bends by their geometric mean, which suits exponentials and powers alike.

    Beside a wall or a step the larger one is wild, so the mean stays near the smaller.
    """
    least = np.minimum(np.abs(start), np.abs(end))
    middle = np.sign(start) * np.minimum(np.sqrt(np.maximum(start * end, 0)), 3 * least)
    tilt = (end - start) / np.maximum(np.abs(start) + np.abs(end), 1e-300) * np.abs(middle) / 3
    return middle - tilt, middle + tilt


def trace_profile(
    logp: Callable[[Array], Array], *, max_nodes: int = MAX_NODES, probes: Sequence[float] = ()
) -> Profile:
    """Evaluate a log density, roughly of unit scale around 0, wherever its variance needs it.

    `logp` maps an array of positions to their values: ``-inf`` for an impossible position and
    NaN for one where the value could not be found. It is asked from the centre outwards, and at
    the `probes` even if the tails seem closed before them.
    """
    return trace_profiles(lambda _, t: logp(t), 1, max_nodes=max_nodes, probes=probes)[0]


def trace_profiles(
    logp: Callable[[Array, Array], Array],
    count: int,
    *,
    max_nodes: int = MAX_NODES,
    probes: Sequence[float] = (),
) -> list[Profile]:
    """Trace several profiles in step, so that each call of ``logp(owners, positions)`` is large."""
    nodes, values = [np.empty(0)] * count, [np.empty(0)] * count
    wanted = dict.fromkeys(range(count), (0.0, -SPACING, SPACING, *probes))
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
            wanted[i] = tuple(new[: max_nodes + len(probes) - len(nodes[i])])
        wanted = {i: own for i, own in wanted.items() if own}
    return [profiles[i] for i in range(count)]
