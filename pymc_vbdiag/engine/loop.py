"""Draw through the map, by weights while they pay and then by chains, until all is settled."""

import logging
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, max_draws
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.engine.disputes import reconsidered
from pymc_vbdiag.engine.stopping import (
    MIN_GROWTH,
    NORMAL_DRAWS,
    Room,
    growth_to_pool,
    growth_to_use_time,
    has_long_tails,
    is_settled,
    needed_draws,
    rests_on_heavy_draws,
    settled_share,
    wanted_growth,
)
from pymc_vbdiag.jit.kernel import is_available
from pymc_vbdiag.judge.doubts import Doubt, gravest
from pymc_vbdiag.judge.judgement import Judgement, judge
from pymc_vbdiag.maps.choice import GOOD_MISFIT, SKEWED_MISFIT
from pymc_vbdiag.maps.hierarchy import Hierarchy
from pymc_vbdiag.maps.interface import Map
from pymc_vbdiag.maps.linear import GaussianMap
from pymc_vbdiag.maps.tracing import build_hierarchy
from pymc_vbdiag.methods.survey import FAR_FROM_NORMAL, Survey
from pymc_vbdiag.modes.labels import relabelled_chains
from pymc_vbdiag.modes.symmetries import has_rotation
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.probes.tails import Reached
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.samplers.chains.sampler import MIN_EVALS, ChainSampler
from pymc_vbdiag.samplers.importance import MIN_POOL, ImportanceSampler
from pymc_vbdiag.samplers.interface import Sampler
from pymc_vbdiag.samplers.sweeps.sampler import SweepSampler

GAUSSIAN, NESTED, CHAINS = "importance sampling", "nested Laplace", "chains"
# A sample grows by at most this factor at a time, since a forecast may be wrong.
MAX_GROWTH = 3.0
# From this many evaluations on it grows by half of that, since a forecast can be too high.
CHEAP_SAMPLE = 10_000
# A sample may cost this many evaluations for the sake of wide intervals alone,
INTERVAL_EVALS = 4000
# and this many for that of distinct values of its scales.
SCALE_EVALS = 10_000
# Beyond this misfit, the conditionals are far from the posterior's.
MAX_MISFIT = 1.5
# Uneven weights that take more evaluations for an effective draw are no match for chains.
MAX_EVALS_PER_DRAW = 25
# Weights whose only fault is in a tail may cost this many times as much as a start of chains.
TAIL_PATIENCE = 5
# Python's work on an evaluation for weights, in a kernel's operations.
EVALUATION_WORK = 100_000
# So often a hierarchy is built anew, with the parameters that its sample got wrong,
MAX_RETRIES = 2
# if those are at most this many.
MAX_REQUIRED = 8
# Each hyperparameter adds a spline to every step of a chain.
MAX_STRAIGHTENED = 10
# A line is dismissed only if so many others, through other draws, find nothing.
RETRACED_LINES = 2

logger = logging.getLogger(__name__)


class Alternative(NamedTuple):
    """The evaluations that the next way of sampling takes to start, and for an effective draw."""

    start: float
    per_draw: float

    def cost(self, draws: float) -> float:
        """Return the evaluations for so many effective draws."""
        return self.start + self.per_draw * draws


NESTED_COST = Alternative(1750, 4)
CHAIN_COST = Alternative(15_000, 50)
NO_ALTERNATIVE = Alternative(np.inf, np.inf)


