"""Warm chains up in stages, and extend them for as long as the engine asks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.limits import MAX_SAMPLE_VALUES, MAX_STORED_VALUES
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.assessment import is_in_reach
from pymc_vbdiag.judge.divergences import tail_depths
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import MAX_DIVERGENT, Judgement
from pymc_vbdiag.maps.covariance import chain_covariance
from pymc_vbdiag.maps.interface import Map, Transform
from pymc_vbdiag.modes.symmetries import Symmetry, moved_by
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.weighted import Sample
from pymc_vbdiag.samplers.chains.nuts import MAX_RESERVED_DRAWS, Draws, SamplerFailed, Tuning
from pymc_vbdiag.samplers.chains.pilot import (
    TARGET_ACCEPTS,
    TOLERATED_DIVERGENCES,
    Pilot,
    higher_accept,
)
from pymc_vbdiag.samplers.chains.pullback import Pullback
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.run import Run
from pymc_vbdiag.samplers.chains.trace import CHAINS, Trace

# With fewer evaluations than this, chains would not even finish their warm-up.
MIN_EVALS = 1500
# The starts are this many times as dispersed as the map expects the posterior to be.
START_SCALE = 2.0
START_TRIALS = 20
# By this much more the log density at a start may fall short of what the map expects.
START_SLACK = 10.0
# Each stage of warm-up: the draws that tune, those that then test the map, and the most doublings.
STAGES = ((70, 60, 7), (100, 100, 9), (150, 150, 10), (250, 100, 10))
# Trajectories are cut so that the budget buys at least this many draws.
MIN_AFFORDED_DRAWS = 1500
# With the smallest steps, so large a share of divergences is not worth more draws.
HOPELESS_DIVERGENCES = 0.01
# Chains in doubt go on if the budget could settle this share of what they are asked for.
MIN_SHARE_IN_REACH = 0.75
# Each chain is first run for this many draws.
FIRST_LENGTH = 250
# Shorter chains than this give no R-hat.
MIN_LENGTH = 24
# A turn takes this share of the budget, whose end so finds the chains almost equally long.
TURN_SHARE = 0.25


class ChainSampler:
    """The chains of one check, which must be closed.

    Retained draws are never dropped. If they diverge, new ones with smaller steps are appended.
    """

    overhead, fewest_draws, improves = 0.0, 0, True

    def __init__(
        self,
        problem: Problem,
        map_: Map,
        transform: Transform,
        rng: np.random.Generator,
        relabel: Callable[[Array], Array] = lambda chains: chains,
        symmetries: Sequence[Symmetry] = (),
    ) -> None:
        self._problem, self._target = problem, problem.target
        self._map, self._transform, self._rng = map_, transform, rng
        self._relabel = relabel
        # One variable's symmetry may be no more than that of its prior.
        shared = [one for one in symmetries if len(one.blocks) > 1]
        self._drifting = moved_by(shared, problem.dim)
        self._trace = Trace(problem.dim, problem.progress)
        self._run: Run | None = None
        self._has_begun, self._funnels = False, problem.hints.governing
        # Of the current run: each chain's retained draws, the divergences, and a draw's steps.
        self._retained, self._diverged, self._steps = 0, 0, np.inf

    @property
    def capacity(self) -> float:
        """The factor by which the budget lets the chains grow, unless they keep diverging."""
        is_finest = self._run is None or self._run.tuning.target_accept == TARGET_ACCEPTS[-1]
        if is_finest and self._diverged > HOPELESS_DIVERGENCES * CHAINS * self._retained:
            return 1.0
        more = min(
            self._target.remaining / (CHAINS * self._steps), MAX_RESERVED_DRAWS - self._trace.length
        )
        return 1 + max(more, 0) / self._trace.length

    def extend(self, growth: float) -> Drawn | None:
        """Make a first sample, or one `growth` times as large; None if nothing could be added."""
        trace, before, is_first = self._trace, self._trace.length, not self._has_begun
        self._has_begun = True
        with suppress(SamplerFailed, BudgetExhausted):
            if is_first:
                self._warm_up()
                self._sample(FIRST_LENGTH)
            elif self.capacity > 1:
                self._shorten_steps()
                self._sample(int((min(growth, self.capacity) - 1) * before))
        if (trace.length == before and not is_first) or trace.length < MIN_LENGTH:
            return None
        points = self._relabel(trace.points()).reshape(-1, self._problem.dim)
        sample = Sample.unweighted(points, CHAINS, self._target.threads)
        return Drawn(
            "chains",
            sample,
            partial(chain_covariance, sample, self._map),
            hyper=self._map.params,
            blind=self._funnels,
            untraced=self._problem.hints.governing,
            divergent=trace.divergences / (CHAINS * trace.length),
            divergent_at=trace.divergent_at,
            diverged=trace.diverged_rows(),
            progress=trace.progress(),
        )

    def may_pass(self, judgement: Judgement) -> bool:
        """Return whether more draws could lift a sample's doubts."""
        if Doubt.BLIND in judgement.doubts:
            return False
        # A chain that sticks for a while causes a burst, which draws with smaller steps outnumber.
        if MAX_DIVERGENT < judgement.drawn.divergent < MAX_DIVERGENT * self.capacity:
            return True
        params = judgement.params
        waiting = [one.noise[~one.is_hopeless] for one in (params, *judgement.variables.values())]
        noise = np.concatenate([params.noise[self._problem.hints.governing], *waiting])
        return bool(len(noise) and is_in_reach(noise, self.capacity).mean() > MIN_SHARE_IN_REACH)

    def close(self) -> None:
        """End the chains' threads."""
        if self._run is not None:
            self._run.close()

    def _restart(self, density: Pullback, refit: Refit, starts: Array, tuning: Tuning) -> Run:
        self.close()
        self._run, self._retained, self._diverged = None, 0, 0
        self._run = Run(density, refit, starts, tuning, self._rng)
        self._run.advance(0)
        return self._run

    def _warm_up(self) -> None:
        """Refit the map while that pays. The last stage's draws are the first to be retained."""
        target, dim, budget = self._target, self._problem.dim, self._target.remaining
        # All points of a trajectory are stored until its draw is known.
        longest = np.log2(min(budget / MIN_AFFORDED_DRAWS, MAX_SAMPLE_VALUES / (8 * dim))) + 1
        plans = [
            Tuning(tune, int(np.clip(longest, 4, depth)), TARGET_ACCEPTS[0])
            for tune, _, depth in STAGES
        ]
        density, pilots = Pullback(target, dim, self._transform), []
        run = self._restart(density, Refit.identity(dim), self._starts(density), plans[0])
        for (_, draws, _), planned in zip(STAGES, [*plans[1:], None], strict=True):
            draws, before = min(draws, max(MAX_STORED_VALUES // (CHAINS * dim), 8)), target.evals
            run.advance(draws)
            if run.length < draws:
                return
            pilots.append(pilot := Pilot.of(run, target.evals - before))
            self._steps, self._funnels = pilot.steps, pilot.funnels(self._problem.hints.governing)
            # At least half of the budget is kept for the retained draws.
            if (
                planned is None
                or target.remaining - CHAINS * planned.tune * pilot.steps < budget / 2
            ):
                return
            refit = Refit.of_chains(*np.concatenate([one[:2] for one in pilots], axis=2))
            if (tuning := pilot.next_tuning(run, refit, planned, self._drifting)) is None:
                return
            density = Pullback(target, dim, refit.before(self._transform))
            run = self._restart(density, refit, run.ends, tuning)

    def _starts(self, density: Pullback) -> Array:
        starts = START_SCALE * self._rng.standard_normal((CHAINS, self._problem.dim))
        # On a steep wall a chain would tune tiny steps, and stay there. So a start may lie only
        # about twice as far below the centre as the map expects.
        centre = density(np.zeros((1, self._problem.dim))).value[0]
        for start in starts:
            for _ in range(START_TRIALS):
                lowest = centre - start @ start - len(start) - START_SLACK
                if density(start[None]).value[0] > np.nan_to_num(lowest, nan=-np.inf):
                    break
                start /= 1.5
            else:
                raise SamplerFailed("No possible start was found.")
        return starts

    def _shorten_steps(self) -> None:
        """Go on with a higher acceptance rate, if the current run has diverged too often."""
        run, trace = self._run, self._trace
        if run is None or not self._diverged:
            return
        points = trace.points()
        moments = points.mean(axis=(0, 1)), points.std(axis=(0, 1))
        # Far out in a tail, a divergence costs a variance more than its share.
        depth = tail_depths(trace.divergent_at[-self._diverged :], *moments).max(initial=1.0)
        if self._diverged * depth**2 <= TOLERATED_DIVERGENCES * CHAINS * self._retained:
            return
        tuning = run.tuning._replace(target_accept=higher_accept(run.tuning.target_accept))
        if tuning != run.tuning and self._target.remaining > 8 * CHAINS * tuning.tune * self._steps:
            deeper = tuning._replace(max_depth=tuning.max_depth + 1)
            self._restart(run.density, run.refit, run.ends, deeper)

    def _turn(self) -> int:
        """Return how many draws each chain makes before the others must have caught up."""
        by_budget = TURN_SHARE * self._target.remaining / (CHAINS * self._steps)
        by_memory = MAX_STORED_VALUES / (CHAINS * len(Draws._fields) * self._problem.dim)
        return max(int(np.fmin(by_memory, by_budget)), 1)

    def _sample(self, count: int) -> None:
        """Retain up to `count` more draws of each chain, in as many runs as that takes."""
        wanted = self._trace.length + count
        while (run := self._run) is not None:
            self._retain(run, min(wanted - self._trace.length, run.max_length - self._retained))
            if self._retained < run.max_length or self._trace.length == wanted:
                break
            self._shorten_steps()
            if self._run is run:
                self._restart(run.density, run.refit, run.ends, run.tuning)

    def _retain(self, run: Run, count: int) -> None:
        trace, target = self._trace, self._target
        first, start, before = self._retained, max(run.length, 0), target.evals
        while self._retained < first + count:
            run.advance(length := min(self._retained + self._turn(), first + count))
            trace.add(*run.take()[2:])
            self._retained = max(run.length, 0)
            if self._retained < length:
                break
        if self._retained > start:
            self._steps = (target.evals - before) / (CHAINS * (self._retained - start))
        if self._retained > first:
            for chain, diverged in enumerate(run.statistics()[0, :, first:]):
                trace.note_divergences(
                    chain, np.flatnonzero(diverged) + trace.length - len(diverged)
                )
                self._diverged += diverged.sum()
