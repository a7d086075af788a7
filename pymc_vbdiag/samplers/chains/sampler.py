"""Warm chains up in stages, and extend them for as long as the engine asks."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.limits import MAX_STORED_VALUES
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.assessment import is_in_reach
from pymc_vbdiag.judge.divergences import tail_depths
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import MAX_DIVERGENT, Judgement
from pymc_vbdiag.maps.covariance import chain_covariance
from pymc_vbdiag.maps.interface import Map, Mapped, Transform
from pymc_vbdiag.modes.symmetries import Symmetry, moved_by, without_labelling
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.weighted import Sample
from pymc_vbdiag.samplers.chains.pullback import Evaluation, Pullback
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.trace import CHAINS, Trace
from pymc_vbdiag.samplers.chains.trajectories import MAX_STEPS
from pymc_vbdiag.samplers.chains.transitions import Chains, Draws, Tuning
from pymc_vbdiag.samplers.chains.tuning import (
    QUARTER_TURN,
    better_step,
    elongation,
    funnels,
    is_diffusive,
    suitable_duration,
    with_tuned_step,
)

# With fewer evaluations than this, chains would not even finish their warm-up.
MIN_EVALS = 1500
# The starts are this many times as dispersed as the map expects the posterior to be.
START_SCALE = 2.0
START_TRIALS = 20
# By this much more the log density at a start may fall short of what the map expects.
START_SLACK = 10.0
# The draws of each stage of warm-up. The map is refitted after each, until that gains little.
STAGES = (20, 20, 40, 80, 120, 200, 320)
FEWEST_STAGES = 3
# The most steps of a trajectory in the first stage. Each later one may take twice as many.
FIRST_STEPS = 16
# A refit is worth a stage if it would shorten the trajectories by this factor.
MIN_GAIN = 1.5
# With a step as short as this, the map may be worse than none.
TINY_STEP = 0.05
# Divergences beyond this share of the draws shorten the steps,
TOLERATED_DIVERGENCES = 0.003
# by this factor,
SHORTENING = 0.6
# up to so many times.
MAX_SHORTENINGS = 2
# No chain makes more draws than this.
MAX_LENGTH = 25_000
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

logger = logging.getLogger(__name__)


class ChainSampler:
    """The chains of one check.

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
        self._drifting = moved_by(without_labelling(symmetries), problem.dim)
        self._trace = Trace(problem.dim, problem.progress)
        self._chains: Chains | None = None
        self._has_map = True
        self._has_begun, self._funnels = False, problem.hints.governing
        self._tuning = Tuning(problem.dim**-0.25 / 2, QUARTER_TURN, FIRST_STEPS)
        self._errors = list[Array]()
        # How often the steps were shortened, and each chain's draws and all divergences since then.
        self._shortenings, self._retained, self._diverged = 0, 0, 0

    @property
    def capacity(self) -> float:
        """The factor by which the budget lets the chains grow, unless they keep diverging."""
        is_finest = self._shortenings == MAX_SHORTENINGS
        if is_finest and self._diverged > HOPELESS_DIVERGENCES * CHAINS * self._retained:
            return 1.0
        affordable = self._target.remaining / (CHAINS * self._tuning.steps)
        return 1 + max(min(affordable, MAX_LENGTH - self._trace.length), 0) / self._trace.length

    def extend(self, growth: float) -> Drawn | None:
        """Make a first sample, or one `growth` times as large; None if nothing could be added."""
        trace, before, is_first = self._trace, self._trace.length, not self._has_begun
        self._has_begun = True
        with suppress(BudgetExhausted):
            if is_first:
                self._warm_up()
                self._sample(FIRST_LENGTH)
            elif self.capacity > 1:
                self._retune()
                self._sample(int((min(growth, self.capacity) - 1) * before))
        if (trace.length == before and not is_first) or trace.length < MIN_LENGTH:
            return None
        points = self._relabel(trace.points()).reshape(-1, self._problem.dim)
        sample = Sample.unweighted(points, CHAINS, self._target.threads)
        return Drawn(
            "chains",
            sample,
            partial(chain_covariance, sample, self._map),
            hyper=self._map.params if self._has_map else no_indices(),
            blind=self._funnels,
            untraced=self._problem.hints.governing,
            is_serial=True,
            divergent=trace.divergences / (CHAINS * trace.length),
            divergent_at=trace.divergent_at,
            diverged=trace.diverged_rows(),
            log_densities=trace.log_densities(),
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

    def _warm_up(self) -> None:
        """Tune the step and refit the map, stage by stage, while that pays."""
        target, budget = self._target, self._target.remaining
        density = Pullback(target, self._problem.dim, self._transform)
        if (starts := self._starts(density)) is None:
            return
        self._chains = chains = Chains(density, starts, self._rng)
        most = int(np.clip(budget / MIN_AFFORDED_DRAWS, FIRST_STEPS, MAX_STEPS))
        storable, recent = MAX_STORED_VALUES // (8 * CHAINS * density.dim), list[Draws]()
        for stage, count in enumerate(STAGES, start=1):
            tuning, draws = with_tuned_step(chains, self._tuning, min(count, storable))
            if draws is None:
                return
            # The first draws are still on their way from the starts.
            recent = [*recent[-1:], draws if stage > 1 else draws.last(count // 2)]
            both, old = Draws.joined(recent), chains.refit
            new = Refit.of_chains(both.positions, both.slopes)
            is_ready = stage >= FEWEST_STAGES and not self._has_more_to_learn(both, draws, old, new)
            is_last = is_ready or stage == len(STAGES)
            if not is_last:
                duration = suitable_duration(draws, old, new, self._drifting)
                self._tuning = Tuning(tuning.step, duration, min(2 * tuning.max_steps, most))
                # The next stage must leave half of the budget for the retained draws.
                is_last = target.remaining - 2 * CHAINS * count * self._tuning.steps < budget / 2
            if is_last:
                duration = suitable_duration(draws, old, old, self._drifting)
                self._tuning = Tuning(tuning.step, duration, most)
            logger.debug(
                "Stage %d of warm-up ends at %d evaluations with %s.",
                stage,
                target.evals,
                self._tuning,
            )
            if is_last:
                self._funnels = funnels(both, self._problem.hints.governing)
                return
            chains.use(new)
            if stage > 1 and tuning.step < TINY_STEP and self._has_map:
                if plain := self._without_map(both, new):
                    self._chains, chains, recent = plain, plain, []

    def _has_more_to_learn(self, both: Draws, last: Draws, old: Refit, new: Refit) -> bool:
        """Return whether the `last` stage has hardly mixed, or a refit gains on `both` stages."""
        if self._drifting.all():
            # Any refit seems to gain on the part of a symmetry's orbit that chains have seen.
            return False
        gain = elongation(both, old) / elongation(both, new)
        return gain > MIN_GAIN or is_diffusive(last, self._drifting)

    def _without_map(self, draws: Draws, refit: Refit) -> Chains | None:
        """Return chains in the model's own coordinates, if some draws are far rounder in those."""
        plain = draws._replace(positions=draws.points, slopes=draws.gradients)
        own = Refit.of_chains(plain.positions, plain.slopes)
        if not elongation(draws, refit) > MIN_GAIN**2 * elongation(plain, own):
            return None
        density = Pullback(self._target, self._problem.dim, lambda z: Mapped(z, 0.0, lambda g: g))
        chains = Chains(density, density(draws.points[:, -1]), self._rng)
        chains.use(own)
        self._has_map, self._tuning = False, self._tuning._replace(duration=QUARTER_TURN)
        return chains

    def _starts(self, density: Pullback) -> Evaluation | None:
        """Return dispersed starts, or None if some chain has no possible one."""
        starts = START_SCALE * self._rng.standard_normal((CHAINS, self._problem.dim))
        # On a steep wall a chain would need tiny steps. So a start may lie only about twice as far
        # below the centre as the map expects.
        centre = density(np.zeros((1, self._problem.dim))).value[0]
        for _ in range(START_TRIALS):
            found = density(starts)
            lowest = centre - np.vecdot(starts, starts) - self._problem.dim - START_SLACK
            if (is_high := found.value > np.nan_to_num(lowest, nan=-np.inf)).all():
                return found
            starts[~is_high] /= 1.5
        return None

    def _retune(self) -> None:
        """Correct the step by the latest errors.

        The duration stays. An element that is still slow diffuses in a tail, where a longer one
        gains it nothing per step.
        """
        if not self._errors:
            return
        step, duration, max_steps = self._tuning
        if self._diverges() and self._shortenings < MAX_SHORTENINGS:
            step, max_steps = SHORTENING * step, min(2 * max_steps, MAX_STEPS)
            self._shortenings, self._retained, self._diverged = self._shortenings + 1, 0, 0
        elif not self._shortenings:
            step = better_step(np.hstack(self._errors), step)
        self._tuning, self._errors = Tuning(step, duration, max_steps), []
        logger.debug("The chains go on with %s.", self._tuning)

    def _diverges(self) -> bool:
        if not self._diverged:
            return False
        points = self._trace.points()
        moments = points.mean(axis=(0, 1)), points.std(axis=(0, 1))
        # Far out in a tail, a divergence costs a variance more than its share.
        depth = tail_depths(self._trace.divergent_at[-self._diverged :], *moments).max(initial=1.0)
        return bool(self._diverged * depth**2 > TOLERATED_DIVERGENCES * CHAINS * self._retained)

    def _sample(self, count: int) -> None:
        """Retain up to `count` more draws of each chain."""
        for draws in self._chains.advance(count, self._tuning) if self._chains else ():
            self._trace.add(draws.points, draws.gradients, draws.log_densities)
            self._trace.note_divergences(draws.diverged, draws.last_sound)
            self._retained += draws.length
            self._diverged += int(draws.diverged.sum())
            self._errors.append(draws.errors)
