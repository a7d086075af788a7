"""Keep count of the distinct peaks that climbs have reached, and of how much each may matter."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.modes.climbs import Frame

# Beyond this many free parameters a peak's curvature costs more than its climb, and is not taken.
MAX_CURVED_DIM = 48
# Without a curvature, a peak may hold mass if it is within this much of the highest,
HEIGHT_MARGIN = 25.0
# and this much more for each parameter.
MARGIN_PER_PARAMETER = 0.05
# A point belongs to a peak within this many of its sds, if the density there is as it predicts
MAX_DISTANCE = 5.0
# to within this much.
MAX_SURPRISE = 0.7
# Two peaks are apart if the density between them falls by this much,
MIN_VALLEY = 0.5
# at one of this many points.
VALLEY_POINTS = 7
# Without a valley, one is apart if it is this many times as wide, as a slab is under a spike.
MIN_WIDTH_RATIO = 6.0
# A mode matters if it holds this share of the mass, or moves a mean or a log sd by twice as much.
MIN_INFLUENCE = 0.004
# No mode matters that holds less than this share, which no sample of a usual size could show.
MIN_SHARE = 1e-6


@dataclass
class Peak:
    """A whole `point`, a Gaussian of the free parameters there, and how many climbs ended in it."""

    point: Array
    height: float
    gaussian: Gaussian
    hits: int = 0

    @property
    def log_mass(self) -> float:
        """Laplace's, up to a constant."""
        return self.height + self.gaussian.log_det


def influences(log_masses: Array, means: Array, sds: Array) -> Array:
    """Return how much each mode matters: its share, or what it adds to any mean or log sd."""
    shares = special.softmax(log_masses)
    squares = (means - shares @ means) ** 2 + sds**2
    added = shares * (squares / (shares @ squares)).max(axis=1)
    return np.where(shares < MIN_SHARE, 0.0, np.maximum(shares, added / 4))


class Peaks:
    """The peaks in a frame's parameters; the first is where the known mode's climb ended.

    Without curvatures they are told apart by the `telling` parameters alone.
    """

    def __init__(
        self, target: Target, frame: Frame, telling: Array, point: Array, height: float
    ) -> None:
        self._target, self._frame = target, frame
        self._has_curvatures = len(frame.free) <= MAX_CURVED_DIM
        self._telling = np.flatnonzero(np.isin(frame.free, telling) | self._has_curvatures)
        self.found = [self._measured(point, height)[0]]

    @property
    def singletons(self) -> int:
        """How many were reached exactly once."""
        return sum(peak.hits == 1 for peak in self.found)

    def contenders(self) -> list[Peak]:
        """Return those that may matter, the heaviest first."""
        masses = np.array([peak.log_mass for peak in self.found])
        if self._has_curvatures:
            means, sds = np.array([[p.gaussian.mean, p.gaussian.sd] for p in self.found]).swapaxes(
                0, 1
            )
            # Laplace's mass can be several times too small.
            matters = influences(masses, means, sds) > MIN_INFLUENCE / 10
        else:
            matters = masses > masses.max() - self._margin
        return [self.found[i] for i in np.argsort(-masses) if matters[i]]

    def is_within(self, peak: Peak, points: Array, values: Array) -> Array:
        """Return which of some points, with these log densities, belong to a peak."""
        own, gaussian = points[:, self._frame.free], peak.gaussian
        if not self._has_curvatures:
            is_near = (np.abs(own - gaussian.mean) < gaussian.sd)[:, self._telling].all(axis=1)
            return is_near & (np.abs(peak.height - values) < MAX_SURPRISE)
        squares = (gaussian.whiten(own) ** 2).sum(axis=1)
        is_expected = np.abs(peak.height - squares / 2 - values) < MAX_SURPRISE
        return (squares < MAX_DISTANCE**2) & is_expected

    def add(self, points: Array, values: Array, converged: Array) -> None:
        """Count the ends of some climbs."""
        is_open = values > -np.inf
        for peak in self.found:
            is_own = is_open & self.is_within(peak, points, values)
            peak.hits, is_open = peak.hits + is_own.sum(), is_open & ~is_own
        while is_open.any():
            row = np.argmax(np.where(is_open, values, -np.inf))
            is_open[row] = False
            if reached := self._peak_of(points[row], values[row], converged[row]):
                is_own = is_open & self.is_within(reached, points, values)
                reached.hits, is_open = reached.hits + 1 + is_own.sum(), is_open & ~is_own

    @property
    def _margin(self) -> float:
        return HEIGHT_MARGIN + MARGIN_PER_PARAMETER * len(self._frame.free)

    def _peak_of(self, point: Array, height: float, has_converged: bool) -> Peak | None:
        """Return the peak that a climb has led to, which may be a new one; None if unclear."""
        is_high = height > max(peak.height for peak in self.found) - self._margin
        if not (is_high or has_converged):
            return None
        peak, is_curved = self._measured(point, height)
        for known in self.contenders()[:2] if is_high else ():
            is_slab = has_converged and is_curved and _is_wider(peak.gaussian, known.gaussian)
            if not (is_slab or has_valley(self._target, point, known.point)):
                return known
        if not (is_high or is_curved):
            return None
        self.found.append(peak)
        return peak

    def _measured(self, point: Array, height: float) -> tuple[Peak, bool]:
        """Return a peak at a point, and whether the density curves as one does there."""
        frame = self._frame
        if not self._has_curvatures:
            sd = frame.conditional_sds(self._target, point, self._telling[:MAX_CURVED_DIM])
            return Peak(point, height, Gaussian(point[frame.free], sd)), True
        gaussian, is_curved = frame.laplace(self._target, point)
        rise = (gaussian.whiten(point[frame.free]) ** 2).sum() / 2
        if rise > MAX_SURPRISE:
            # The climb stopped short, and so far a step cannot be trusted.
            return Peak(point, height, Gaussian(point[frame.free], gaussian.factor)), False
        return Peak(point, height + rise, gaussian), is_curved


def has_valley(target: Target, one: Array, other: Array) -> bool:
    """Return whether the density dips on the straight line between two points."""
    values, _ = target(np.linspace(one, other, VALLEY_POINTS))
    rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return bool((values < rims - MIN_VALLEY).any())


def _is_wider(wide: Gaussian, narrow: Gaussian) -> bool:
    return width_ratio(wide, narrow) > MIN_WIDTH_RATIO


def width_ratio(wide: Gaussian, narrow: Gaussian) -> float:
    """Return the largest ratio of two Gaussians' sds in any direction."""
    if wide.is_diagonal or narrow.is_diagonal:
        return float((wide.sd / narrow.sd).max())
    return float(linalg.svdvals(narrow.whiten(narrow.mean + wide.factor.T))[0])
