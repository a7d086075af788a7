"""Search for the modes of a posterior by climbing from scattered starts, and fit each.

The search goes on while new peaks keep turning up. After n starts, of which s found a peak that no
other did, the next finds a new one with a chance of about (s + 1) / n (Good, 1953).
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.modes.climbs import REMEMBERED_STEPS, Frame, climb
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.modes.peaks import MAX_CURVED_DIM, MAX_DISTANCE, Peak, Peaks
from pymc_vbdiag.modes.starts import Starts
from pymc_vbdiag.modes.symmetries import Symmetry

# The search may take this share of the budget.
SEARCH_SHARE = 0.4
# It makes at least so many starts where only the scales can make several modes,
FEWEST_STARTS = 8
# so many where other parameters can,
USUAL_STARTS = 48
# or so many if the model is large.
LARGE_STARTS = 24
# It never makes more than this.
MAX_STARTS = 4096
# Among many peaks each has a small basin, whatever its mass. So it makes this many for each one,
STARTS_PER_PEAK = 12
# until it has made so many.
RUGGED_STARTS = 512
# It then ends once the chance of a new peak is below this,
NEW_PEAK_CHANCE = 1 / 24
# and each peak that matters has been reached this often.
FEWEST_HITS = 5
# However many low peaks still turn up, it ends once each that matters has been reached this often.
AMPLE_HITS = 24
# If the budget ends it first, peaks may be missing unless the chance of a new one is below this.
TOLERATED_CHANCE = 1 / 8
# A larger variable is scattered only if no smaller one can make several modes.
MAX_SCATTERED_SIZE = 128
# A climb takes at most this many evaluations,
MAX_CLIMB_STEPS = 100
# after this many for the other parameters, with those that were scattered held.
SOLVING_STEPS = 8
# So many of the peaks that do not matter are returned too, since a subsample may misjudge them.
LOWER_PEAKS = 16
# Fewer effects than this make no deep funnel.
FEWEST_EFFECTS = 8

logger = logging.getLogger(__name__)


class Summit(NamedTuple):
    """A Gaussian at a peak, with the logarithm of its mass up to a constant."""

    gaussian: Gaussian
    log_mass: float


class Search(NamedTuple):
    """What a search found.

    Attributes
    ----------
    summits : list
        The peaks that may matter, the heaviest first.
    home : Summit, optional
        The known mode's own, if it is among those or the lower ones.
    elsewhere : array, optional
        If the search could not end by its rule, points that show where else mass could be.
    lower : sequence
        The heaviest of the other peaks.
    """

    summits: list[Summit]
    home: Summit | None
    starts: int
    elsewhere: Array | None = None
    lower: Sequence[Summit] = ()

    @classmethod
    def local(cls, home: Gaussian, elsewhere: Array | None = None) -> "Search":
        """Return the known mode alone."""
        own = Summit(home, 0.0)
        return cls([own], own, 0, elsewhere)


def scattered_params(problem: Problem) -> Array:
    """Return the parameters to scatter; none if the density is known to have one mode.

    Given its scales a generalised linear model is log-concave. A large model's scales have their
    marginals traced later, so only a small one's need a search.
    """
    hints, every = problem.hints, np.arange(problem.dim)
    nonlinear = np.setdiff1d(every, hints.scales) if hints.nonlinear is None else hints.nonlinear
    nonlinear = np.setdiff1d(nonlinear, hints.governing)
    large = [own for own in hints.variables if len(own) > MAX_SCATTERED_SIZE]
    if len(small := np.setdiff1d(nonlinear, np.concatenate([every[:0], *large]))):
        return small
    if len(nonlinear) or problem.dim > MAX_CURVED_DIM or not len(hints.bounded):
        return nonlinear
    return np.setdiff1d(every, hints.governing)


def search(
    problem: Problem,
    home: Gaussian,
    symmetries: list[Symmetry],
    least: int | None,
    rng: np.random.Generator,
) -> Search:
    """Look for other modes than that at `home`, from at `least` so many starts."""
    target, params = problem.target, scattered_params(problem)
    if least and not len(params):
        params = np.setdiff1d(np.arange(problem.dim), problem.hints.governing)
    held = _held(problem, home, params) if len(params) else params
    if not len(params := np.setdiff1d(params, held)):
        return Search.local(home)
    searcher = _Searcher(problem, home, params, held, Labelling.of(symmetries, home), rng)
    with suppress(BudgetExhausted), target.limit(SEARCH_SHARE * target.remaining):
        searcher.run(min(max(least or 0, searcher.usual_starts), MAX_STARTS))
    return searcher.conclude()


def _held(problem: Problem, home: Gaussian, params: Array) -> Array:
    """Return the scales that climbs must hold, if some `params` are scattered.

    A climb would fall down a centred hierarchy's funnel. Other scales can have a peak far from
    their bulk, on a ridge without any mass: one grows as its non-centred effects shrink, and a
    noise vanishes if there are enough effects to fit the data exactly.
    """
    hints, is_large = problem.hints, problem.dim > MAX_CURVED_DIM
    held = np.setdiff1d(hints.scales, params) if is_large else hints.governing
    others = np.setdiff1d(hints.constrained, np.r_[held, params]) if is_large else hints.bounded
    if max(map(len, hints.variables), default=0) < FEWEST_EFFECTS or not len(others):
        return held
    frame = Frame.of(home, np.setdiff1d(np.arange(problem.dim), held), MAX_DISTANCE * home.sd)
    with suppress(BudgetExhausted):
        (point,) = climb(problem.target, frame, home.mean[None], MAX_CLIMB_STEPS).points
        moves = ((point - home.mean) / home.sd)[others]
        if not is_large:
            return np.r_[held, others[moves > MAX_DISTANCE]]
        # A variable's other elements take the same way once the first is held.
        far = others[np.abs(moves) > MAX_DISTANCE]
        sliding = [
            np.intersect1d(own, others) for own in hints.variables if np.isin(own, far).any()
        ]
        return np.concatenate([held, *sliding])
    return held


def unsearched(problem: Problem, home: Gaussian, params: Array, rng: np.random.Generator) -> Search:
    """Return the known mode, and starts from which some parameters could have led to others."""
    with problem.target.limit(0):
        return Search.local(home, Starts(problem, home, params, rng).draw(FEWEST_STARTS))


class _Searcher:
    """Climbs from starts with some `params` scattered, while others are `held`."""

    def __init__(
        self,
        problem: Problem,
        home: Gaussian,
        params: Array,
        held: Array,
        labelling: Labelling,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._home, self._params, self._labelling = problem, home, params, labelling
        self._starts, self._rng = Starts(problem, home, params, rng), rng
        reach = self._starts.reach
        self._is_large = problem.dim > MAX_CURVED_DIM
        free = np.setdiff1d(np.arange(problem.dim), held)
        # On a plateau the affine method's Gaussian can be wider than any prior.
        metric = (
            home if (home.sd < 2 * reach).all() else Gaussian(home.mean, np.minimum(home.sd, reach))
        )
        self._frame = Frame.of(metric, free, reach)
        self._rest = Frame.of(metric, np.setdiff1d(free, params), reach)
        self._peaks: Peaks | None = None
        self._count = 0

    @property
    def usual_starts(self) -> int:
        """The fewest starts that the model's form calls for."""
        nonlinear = self._problem.hints.nonlinear
        if (nonlinear is not None and not len(nonlinear)) or len(
            self._params
        ) > 2 * MAX_SCATTERED_SIZE:
            return FEWEST_STARTS
        return LARGE_STARTS if self._is_large else USUAL_STARTS

    def run(self, least: int) -> None:
        """Climb from the known mode, and then from batches of starts until the rule is met."""
        if self._frame.gaussian.is_diagonal:
            self._widen_frames()
        target, frame = self._problem.target, self._frame
        (point,), (height,), _ = climb(target, frame, self._home.mean[None], MAX_CLIMB_STEPS)
        self._peaks = peaks = Peaks(target, frame, self._params, point, height)
        room = max(VALUES_AT_ONCE // (REMEMBERED_STEPS * self._problem.dim), 4)
        while self._count < least or not (self._count >= MAX_STARTS or self._may_end(peaks)):
            count = max(least - self._count, self._count // 2)
            # A batch that the budget cuts short would be lost.
            if (count := int(min(count, room, target.remaining / (MAX_CLIMB_STEPS / 3)))) < 1:
                return
            self._climb(peaks, self._starts.draw(count))

    def _widen_frames(self) -> None:
        """Give the small variables at least the widths that their curvatures show.

        A rough Gaussian can be far too narrow in them, so that a climb takes a slope for level.
        """
        frame, mean, sd = self._frame, self._home.mean, self._home.sd.copy()
        by_size = np.concatenate([self._params, *sorted(self._problem.hints.variables, key=len)])
        small = np.flatnonzero(np.isin(frame.free, by_size[:MAX_CURVED_DIM]))
        widest = replace(frame, gaussian=Gaussian(frame.gaussian.mean, frame.reach))
        measured = widest.conditional_sds(self._problem.target, mean, small)[small]
        # Where the density does not curve, the reach says nothing of a width.
        own = frame.free[small]
        sd[frame.free] = frame.gaussian.sd
        sd[own] = np.where(measured < frame.reach[small] / 2, np.fmax(sd[own], measured), sd[own])
        self._frame, self._rest = (
            Frame.of(Gaussian(mean, sd), one.free, self._starts.reach)
            for one in (frame, self._rest)
        )

    def _climb(self, peaks: Peaks, points: Array) -> None:
        target, known = self._problem.target, peaks.contenders()[:2]

        def has_arrived(points: Array, values: Array) -> Array:
            return np.any([peaks.is_within(peak, points, values) for peak in known], axis=0)

        if len(self._rest.free):
            points = climb(target, self._rest, points, SOLVING_STEPS).points
        points, values, converged = climb(target, self._frame, points, MAX_CLIMB_STEPS, has_arrived)
        peaks.add(self._labelling(points), values, converged)
        self._count += len(points)

    def _may_end(self, peaks: Peaks) -> bool:
        if len(peaks.found) == 1:
            return True
        if self._count < min(STARTS_PER_PEAK * len(peaks.found), RUGGED_STARTS):
            return False
        hits = min(peak.hits for peak in peaks.contenders())
        is_exhausted = peaks.singletons + 1 <= NEW_PEAK_CHANCE * self._count
        # A peak with a small basin is not waited for once hardly any new ones turn up.
        is_certain = 4 * (peaks.singletons + 1) <= NEW_PEAK_CHANCE * self._count
        return hits >= AMPLE_HITS or (is_exhausted and hits >= FEWEST_HITS) or is_certain

    def conclude(self) -> Search:
        """Return the peaks that may matter and, if the search fell short, all the others."""
        peaks, nonlinear = self._peaks, self._problem.hints.nonlinear
        if peaks is None or (len(peaks.found) == 1 and self._count < self.usual_starts / 3):
            # Nothing has been seen, so only a model that is known to bend is in doubt.
            if nonlinear is None or not len(nonlinear):
                return Search.local(self._home)
            return unsearched(self._problem, self._home, self._params, self._rng)
        if not (contenders := peaks.contenders()):
            # No climb has left an impossible region.
            return Search.local(self._home)
        is_thorough = peaks.singletons + 1 <= TOLERATED_CHANCE * self._count
        is_complete = is_thorough or min(peak.hits for peak in contenders) >= 2 * FEWEST_HITS
        logger.debug(
            "%d starts found %d peaks, %d of them once; those that may matter have the hits %s.",
            *(self._count, len(peaks.found), peaks.singletons, [int(p.hits) for p in contenders]),
        )
        elsewhere = None
        if not (is_complete or len(peaks.found) == 1):
            elsewhere = np.array([peak.point for peak in peaks.found])
        return self._listed(peaks, contenders)._replace(elsewhere=elsewhere)

    def _listed(self, peaks: Peaks, contenders: list[Peak]) -> Search:
        lower = [peak for peak in peaks.found if all(peak is not one for one in contenders)]
        lower = sorted(lower, key=lambda peak: -peak.log_mass)[:LOWER_PEAKS]
        summits, others = (list(map(self._summit, own)) for own in (contenders, lower))
        pairs = zip([*contenders, *lower], [*summits, *others], strict=True)
        home = next((summit for peak, summit in pairs if peak is peaks.found[0]), None)
        return Search(summits, home, self._count, lower=others)

    def _summit(self, peak: Peak) -> Summit:
        """Give the parameters that were held the spread that they have at home."""
        free, own, mean = self._frame.free, peak.gaussian, peak.point.copy()
        mean[free] = own.mean
        if own.is_diagonal or self._is_large:
            sd = self._home.sd.copy()
            sd[free] = own.sd
            return Summit(Gaussian(mean, sd), peak.log_mass)
        root = np.diag(self._home.sd)
        root[np.ix_(free, free)] = own.factor
        return Summit(Gaussian(mean, lower_factor(root)), peak.log_mass)
