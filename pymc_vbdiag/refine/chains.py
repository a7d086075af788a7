"""nutpie's chains through a map, which their warm-up refits."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_KEPT_VALUES, MAX_SAMPLE_VALUES, max_draws
from pymc_vbdiag.core.problem import Problem, Progress
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.numerics.nuts import MAX_DRAWS, Chain, Evaluation, SamplerFailed, Tuning
from pymc_vbdiag.refine.covariance import chain_covariance
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.maps.interface import Map, Pullback
from pymc_vbdiag.refine.maps.linear import Refit
from pymc_vbdiag.refine.sample import Sample

CHAINS = 4
# With fewer evaluations than this, chains would not even finish their warm-up.
MIN_EVALS = 1500
# The starts are this many times as dispersed as the map expects the posterior to be.
START_SCALE = 2.0
START_TRIALS = 20
# Each stage of warm-up: the draws that tune, those that then refit the map, and the most doublings.
STAGES = ((60, 60, 7), (80, 100, 9), (100, 150, 10), (150, 0, 10))
# Trajectories are cut so that the budget buys at least this many draws.
MIN_AFFORDED_DRAWS = 1500
# Warm-up ends once trajectories are this short, or a refit would not shorten them by this factor.
SHORT_TRAJECTORY = 12
MIN_GAIN = 1.6
# Each divergence beyond this share of the draws leads to the next of these acceptance rates.
TOLERATED_DIVERGENCES = 0.003
TARGET_ACCEPTS = (0.8, 0.9, 0.96, 0.99)
# With the smallest steps, so many divergences are not worth more draws.
HOPELESS_DIVERGENCES = 0.01
FIRST_DRAWS = 250
FEWEST_DRAWS = 24
# The chains take turns in steps of this share, so that the budget's end finds them equally long.
TURNS = 16
# In a funnel, another parameter's log gradient changes by this much with one sd of its scale.
FUNNEL_SLOPE = 0.35


class Trace:
    """The retained draws of all chains. Where memory is short, only every so many are stored."""

    def __init__(self, dim: int, earlier: Progress) -> None:
        self._points = np.empty((CHAINS, max(max_draws(dim) // (2 * CHAINS), 1) * 2, dim))
        self._gradients = np.empty((CHAINS, MAX_KEPT_VALUES // (2 * CHAINS * dim), dim))
        self.counts, self._stride = np.zeros(CHAINS, dtype=int), 1
        self.divergences, self.divergent_at = earlier.divergences, np.empty((0, dim))
        if earlier.chains is not None:
            for chain, (points, gradients) in enumerate(earlier.chains.swapaxes(0, 1)):
                for point, gradient in zip(points, gradients, strict=True):
                    self.add(chain, point, gradient)

    @property
    def length(self) -> int:
        """The number of draws that every chain has made."""
        return int(self.counts.min())

    def add(self, chain: int, point: Array, gradient: Array) -> None:
        """Append a draw."""
        count = self.counts[chain]
        if count == self._stride * self._points.shape[1]:
            for own in self._points:
                own[: len(own) // 2] = own[::2]
            self._stride *= 2
        if count % self._stride == 0:
            self._points[chain, count // self._stride] = point
        if count < self._gradients.shape[1]:
            self._gradients[chain, count] = gradient
        self.counts[chain] += 1

    def note_divergences(self, chain: int, draws: Array) -> None:
        """Count the divergences at these draws of a chain."""
        self.divergences += len(draws)
        self.divergent_at = np.vstack(
            [self.divergent_at, self._points[chain, draws // self._stride]]
        )

    def points(self) -> Array:
        """Return the stored draws, of shape (chain, draw, d)."""
        return self._points[:, : -(-self.length // self._stride)].copy()

    def progress(self) -> Progress | None:
        """Return the draws with their gradients, if they are few enough to save."""
        if self.length > self._gradients.shape[1] or self._stride > 1:
            return None
        both = np.array([self._points[:, : self.length], self._gradients[:, : self.length]])
        return Progress(chains=both, divergences=self.divergences)


class Run:
    """Chains with one map and one tuning, and the draws that they have not yet handed on."""

    def __init__(
        self,
        pullback: Pullback,
        refit: Refit,
        starts: Array,
        tuning: Tuning,
        rng: np.random.Generator,
    ) -> None:
        def density(z: Array) -> Evaluation:
            found = pullback(refit.push(z))
            return found._replace(position=z, slope=refit.pull(found.slope))

        self.refit, self.tuning = refit, tuning
        self.pending: list[list[Evaluation]] = [[] for _ in starts]
        self.ends, self._chains = starts.copy(), list[Chain]()
        try:
            for start, kept in zip(refit.invert(starts), self.pending, strict=True):
                self._chains.append(
                    Chain(density, start, tuning, int(rng.integers(2**62)), kept.append)
                )
        except BaseException:
            self.close()
            raise

    @property
    def length(self) -> int:
        """The number of draws that every chain has made since its warm-up."""
        return min(chain.draws for chain in self._chains)

    def advance(self, length: int, problem: Problem) -> None:
        """Run each chain up to this length, or until the budget ends."""
        for i, chain in enumerate(self._chains):
            chain.run(length, problem.target.remaining)
            if self.pending[i]:
                self.ends[i] = self.refit.push(self.pending[i][-1].position)

    def statistics(self) -> Array:
        """Return which draws diverged and which were cut short, of shape (2, chain, draw)."""
        found = [np.array(chain.statistics())[:, : self.length] for chain in self._chains]
        return np.stack(found, axis=1)

    def close(self) -> None:
        """End the chains."""
        for chain in self._chains:
            chain.close()


class ChainSampler:
    """Warms chains up in stages, and then extends them. It must be closed.

    Retained draws are never dropped. If they diverge, new ones with smaller steps are appended.
    """

    def __init__(
        self, problem: Problem, map_: Map, pullback: Pullback, rng: np.random.Generator
    ) -> None:
        self._problem, self._map, self._pullback, self._rng = problem, map_, pullback, rng
        self._trace = Trace(problem.fit.dim, problem.progress)
        self._run: Run | None = None
        self._has_begun, self._funnels = False, problem.hints.governing
        # Of the current run: the draws handed on, those that diverged, and the evaluations of each.
        self._handed, self._diverged, self._draw_cost = 0, 0, np.inf

    @property
    def capacity(self) -> float:
        """The factor by which the budget lets the chains grow, unless they keep diverging."""
        run, retained = self._run, CHAINS * self._handed
        if (
            run
            and run.tuning.target_accept == TARGET_ACCEPTS[-1]
            and self._diverged > HOPELESS_DIVERGENCES * retained
        ):
            return 1.0
        more = min(self._problem.target.remaining / self._draw_cost, MAX_DRAWS - self._trace.length)
        return 1 + max(more, 0) / self._trace.length

    def extend(self, growth: float) -> Estimate | None:
        """Make a first sample, or one `growth` times as large; None if nothing could be added."""
        before, is_first = self._trace.length, not self._has_begun
        self._has_begun = True
        with suppress(SamplerFailed, BudgetExhausted):
            if is_first:
                self._warm_up()
                self._sample(FIRST_DRAWS)
            else:
                self._shorten_steps()
                self._sample(int((min(growth, self.capacity) - 1) * before))
        if (self._trace.length == before and not is_first) or self._trace.length < FEWEST_DRAWS:
            return None
        trace, sample = self._trace, self._trace.points()
        pooled = Sample.unweighted(sample.reshape(-1, sample.shape[2]), CHAINS)
        return Estimate(
            "chains",
            pooled,
            partial(chain_covariance, pooled, self._map),
            hyper=self._map.params,
            blind=self._funnels,
            divergent=trace.divergences / (CHAINS * trace.length),
            divergent_at=trace.divergent_at,
            progress=trace.progress(),
        )

    def close(self) -> None:
        """End the chains' threads."""
        if self._run is not None:
            self._run.close()

    def _restart(self, refit: Refit, starts: Array, tuning: Tuning) -> Run:
        self.close()
        self._run, self._handed, self._diverged = None, 0, 0
        self._run = Run(self._pullback, refit, starts, tuning, self._rng)
        return self._run

    def _warm_up(self) -> None:
        """Refit the map until that no longer pays. The last stage's draws are the first retained."""
        target, dim = self._problem.target, self._problem.fit.dim
        refit, starts, accept = Refit.identity(dim), self._starts(), TARGET_ACCEPTS[0]
        # A trajectory's points are all stored until its draw is known.
        longest = min(target.remaining / MIN_AFFORDED_DRAWS, MAX_SAMPLE_VALUES / (8 * dim))
        budget, seen = target.remaining, np.empty((2, CHAINS, 0, dim))
        for tune, draws, depth in STAGES:
            tuning = Tuning(tune, int(np.clip(np.log2(longest) + 1, 4, depth)), accept)
            run = self._restart(refit, starts, tuning)
            run.advance(0, self._problem)
            before = target.evals
            run.advance(draws := min(draws, max_draws(dim) // (4 * CHAINS)), self._problem)
            if not 0 < draws <= run.length:
                return
            self._draw_cost = (target.evals - before) / draws
            positions, slopes, points, gradients = _columns(run.pending)
            self._funnels = _funnels(points, gradients, self._problem.hints.governing)
            # The next stage would take more than is left for it.
            if target.remaining < budget / 2 + 3 * draws * self._draw_cost:
                return
            old = refit.push(positions), refit.unpull(slopes)
            seen = np.concatenate([seen, old], axis=2)[:, :, -max_draws(dim) // (4 * CHAINS) :]
            better, (diverged, is_cut) = Refit.of_chains(*seen), run.statistics()
            gain = _path_length(positions, slopes) / _path_length(
                better.invert(old[0]), better.pull(old[1])
            )
            is_slow = self._draw_cost > CHAINS * SHORT_TRAJECTORY and gain > MIN_GAIN
            can_lengthen = is_cut.mean() > 0.1 and tuning.max_depth == depth
            is_diverging = diverged.mean() > TOLERATED_DIVERGENCES and accept < TARGET_ACCEPTS[-1]
            if not (is_slow or can_lengthen or is_diverging):
                return
            if is_diverging and not is_slow:
                accept = TARGET_ACCEPTS[TARGET_ACCEPTS.index(accept) + 1]
            refit, starts = better, run.ends

    def _starts(self) -> Array:
        starts = START_SCALE * self._rng.standard_normal((CHAINS, self._problem.fit.dim))
        for start in starts:
            for _ in range(START_TRIALS):
                if np.isfinite(self._pullback(start).value):
                    break
                start /= 1.5
            else:
                raise SamplerFailed("No possible start was found.")
        return starts

    def _shorten_steps(self) -> None:
        """Go on with a higher acceptance rate, if the current run has diverged too often."""
        run = self._run
        if run is None or self._diverged <= TOLERATED_DIVERGENCES * CHAINS * self._handed:
            return
        higher = [rate for rate in TARGET_ACCEPTS if rate > run.tuning.target_accept]
        if higher and self._problem.target.remaining > 8 * run.tuning.tune * self._draw_cost:
            tuning = run.tuning._replace(
                target_accept=higher[0], max_depth=run.tuning.max_depth + 1
            )
            self._restart(run.refit, run.ends, tuning).advance(0, self._problem)

    def _sample(self, count: int) -> None:
        """Retain up to `count` more draws of each chain."""
        run, trace, target = self._run, self._trace, self._problem.target
        if run is None:
            return
        first, start, before = self._handed, max(run.length, 0), target.evals
        for length in np.linspace(first, first + count, TURNS + 1).astype(int)[1:].tolist():
            run.advance(length, self._problem)
            ready = max(run.length, 0) - self._handed
            for chain, pending in enumerate(run.pending):
                for found in pending[:ready]:
                    trace.add(chain, found.point, found.gradient)
                del pending[:ready]
            self._handed += ready
        if self._handed > start:
            self._draw_cost = (target.evals - before) / (self._handed - start)
        if self._handed > first:
            for chain, diverged in enumerate(run.statistics()[0, :, first:]):
                trace.note_divergences(
                    chain, np.flatnonzero(diverged) + trace.length - len(diverged)
                )
                self._diverged += diverged.sum()


def _columns(draws: Sequence[Sequence[Evaluation]]) -> Array:
    """Return the positions, slopes, points and gradients, each of shape (chain, draw, d)."""
    rows = [[(one.position, one.slope, one.point, one.gradient) for one in own] for own in draws]
    return np.moveaxis(np.array(rows), 2, 0)


def _path_length(positions: Array, slopes: Array) -> float:
    """Return the posterior's greatest width over its least, which a trajectory's length follows."""
    centred = (one - one.mean(axis=1, keepdims=True) for one in (positions, slopes))
    return float(np.prod([np.linalg.norm(np.vstack(one), 2) for one in centred]))


def _funnels(points: Array, gradients: Array, scales: Array) -> Array:
    """Return those of the `scales` with which another parameter's curvature changes markedly."""
    x, sizes = np.vstack(points)[:, scales], np.log(np.abs(np.vstack(gradients)) + 1e-300)
    slopes = np.abs(((x - x.mean(axis=0)) / x.std(axis=0)).T @ sizes) / len(x)
    slopes[np.arange(len(scales)), scales] = 0.0
    # The logarithm of a normal's size has an sd of about one.
    chance = np.sqrt(2 * np.log(max(slopes.size, 2)) / len(x))
    return scales[~(slopes.max(axis=1) < FUNNEL_SLOPE + chance)]