@dataclass(frozen=True)
class State:
    """What the probes found, any hierarchy, whether one was sought, and each sample's judgement.

    `weighed` is the last hierarchy that weights were drawn through. The last one to be sought,
    perhaps in vain, had to include the `required` parameters.
    """

    findings: Findings
    hierarchy: Hierarchy | None = None
    is_explored: bool = False
    judgements: tuple[Judgement, ...] = ()
    weighed: Hierarchy | None = None
    required: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Engine:
    """The steps from a survey to a settled sample. Any `switching` parameters call for sweeps."""

    problem: Problem
    settings: Settings
    survey: Survey
    switching: Array
    rng: np.random.Generator

    def run(self, state: State) -> Generator[State, None, None]:
        """Yield each new state, so that the caller has the latest if it is interrupted."""
        if state.findings.unbounded.any():
            return
        if not self.settings.refine:
            steps = [self._weigh_gaussian]
        elif len(self.switching):
            steps = [self._run_sweeps]
        elif self.problem.progress.chains is not None:
            steps = [self._choose_hierarchy, self._run_chains]
        else:
            nested = [self._weigh_hierarchy] * (1 + MAX_RETRIES)
            steps = [self._weigh_gaussian, *nested, self._run_chains]
        for step in steps:
            for state in step(state):  # noqa: B020
                yield state
            if state.judgements and is_settled(state.judgements[-1]):
                return

    def best(self, state: State) -> Judgement | None:
        """Judge each sample by all that is known now, and return the most useful."""

        def merit(one: Judgement) -> tuple[float, bool, float]:
            is_usable = one.doubts.isdisjoint({Doubt.UNEVEN, Doubt.LOST})
            return settled_share(one), is_usable, -np.median(one.params.noise)

        current = (
            one
            if one.findings is state.findings
            else judge(self.problem, one.drawn, state.findings)
            for one in reversed(state.judgements)
        )
        if (last := next(current, None)) is None or is_settled(last):
            return last
        return max([last, *current], key=merit)

    def _weigh_gaussian(self, state: State) -> Iterator[State]:
        problem, survey, refines = self.problem, self.survey, self.settings.refine
        # In many dimensions a poor Gaussian is no use, and a large model has better conditionals.
        is_poor = survey.departure.max() > FAR_FROM_NORMAL and not survey.centre.has_hessians
        if is_poor or (survey.centre.is_large and refines):
            return
        self.settings.observer.begins(GAUSSIAN)
        map_ = GaussianMap(problem.target, survey.affine.gaussian)
        source = "psis" if refines else "affine"
        sampler = ImportanceSampler(source, problem, map_, survey.suspects, self.rng, adapts=False)
        for state in self._follow(sampler, state, NESTED_COST, with_long_tails=False):  # noqa: B020
            yield state
        if state.judgements and is_settled(last := state.judgements[-1]):
            if has_long_tails(last) or rests_on_heavy_draws(last):
                yield from self._reach_into_tails(sampler, state)

    def _reach_into_tails(self, sampler: ImportanceSampler, state: State) -> Iterator[State]:
        """Try a hierarchy, whose draws favour the tails, or else extend the Gaussian's."""
        first = state.judgements[-1]
        for state in self._weigh_hierarchy(state) if self.settings.refine else ():  # noqa: B020
            yield state
        if state.judgements[-1] is first or not is_settled(state.judgements[-1]):
            yield from self._follow(sampler, state, NO_ALTERNATIVE, paid=sampler.spent)

    def _weigh_hierarchy(self, state: State) -> Iterator[State]:
        yield (state := self._with_next_hierarchy(state))
        hierarchy, problem = state.hierarchy, self.problem
        if hierarchy is None or hierarchy is state.weighed:
            return
        if hierarchy.misfit > SKEWED_MISFIT and hierarchy.evals_per_draw > MAX_EVALS_PER_DRAW:
            return
        # With no hyperparameter and nothing integrated out, this would only repeat a full Gaussian.
        is_new = self.survey.centre.is_large or self.survey.affine.gaussian.is_diagonal
        if hierarchy.profiles or hierarchy.solver.draw_cost > 1 or is_new:
            self.settings.observer.begins(NESTED)
            blind = np.r_[problem.hints.governing, hierarchy.params]
            sampler = ImportanceSampler(
                "nested_laplace", problem, hierarchy, blind, self.rng, adapts=True
            )
            rival = self._chain_cost(hierarchy)
            yield from self._follow(sampler, replace(state, weighed=hierarchy), rival)

    def _chain_cost(self, hierarchy: Hierarchy) -> Alternative:
        """Count the map's work too, which in a dense model can be many times the density's."""
        work = getattr(self.problem.target.density.kernel, "work", np.inf) + EVALUATION_WORK
        factor = 1 + hierarchy.transform_work / work
        return CHAIN_COST._replace(per_draw=factor * CHAIN_COST.per_draw)

    def _choose_hierarchy(self, state: State) -> Iterator[State]:
        yield self._with_next_hierarchy(state)

    def _with_next_hierarchy(self, state: State) -> State:
        """Build a first hierarchy, or another for what the last one has missed."""
        if has_rotation(state.findings.symmetries or []):
            return state
        if not state.is_explored:
            state = self._without_false_lines(state)
        if (required := self._required(state)) is None:
            return state
        findings, known = state.findings, state.hierarchy
        remote = findings.remote_values(self.survey.affine.gaussian)
        found = build_hierarchy(self.problem, self.survey, self.rng, required, remote)
        if found and not (known and found.misfit > max(known.misfit, MAX_MISFIT / 2)):
            findings = findings.with_marginals(found, self.problem.hints)
            state = replace(state, findings=findings, hierarchy=found)
        return replace(state, is_explored=True, required=frozenset(required))

    def _without_false_lines(self, state: State) -> State:
        """Trace remote lines again with the scales held, if that makes the rest normal.

        A straight line can cross a scale's curved ridge far away, and take that for remote mass.
        """
        scales = self.problem.hints.scales
        remote = state.findings.remote
        is_dense = not self.survey.centre.is_large and self.problem.dim <= MAX_DENSE_DIM
        if not (len(scales) and is_dense) or np.isin(remote, scales).all():
            return state
        found = build_hierarchy(self.problem, self.survey, self.rng)
        if found is not None and found.misfit < GOOD_MISFIT:
            with suppress(BudgetExhausted, np.linalg.LinAlgError):
                around, others = found.dense_conditional(), np.setdiff1d(remote, found.params)
                anchors = around.draw(RETRACED_LINES if len(others) else 0, self.rng)
                findings = state.findings.retraced(self.problem.target, around, anchors, others)
                return replace(state, findings=findings)
        return state

    def _required(self, state: State) -> Array | None:
        """Return the parameters that need a marginal of their own; None if no more would help."""
        remote = state.findings.remote
        wrong = state.judgements[-1].contradicted if state.judgements else no_indices()
        # A probe may differ just because the scales were not yet hyperparameters.
        if len(self.problem.hints.scales) and not state.is_explored:
            wrong = no_indices()
        few = [one for one in (remote, wrong) if len(one) <= MAX_REQUIRED]
        required, known = (
            np.unique(np.concatenate([no_indices(), *few])).astype(int),
            state.hierarchy,
        )
        if not state.is_explored:
            return required
        # Where much else is far from normal too, a few more would not be enough.
        if (
            not known
            or known.misfit > MAX_MISFIT / 2
            or {*required} <= {*known.params, *state.required}
        ):
            return None
        return np.r_[known.params, required[~np.isin(required, known.params)]]

    def _run_chains(self, state: State) -> Iterator[State]:
        problem, target, hierarchy = self.problem, self.problem.target, state.hierarchy
        # Where memory holds few draws, chains cannot improve on sound weights.
        has_sound = any(not one.doubts for one in state.judgements)
        if has_sound and max_draws(problem.dim) < 4 * MIN_POOL:
            return
        if target.remaining < MIN_EVALS and problem.progress.chains is None:
            return
        self.settings.observer.begins(CHAINS)
        findings = state.findings.with_symmetries(problem, self.survey, self.rng)
        if state.judgements and (last := state.judgements[-1]).doubts <= {Doubt.HEAVY}:
            sample, hyper = last.drawn.sample, last.drawn.hyper
            reached = Reached(hyper, sample.points[:, hyper], sample.weights)
            findings = replace(findings, reached=reached)
        map_: Map = GaussianMap(target, self.survey.affine.gaussian)
        transform = map_.transform()
        # A hierarchy's transform exists only as machine code.
        if hierarchy and self._helps_chains(hierarchy, findings) and is_available():
            with suppress(BudgetExhausted), target.limit(target.remaining / 3):
                transform, map_ = hierarchy.transform(), hierarchy
        symmetries, home = findings.symmetries or [], self.survey.affine.gaussian
        relabel = partial(relabelled_chains, symmetries=symmetries, home=home)
        sampler = ChainSampler(problem, map_, transform, self.rng, relabel, symmetries)
        yield from self._follow(sampler, replace(state, findings=findings), NO_ALTERNATIVE)

    def _run_sweeps(self, state: State) -> Iterator[State]:
        self.settings.observer.begins(CHAINS)
        home, symmetries = self.survey.affine.gaussian, state.findings.symmetries or []
        sampler = SweepSampler(self.problem, home, self.switching, symmetries, self.rng)
        yield from self._follow(sampler, state, NO_ALTERNATIVE)

    def _helps_chains(self, hierarchy: Hierarchy, findings: Findings) -> bool:
        """Return whether there is a funnel to open, mass to reach, or a diagonal to improve on."""
        wanted = np.isin(hierarchy.params, np.r_[self.problem.hints.governing, findings.remote])
        is_needed = len(hierarchy.funnels) or wanted.any()
        # A Gaussian at the joint mode that fits poorly is further off than a fitted diagonal one.
        affine = self.survey.affine
        is_off = affine.converged and hierarchy.misfit > MAX_MISFIT and not len(hierarchy.params)
        is_better = is_needed or (affine.gaussian.is_diagonal and not is_off)
        return bool(is_better) and len(hierarchy.axes) <= MAX_STRAIGHTENED

    def _follow(
        self,
        sampler: Sampler,
        state: State,
        other: Alternative,
        *,
        paid: int = 0,
        with_long_tails: bool = True,
    ) -> Iterator[State]:
        """Extend a sample while that may settle something, and is cheaper than the `other` way.

        So many evaluations have been `paid` for it earlier.
        """
        target, growth = self.problem.target, MAX_GROWTH if paid else 1.0
        start, was_in_doubt = target.evals - paid, True
        while (drawn := sampler.extend(growth)) is not None:
            judgement = self._judged(drawn, state.findings)
            state = replace(state, findings=judgement.findings)
            yield replace(state, judgements=(*state.judgements, judgement))
            spent = max(target.evals - start, 1)
            spare = min(1 + (self.settings.usual_budget - target.evals) / spent, sampler.capacity)
            cheap = (min(spare, evals / spent) for evals in (INTERVAL_EVALS, SCALE_EVALS))
            room = Room(spare, spare if with_long_tails else 0, *cheap)
            growth = wanted_growth(judgement, self.settings, sampler, room)
            if other is NO_ALTERNATIVE:
                growth = max(growth, growth_to_use_time(judgement, sampler))
            logger.debug(
                "%s with hyperparameters %s: %d draws, %d evaluations in all, efficiency %.2f, "
                "divergent %.4f, wants %.1f times as many. %s",
                *(drawn.source, drawn.hyper, len(drawn.sample), target.evals),
                *(drawn.efficiency, drawn.divergent, growth, set(judgement.doubts) or ""),
            )
            wanted = min(spent * max(growth - 1, 0), target.remaining)
            self.settings.observer.judged(settled_share(judgement), wanted / spent)
            # A sample that stays in doubt may never pass, so the time beside the model counts
            # against it too. A new doubt is often one heavy draw, at which the next batch aims.
            effort = spent + sampler.overhead if judgement.doubts and was_in_doubt else spent
            if growth <= 1 or self._is_outbid(judgement, effort, growth, other):
                return
            was_in_doubt = bool(judgement.doubts)
            most = self._largest_growth(judgement, sampler, room, spent)
            growth = float(np.clip(1.05 * growth, MIN_GROWTH, most))

    def _largest_growth(
        self, judgement: Judgement, sampler: Sampler, room: Room, spent: float
    ) -> float:
        """Return the factor by which a sample may grow at once, whatever its forecast."""
        # A forecast of weights often rests on one unlucky draw, so costly ones grow in small steps.
        # Chains meet their tails late, so that theirs is seldom too high.
        is_credible = judgement.drawn.is_serial and not judgement.doubts
        most = MAX_GROWTH if spent < CHEAP_SAMPLE or is_credible else MAX_GROWTH / 2
        if judgement.doubts or sampler.improves:
            return most
        # The pool's size is no forecast, so it can be reached at once.
        to_pool = growth_to_pool(judgement, self.settings, sampler, room)
        return max(most, 1.05 * min(to_pool, MAX_GROWTH**2))

    def _judged(self, drawn: Drawn, findings: Findings) -> Judgement:
        with self.problem.target.budget.judging():
            judgement = judge(self.problem, drawn, findings)
            if (standing := reconsidered(judgement)) is not findings:
                judgement = judge(self.problem, drawn, standing)
            # The variables are assessed when they are first read, which belongs to this time.
            settled_share(judgement)
        return judgement

    def _is_outbid(
        self, judgement: Judgement, spent: float, growth: float, other: Alternative
    ) -> bool:
        """Return whether to start afresh in the `other` way would cost less than to go on."""
        # Where even weights lack only a tail, or have a heavy draw in one, chains would miss it.
        lacks_tail = gravest(judgement.doubts) is Doubt.CONTRADICTED
        if len(judgement.drawn.hyper) and (lacks_tail or judgement.doubts == {Doubt.HEAVY}):
            return spent > TAIL_PATIENCE * other.start
        if judgement.doubts:
            return 4 * spent > other.cost(NORMAL_DRAWS)
        if is_settled(judgement) or not self.settings.refine:
            return False
        # A small sample overstates what is still needed.
        growth = min(growth, MAX_GROWTH**2)
        rival = other.cost(needed_draws(judgement, growth))
        # The other way may cost many times its forecast, so a sound sample first gets half of that.
        return rival < min(2 * spent, spent * (growth - 1), self.problem.target.remaining)
