"""Follow a fit's gaps from its optimum, and tell when more steps would not close them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array

# The last quarter of the looks is judged, so that a fit can end well before twice its needed steps.
WINDOW_SHARE = 1 / 4
# That window is cut into so many blocks. By chance, noise seldom makes all of them agree.
BLOCKS = 4
# A block needs this many looks for its average to be steadier than one look.
FEWEST_LOOKS_PER_BLOCK = 4
# Looks are pooled into stretches of this share of all so far, which bounds the memory.
STRETCH_SHARE = 0.01
# A gap that shrinks unsteadily may have this many times its gain over the blocks still to come.
TAIL = 2.0
# A ridge has at least two parameters, whose time constants add up.
RIDGE = 2.0


class _Stretch(NamedTuple):
    """Averages over some consecutive looks, which end with the `last`."""

    last: int
    middle: float
    gaps: Array
    squared_gaps: Array
    squared_steps: Array
    distance: float


class _Blocks(NamedTuple):
    """The average gaps in each block of a window, and the look in its middle."""

    gaps: Array
    middles: Array

    @property
    def speed(self) -> Array:
        """The change of each gap from one look to the next."""
        return np.abs(self.gaps[-1] - self.gaps[0]) / (self.middles[-1] - self.middles[0])


class Standstill(NamedTuple):
    """A fit's largest lasting gap, and the largest sd of its wandering."""

    bias: float
    noise: float


class Track:
    """The recent gaps of a fit that is looked at every `interval` steps."""

    def __init__(self, sluggishness: Array, interval: int) -> None:
        self._sluggishness, self._interval = sluggishness, interval
        self._window, self._earlier, self._looks = deque[_Stretch](), deque[_Stretch](), 0
        self._sums, self._pooled, self._distances = np.zeros((3, len(sluggishness))), 0, 0.0

    def standstill(self, gaps: Array, step: Array, tolerance: float) -> Standstill | None:
        """Note the gaps and their change in one step; say if none can shrink by a tolerance."""
        distance = np.abs(gaps).max()
        self._looks, self._pooled = self._looks + 1, self._pooled + 1
        self._sums += [gaps, gaps**2, step**2]
        self._distances += distance
        if self._pooled < STRETCH_SHARE * self._looks:
            return None
        self._close_stretch()
        if len(self._window) < BLOCKS * FEWEST_LOOKS_PER_BLOCK:
            return None
        # A fit that wanders is left at one of its better moments.
        if distance > np.median([one.distance for one in self._window]):
            return None
        return self._judge(tolerance)

    def _close_stretch(self) -> None:
        gaps, squared_gaps, squared_steps = self._sums / self._pooled
        distance = self._distances / self._pooled
        middle = self._looks - (self._pooled - 1) / 2
        self._window.append(
            _Stretch(self._looks, middle, gaps, squared_gaps, squared_steps, distance)
        )
        self._sums, self._pooled, self._distances = np.zeros_like(self._sums), 0, 0.0
        while self._window[0].last <= (1 - WINDOW_SHARE) * self._looks:
            self._earlier.append(self._window.popleft())
        while self._earlier and self._earlier[0].last <= (1 - 2 * WINDOW_SHARE) * self._looks:
            self._earlier.popleft()

    @np.errstate(all="ignore")
    def _judge(self, tolerance: float) -> Standstill | None:
        _, _, gaps, squared_gaps, squared_steps, _ = map(np.array, zip(*self._window, strict=True))
        lasting = gaps.mean(axis=0)
        recent, earlier = _blocks(self._window), _blocks(self._earlier)
        # A window that is shorter than the time constant shows only that share of the way.
        time_constants = RIDGE * self._sluggishness / np.sqrt(squared_steps.mean(axis=0))
        windows = time_constants / (WINDOW_SHARE * self._looks * self._interval)
        to_go = np.maximum(_gains_to_come(earlier, recent), windows * np.ptp(recent.gaps, axis=0))
        if not (np.fmin(np.abs(lasting), to_go) < tolerance).all():
            return None
        variances = squared_gaps.mean(axis=0) - lasting**2
        return Standstill(np.abs(lasting).max(), np.sqrt(np.abs(variances).max()))


def _blocks(stretches: deque[_Stretch]) -> _Blocks:
    gaps, middles = np.array([one.gaps for one in stretches]), [one.middle for one in stretches]
    return _Blocks(
        np.array([block.mean(axis=0) for block in np.array_split(gaps, BLOCKS)]),
        np.array([block.mean() for block in np.array_split(middles, BLOCKS)]),
    )


def _gains_to_come(earlier: _Blocks, recent: _Blocks) -> Array:
    """Return by how much more each gap may shrink, from its course over two windows."""
    sizes = np.abs(recent.gaps)
    gains = (np.maximum.accumulate(sizes) - sizes).max(axis=0)
    # A gap that has shrunk in every block goes on as an exponential, however slow that is.
    is_steady = (np.diff(np.r_[np.abs(earlier.gaps), sizes], axis=0) < 0).all(axis=0)
    apart = recent.middles.mean() - earlier.middles.mean()
    decay = np.log(np.maximum(earlier.speed / recent.speed, 1)) / apart
    # The window's middle is half as far back as the two are apart.
    rest = recent.speed / decay * np.exp(-decay * apart / 2)
    return np.where(is_steady, np.maximum(rest, gains), TAIL * gains)
