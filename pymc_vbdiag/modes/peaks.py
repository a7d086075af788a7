"""Keep count of the distinct peaks that climbs have reached, and of how much each may matter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.modes.climbs import Frame, climb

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
# A high point is a peak if less than this is left to gain there,
MAX_LEFT_RISE = 0.02
# at the latest after so many more climbs,
MAX_CONFIRMATIONS = 3
# of so many steps.
CONFIRMING_STEPS = 60
# Two peaks are apart if the density between them falls by this much,
MIN_VALLEY = 0.5
# at one of this many points.
VALLEY_POINTS = 7
# So that a curved ridge is no valley, each low point first climbs across for this many steps.
CROSSING_STEPS = 25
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
        self.found = [self._confirmed(point, height)[0]]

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
        highest = max(peak.height for peak in self.found)
        if height < highest - self._margin:
            # It cannot matter, and only shows whether new peaks still turn up.
            peak, is_curved = self._measured(point, height) if has_converged else (None, False)
            return self._new(peak) if peak and is_curved else None
        if has_converged and (slab := self._slab(point, height)):
            return self._new(slab)
        peak, is_sure = self._confirmed(point, height)
        for known in self.found:
            if self.is_within(known, peak.point[None], np.array([peak.height]))[0]:
                return known
        for known in self.contenders()[:2]:
            frame = replace(self._frame, gaussian=known.gaussian)
            if not _has_valley(self._target, frame, peak.point, known.point):
                if min(peak.height - known.height, peak.log_mass - known.log_mass) > MAX_SURPRISE:
                    # The earlier climb had stopped on a ridge that leads up to here.
                    known.point, known.height, known.gaussian = (
                        peak.point,
                        peak.height,
                        peak.gaussian,
                    )
                return known
        # A climb that stops on a curved ridge has a valley to every peak, but is no higher.
        return self._new(peak) if is_sure or peak.height > highest + MAX_SURPRISE else None

    def _slab(self, point: Array, height: float) -> Peak | None:
        """Return a wide normal component around a point, if one lies under the heaviest peak."""
        spike, free = self.contenders()[0].gaussian, self._frame.free
        if not self._has_curvatures or np.linalg.norm(spike.whiten(point[free])) < MAX_DISTANCE:
            return None
        peak, is_curved = self._measured(point, height)
        wide = peak.gaussian
        _, ratios, axes = linalg.svd(spike.whiten(spike.mean + wide.factor.T).T)
        if not is_curved or ratios[0] < MIN_WIDTH_RATIO:
            return None
        # A curved ridge is as wide at one point, but does not go on in a straight line.
        tests = np.tile(point, (2, 1))
        tests[:, free] = wide.colour(np.outer([-2, 2], axes[0]))
        return peak if self.is_within(peak, tests, self._target(tests)[0]).all() else None

    def _new(self, peak: Peak) -> Peak:
        self.found.append(peak)
        return peak

    def _confirmed(self, point: Array, height: float) -> tuple[Peak, bool]:
        """Climb on in a point's own coordinates; also return whether that ended at a true peak."""
        for _ in range(MAX_CONFIRMATIONS):
            peak, is_curved = self._measured(point, height)
            is_still = peak.height - height < MAX_LEFT_RISE
            if is_curved and is_still and self._has_curvatures:
                return peak, True
            frame = replace(self._frame, gaussian=peak.gaussian)
            (point,), (higher,), (has_converged,) = climb(
                self._target, frame, point[None], CONFIRMING_STEPS
            )
            rise, height = higher - height, higher
            if rise < MAX_LEFT_RISE:
                return peak, has_converged and not self._has_curvatures
        return self._measured(point, height)[0], False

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


def _has_valley(target: Target, frame: Frame, one: Array, other: Array) -> bool:
    """Return whether the density dips between two points, and no bend of the path avoids that."""
    values, _ = target(points := np.linspace(one, other, VALLEY_POINTS))
    rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    if (depths := np.nan_to_num(rims - values)).max() < MIN_VALLEY:
        return False
    chord = np.diff(frame.gaussian.whiten(points[[0, -1]][:, frame.free]), axis=0)[0]
    across, rows = replace(frame, barred=chord / np.linalg.norm(chord)), depths >= MIN_VALLEY

    def is_level(_: Array, heights: Array) -> Array:
        return heights > rims[rows].max() - MIN_VALLEY

    heights = climb(target, across, points[rows], CROSSING_STEPS, is_level).values
    return bool((heights < rims[rows] - MIN_VALLEY).any())


def width_ratio(wide: Gaussian, narrow: Gaussian) -> float:
    """Return the largest ratio of two Gaussians' sds in any direction."""
    if wide.is_diagonal or narrow.is_diagonal:
        return float((wide.sd / narrow.sd).max())
    return float(linalg.svdvals(narrow.whiten(narrow.mean + wide.factor.T))[0])
