"""Estimate a posterior of many rows on a weighted subsample, and let the full data vouch for it.

Rows are drawn by their leverage, and their weights are calibrated to the full data's gradients:
first at the centre, until that has settled, and then at draws around it. The whole check runs on
that surrogate. A last pass compares it with the exact density at the draws that it led to. Each
mode that the first subsample cannot rule out gets a surrogate of its own.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import Budget, BudgetExhausted
from pymc_vbdiag.core.deadline import Deadline, OutOfTime
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import USUAL_BUDGET, Problem, Progress, Settings, affordable_evals
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.engine.estimate import Estimate, Known, Passes, centre_of
from pymc_vbdiag.engine.mixture import joined
from pymc_vbdiag.engine.whole import estimate, holding_in, look_around
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.methods.affine import AffineResult
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.modes.listing import LAPLACE_ERROR, Mode, list_estimated
from pymc_vbdiag.modes.rivals import rivals
from pymc_vbdiag.modes.search import Search, Summit
from pymc_vbdiag.rows.calibration import calibrate
from pymc_vbdiag.rows.discrepancy import Discrepancy, measure, most_extreme
from pymc_vbdiag.rows.subsample import Sampling, Subsample
from pymc_vbdiag.rows.tall import MAX_CALIBRATED_DIM, Exact, TallData, max_size
from pymc_vbdiag.sample.drawn import LogIntegral

# The centre has settled once a pass moves it by less than this many sds, on average.
SETTLED_GAP = 10.0
MAX_CENTRING_PASSES = 6
# A dense Hessian shows in one point more than there are parameters, but in no fewer than this.
FEWEST_POINTS = 8
# A sparse one shows in this many.
SPARSE_POINTS = 24
# A surrogate is first held against the full data at this many draws,
FIRST_TEST_DRAWS = 24
# then at up to this many more,
MAX_TEST_DRAWS = 1000
# and always at this many of the most extreme.
EXTREME_DRAWS = 8
# In sds: the error that a surrogate should add,
AIMED_ERROR = 0.01
# the most that it may,
MAX_ADDED_ERROR = 0.02
# and the largest shift that it may be seen to cause.
MAX_SURROGATE_BIAS = 0.03
# Up to this sd of the gaps, more draws cost less than a better surrogate.
TOLERABLE_SPREAD = 0.16
# A subsample that fails is followed by one this many times as large,
GROWTH = 4
# until so many have been tried.
MAX_SUBSAMPLES = 4
# In memory, a larger share of the rows saves too little.
MAX_SHARE_IN_MEMORY = 0.25
# Of a cap on the evaluations, one step on the surrogate may take this share of what is left.
STEP_SHARE = 0.5
# Each mode costs its own passes, so a subsample must rule out all but so many.
MAX_RIVALS = 6

logger = logging.getLogger(__name__)


def estimate_tall(
    problem: Problem,
    start: Gaussian | None,
    data: TallData,
    settings: Settings,
    budget: Budget,
    deadline: Deadline | None,
    rng: np.random.Generator,
) -> Estimate | None:
    """Return an estimate, and pay for it from a budget in evaluations of the full data.

    For rows in memory there is none if no subsample could stand for them.
    """
    surrogate = _Surrogate(problem, start, data, settings, budget.remaining, deadline, rng)
    settings.observer.counts(lambda: budget.evals + surrogate.spent)
    with np.errstate(all="ignore"):
        try:
            found = surrogate.run()
            if found is None and data.stream is not None:
                found = surrogate.in_doubt(Doubt.UNCONFIRMED)
        except KeyboardInterrupt:
            found = surrogate.in_doubt(Doubt.INTERRUPTED)
        except OutOfTime:
            found = surrogate.in_doubt(Doubt.FEW_DRAWS)
            found = replace(found, effort=found.effort._replace(is_short_of_time=True))
        except BudgetExhausted:
            found = surrogate.in_doubt(Doubt.FEW_DRAWS)
    budget.spend(math.ceil(round(surrogate.spent, 6)))
    passes = Passes(data.stream.passes, data.rows) if data.stream else None
    if found is None:
        return None
    effort = found.effort._replace(evals=budget.evals, passes=passes, share_of_rows=surrogate.share)
    return replace(found, effort=effort)


class _Surrogate:
    """A surrogate that improves with each pass."""

    def __init__(
        self,
        problem: Problem,
        start: Gaussian | None,
        data: TallData,
        settings: Settings,
        budget: float,
        deadline: Deadline | None,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._start = problem, start
        self._data, self._settings, self._rng = data, settings, rng
        self._budget, self._deadline, self._pass_seconds = budget, deadline, 0.0
        self._affine: AffineResult | None = None
        self._known: Known | None = None
        self._latest: Estimate | None = None
        self._subsample, self._drawn = data.first, data.first.weights
        self._target, self._paid = data.surrogate(data.first), 0.0

    @property
    def spent(self) -> float:
        """The evaluations so far; one of a subsample counts by its share of the rows."""
        return self._paid + self._target.evals * self.share

    @property
    def share(self) -> float:
        """The subsample's share of the rows."""
        return len(self._drawn) / self._data.rows

    @property
    def _surrogate_problem(self) -> Problem:
        return replace(self._problem, target=self._target)

    def run(self) -> Estimate | None:
        """Search the first subsample, and estimate each mode that it cannot rule out."""
        if self._subsample.is_whole:
            # A second pass shows that the first was all there is.
            self._read(np.zeros((1, self._problem.dim)))
            return self._estimate(1.0)
        home, found, summits = self._look_around()
        if len(summits) > MAX_RIVALS:
            found = found._replace(elsewhere=np.array([one.gaussian.mean for one in summits]))
        if found.elsewhere is not None and self._data.stream is None:
            return None
        own, parts = Mode(home.gaussian, -np.inf), dict[Mode, Estimate]()
        for summit in summits[:MAX_RIVALS]:
            is_home = summit is found.home
            self._start, self._affine = summit.gaussian, home if is_home else None
            if parts:
                self._use(self._data.first, self._data.first.weights)
            if (part := self._settle()) is None:
                return None
            mode = _weighed(part)
            parts[mode], own = part, mode if is_home else own
        assert self._known is not None
        problem = self._surrogate_problem
        labelling = Labelling.of(self._known.symmetries or [], home.gaussian)
        listing = list_estimated(problem, list(parts), own, labelling)
        kept = [replace(parts[mode], problem=problem) for mode in listing.kept]
        return joined(problem, kept, listing, found, self._rng)

    def _look_around(self) -> tuple[AffineResult, Search, list[Summit]]:
        """Return the start's own mode on the first subsample, the search, and its rivals."""
        problem, rng, (columns, weights) = self._surrogate_problem, self._rng, self._subsample
        with self._allowed(self._target, STEP_SHARE):
            home = centre_of(problem, self._start, self._settings, rng)
            self._affine = home.affine
            self._known, found = look_around(problem, home, self._settings, rng)
            if len(summits := [*found.summits, *found.lower]) > 1:
                summits = rivals(summits, self._data.per_row(columns), weights)
                gaussians = [one.gaussian for one in summits]
                self._known = holding_in(problem, self._known, gaussians, rng)
        return home.affine, found, summits

    def _settle(self) -> Estimate | None:
        """Try ever larger subsamples around one mode until one is confirmed."""
        data, size = self._data, len(self._drawn)
        largest = max_size(data.row_size)
        if data.stream is None:
            largest = min(largest, int(MAX_SHARE_IN_MEMORY * data.rows))
        for attempt in range(MAX_SUBSAMPLES):
            self._centre(size)
            if self._subsample.is_whole:
                return self._estimate(1.0)
            is_last = attempt == MAX_SUBSAMPLES - 1 or (size == largest and attempt > 0)
            if (found := self._confirmed(is_last)) is not None or is_last:
                return found
            size = min(GROWTH * size, largest)
        return None

    def in_doubt(self, doubt: Doubt) -> Estimate:
        """Return the latest estimate, or a rough one, with nothing in it reliable."""
        found = self._latest or self._estimate(
            STEP_SHARE if doubt is not Doubt.INTERRUPTED else 0.0
        )
        return replace(found.revised([doubt], np.nan), progress=None)

    def _centre(self, size: int) -> None:
        """Draw a new subsample, and calibrate it until it has the posterior's centre and shape."""
        gaussian = self._locate()
        sampling = Sampling.by_leverage(size, gaussian, self._data.rows, self._rng)
        exact = self._read(gaussian.mean[None], sampling)
        assert exact.subsample is not None
        self._use(exact.subsample, exact.subsample.weights)
        if self._subsample.is_whole:
            return
        self._calibrate(gaussian.mean[None], exact, gaussian)
        for _ in range(MAX_CENTRING_PASSES):
            before, gaussian = gaussian, self._locate()
            if np.sqrt(np.mean(gaussian.whiten(before.mean) ** 2)) < SETTLED_GAP:
                break
            self._calibrate(gaussian.mean[None], self._read(gaussian.mean[None]), gaussian)
        count = SPARSE_POINTS
        if gaussian.dim <= MAX_CALIBRATED_DIM:
            count = max(gaussian.dim + 1, FEWEST_POINTS)
        points = gaussian.draw(count, self._rng)
        self._calibrate(points, self._read(points), gaussian)

    def _confirmed(self, is_last: bool) -> Estimate | None:
        """Estimate on the surrogate and test it; if that fails, calibrate on the test and retry."""
        for is_retry in (False, True):
            gaussian, found = self._locate(), self._estimate(STEP_SHARE)
            sample, moments = found.correction.drawn.sample, found.correction.moments
            pool = sample.points[sample.resample(MAX_TEST_DRAWS + FIRST_TEST_DRAWS, self._rng)]
            extremes, draws = most_extreme(pool, EXTREME_DRAWS), pool[:FIRST_TEST_DRAWS]
            exact = self._read(points := np.vstack([moments.mean, extremes, draws]))
            levels = np.array([exact.values, self._target(points)[0]])[:, 1:]
            gap = self._measure(levels, len(extremes), draws)
            widest = (
                MAX_ADDED_ERROR * MAX_TEST_DRAWS**0.5 if is_last and is_retry else TOLERABLE_SPREAD
            )
            if gap.noise > AIMED_ERROR and gap.spread <= widest and gap.bias <= MAX_SURROGATE_BIAS:
                count = min(math.ceil((gap.spread / AIMED_ERROR) ** 2), MAX_TEST_DRAWS)
                more = pool[FIRST_TEST_DRAWS:][:count]
                levels = np.hstack([levels, [self._read(more).values, self._target(more)[0]]])
                gap = self._measure(levels, len(extremes), np.vstack([draws, more]))
            if (
                gap.spread <= 2 * widest
                and gap.noise <= MAX_ADDED_ERROR
                and gap.bias <= MAX_SURROGATE_BIAS
            ):
                return _vouched(found, gap, exact.values[0])
            if not is_retry:
                self._calibrate(points, exact, gaussian)
        return None

    def _measure(self, levels: Array, extremes: int, draws: Array) -> Discrepancy:
        values = (self._problem.values_of(name, draws) for name in self._problem.variables)
        found = measure(levels[:, extremes:], levels[:, :extremes], [draws, *values])
        logger.debug("A surrogate of %d rows, at %d draws: %s", len(self._drawn), len(draws), found)
        return found

    def _locate(self) -> Gaussian:
        """Run the affine method on the surrogate, from where it last ended if that was anywhere."""
        problem, start = self._surrogate_problem, self._start
        if (last := self._affine) is not None and not last.diverged:
            start = last.gaussian
        with self._allowed(self._target, STEP_SHARE):
            self._affine = centre_of(problem, start, self._settings, self._rng).affine
        return self._affine.gaussian

    def _estimate(self, share: float) -> Estimate:
        problem, start = self._surrogate_problem, self._start
        if (last := self._affine) is not None and not last.diverged:
            problem = replace(problem, progress=Progress(last.gaussian, last.converged))
            start = last.gaussian
        with self._allowed(self._target, share):
            settings = replace(self._settings, usual_budget=self._target.evals + USUAL_BUDGET)
            self._latest = estimate(problem, start, settings, self._rng, self._known)
        if Doubt.INTERRUPTED in self._latest.correction.doubts:
            raise KeyboardInterrupt
        return self._latest

    @contextmanager
    def _allowed(self, target: Target, share: float) -> Iterator[None]:
        """Give work on the subsample a share of what is left, but keep the time for a last pass."""
        deadline = self._deadline and self._deadline.less(2 * self._pass_seconds)
        with target.budget.until(deadline), target.limit(self._allowance(share)):
            yield

    def _allowance(self, share: float) -> float:
        """Return the evaluations of the surrogate that a share of what is left pays for."""
        rows, left = len(self._drawn), max(self._budget - self.spent, 0)
        if self._budget < math.inf:
            return math.floor(share * left / self.share)
        return affordable_evals(rows, rows * self._data.row_size) if share else 0

    def _read(self, points: Array, sampling: Sampling | None = None) -> Exact:
        scored = () if sampling is None or sampling.points is None else sampling.points
        count = len(points) + len(scored)
        if self.spent + count * (1 + self.share) > self._budget:
            raise BudgetExhausted
        if self._deadline is not None:
            self._deadline.require(0, 0)
        self._settings.observer.begins("full data")
        self._paid, started = self._paid + count, time.monotonic()
        exact = self._data.read(points, sampling)
        self._pass_seconds = time.monotonic() - started
        return exact

    def _calibrate(self, points: Array, exact: Exact, gaussian: Gaussian) -> None:
        self._settings.observer.begins("calibrating")
        values, gradients = self._target(points)
        if not (usable := np.isfinite(exact.values + values)).any():
            return
        gaps, (columns, weights) = (exact.gradients - gradients)[usable], self._subsample
        rows = self._data.per_row(columns)
        try:
            with self._allowed(rows, 1.0):
                weights = calibrate(
                    rows, weights, self._drawn, points[usable], gaps, gaussian, self._rng
                )
        finally:
            self._paid += rows.evals * self.share
        logger.debug(
            "Calibrated %d rows at %d points, in %d evaluations, for a gap of %.3g sds.",
            *(len(weights), len(gaps), rows.evals, np.sqrt(np.mean(gaussian.pull(gaps) ** 2))),
        )
        self._use(Subsample(columns, weights), self._drawn)

    def _use(self, subsample: Subsample, drawn: Array) -> None:
        self._paid, self._target = self.spent, self._data.surrogate(subsample)
        self._subsample, self._drawn = subsample, drawn


def _weighed(part: Estimate) -> Mode:
    """Take a mode's mass from its integral or else, roughly, from its exact height."""
    moments = part.correction.moments
    gaussian = Gaussian(moments.mean, moments.sd)
    if isinstance(part.log_integral, LogIntegral):
        return Mode(gaussian, part.log_integral.value, error=part.log_integral.error)
    log_volume = part.survey.affine.gaussian.log_det + gaussian.dim * np.log(2 * np.pi) / 2
    return Mode(gaussian, part.defects.log_density + log_volume, error=LAPLACE_ERROR)


def _vouched(found: Estimate, gap: Discrepancy, log_density: float) -> Estimate:
    """Carry a surrogate's estimate over to the exact posterior; `log_density` is at the mean."""
    integral = found.log_integral
    if isinstance(integral, LogIntegral):
        integral = integral._replace(value=integral.value + gap.offset)
    defects = replace(found.defects, log_density=log_density)
    found = found.returning(log_densities=found.correction.returned.log_densities + gap.offset)
    return replace(found, defects=defects, log_integral=integral).revised(error=gap.error)
