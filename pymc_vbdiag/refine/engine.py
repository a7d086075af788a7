"""Draw through the map, by weights while they pay and by chains after that, until all is settled."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_vbdiag.core.arrays import no_indices
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.methods.survey import FAR_FROM_NORMAL, Survey
from pymc_vbdiag.refine.assessment import MAX_NOISE, Assessment
from pymc_vbdiag.refine.chains import MIN_EVALS, ChainSampler
from pymc_vbdiag.refine.estimate import Sampler
from pymc_vbdiag.refine.importance import ImportanceSampler
from pymc_vbdiag.refine.judge import (
    BLIND,
    DIVERGED,
    LOST,
    MAX_DIVERGENT,
    UNEVEN,
    Judgement,
    judge,
)
from pymc_vbdiag.refine.maps.hierarchy import Hierarchy
from pymc_vbdiag.refine.maps.interface import Map
from pymc_vbdiag.refine.maps.linear import GaussianMap
from pymc_vbdiag.refine.maps.tracing import build_hierarchy
from pymc_vbdiag.refine.probes.findings import Findings

STAGES = GAUSSIAN, NESTED, CHAINS = ("importance sampling", "nested Laplace", "chains")
# Sampling goes on until the worst noise is below the first, and nine in ten are below the second.
WORST_NOISE, USUAL_NOISE = 0.04, 0.028
# Weights go on until they are worth this many draws, and as many as were asked for.
MIN_POOL = 1000
MIN_GROWTH, MAX_GROWTH = 1.25, 3.0
# Early errors are rough, so a goal is given up only if it is out of reach by this factor.
BENEFIT_OF_DOUBT = 3.0
# What weights may cost before another way is likely to be cheaper; a quarter while in doubt.
GAUSSIAN_ALLOWANCE = 6000
NESTED_ALLOWANCE = 40_000
# Beyond this misfit of the conditionals, weights are no match for chains.
MAX_MISFIT = 1.5
MAX_RETRIES = 2
# Each hyperparameter adds a spline to every step of a chain.
MAX_STRAIGHTENED = 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class State:
    """What the probes found, any hierarchy, whether one was sought, and each sample's judgement."""

    findings: Findings
    hierarchy: Hierarchy | None = None
    is_explored: bool = False
    judgements: tuple[Judgement, ...] = ()


@dataclass(frozen=True)
class Engine:
    """The steps from a survey to a settled sample."""

    problem: Problem
    settings: Settings
    survey: Survey
    rng: np.random.Generator

    def run(self, state: State) -> Iterator[State]:
        """Yield each new state, so that the caller has the latest if it is interrupted."""
        if state.findings.unbounded.any():
            return
        steps = [
            self._weigh_gaussian,
            *[self._weigh_hierarchy] * (1 + MAX_RETRIES),
            self._run_chains,
        ]
        if not self.settings.refine:
            steps = steps[:1]
        elif self.problem.progress.chains is not None:
            steps = [self._choose_hierarchy, self._run_chains]
        for step in steps:
            for state in step(state):  # noqa: B020
                yield state
            if state.judgements and self._is_done(state.judgements[-1]):
                return

    def best(self, state: State) -> Judgement | None:
        """Judge each sample by all that is known now, and return the most useful."""

        def merit(judgement: Judgement) -> tuple[float, float]:
            noise = np.concatenate([one.noise for one in self._goals(judgement)])
            share = 0.0 if judgement.doubt else np.mean(noise < MAX_NOISE)
            is_uneven = judgement.doubt in (UNEVEN, LOST)
            return float(share), -np.inf if is_uneven else -float(np.median(judgement.params.noise))

        if not state.judgements or self._is_done(last := state.judgements[-1]):
            return state.judgements[-1] if state.judgements else None
        earlier = (
            judge(self.problem, one.estimate, state.findings) for one in state.judgements[:-1]
        )
        return max([judge(self.problem, last.estimate, state.findings), *earlier], key=merit)

    def _weigh_gaussian(self, state: State) -> Iterator[State]:
        survey, target, refines = self.survey, self.problem.target, self.settings.refine
        # A large model's conditional Gaussians are better, and a wide one has no use for a poor one.
        is_poor = survey.departure.max() > FAR_FROM_NORMAL and not survey.has_hessians
        if (survey.is_large and refines) or is_poor:
            return
        self.settings.on_stage(GAUSSIAN)
        source, map_ = "psis" if refines else "affine", GaussianMap(target, survey.affine.gaussian)
        sampler = ImportanceSampler(
            source, target, map_, self.problem.fit.dim, survey.suspects, self.rng
        )
        yield from self._follow(sampler, state, max(GAUSSIAN_ALLOWANCE, 3 * self.settings.draws))

    def _weigh_hierarchy(self, state: State) -> Iterator[State]:
        before, problem = state.hierarchy, self.problem
        for state in self._choose_hierarchy(state):  # noqa: B020
            yield state
        hierarchy = state.hierarchy
        is_tried = any(one.estimate.source == "nested_laplace" for one in state.judgements)
        if hierarchy is None or hierarchy.misfit > MAX_MISFIT or (hierarchy is before and is_tried):
            return
        # With no hyperparameter and nothing integrated out, this would only repeat the Gaussian.
        is_new = hierarchy.solver.draw_cost > 1 or self.survey.affine.gaussian.is_diagonal
        if hierarchy.profiles or is_new:
            self.settings.on_stage(NESTED)
            blind = np.r_[problem.hints.governing, hierarchy.params]
            sampler = ImportanceSampler(
                "nested_laplace", problem.target, hierarchy, problem.fit.dim, blind, self.rng
            )
            yield from self._follow(sampler, state, max(NESTED_ALLOWANCE, 8 * self.settings.draws))

    def _choose_hierarchy(self, state: State) -> Iterator[State]:
        """Build a first hierarchy, or another with the parameters that the last sample got wrong."""
        findings, hints, known = state.findings, self.problem.hints, state.hierarchy
        wrong = state.judgements[-1].contradicted if state.judgements else no_indices()
        if state.is_explored:
            if known is None or known.misfit > MAX_MISFIT / 2 or np.isin(wrong, known.params).all():
                return
            wrong = np.r_[known.params, wrong[~np.isin(wrong, known.params)]]
        elif len(hints.scales):
            # A probe may differ just because the scales were not yet hyperparameters.
            wrong = no_indices()
        # Variables that can be rotated together have no mode given anything.
        if any(one.kind == "rotation" and len(one.blocks) > 1 for one in findings.symmetries or []):
            return
        gaussian = self.survey.affine.gaussian
        remote = {
            tail.param: (tail.summit - gaussian.mean[tail.param]) / gaussian.sd[tail.param]
            for tail in findings.tails
            if tail.is_remote
        }
        if findings.directions and not state.is_explored:
            wrong = np.array([one.projection for one in findings.directions])
            remote = {row: one.summit for row, one in enumerate(findings.directions)}
        state = replace(state, is_explored=True)
        if found := build_hierarchy(self.problem, self.survey, self.rng, wrong, remote):
            state = replace(
                state, findings=findings.with_marginals(found, hints.scales), hierarchy=found
            )
        yield state

    def _run_chains(self, state: State) -> Iterator[State]:
        problem, target, hierarchy = self.problem, self.problem.target, state.hierarchy
        # Where memory holds few draws, chains cannot improve on sound weights.
        has_sound = any(not one.doubt for one in state.judgements)
        if target.remaining < MIN_EVALS or (
            has_sound and max_draws(problem.fit.dim) < 4 * MIN_POOL
        ):
            return
        self.settings.on_stage(CHAINS)
        state = replace(
            state, findings=state.findings.with_symmetries(problem, self.survey, self.rng)
        )
        gaussian = self.survey.affine.gaussian
        map_: Map = GaussianMap(target, gaussian)
        pullback = map_.pullback()
        # Even without hyperparameters, the conditional Gaussian improves on a diagonal one.
        if (
            hierarchy
            and (hierarchy.profiles or gaussian.is_diagonal)
            and len(hierarchy.axes) <= MAX_STRAIGHTENED
        ):
            with suppress(BudgetExhausted), target.limit(target.remaining / 3):
                pullback, map_ = hierarchy.pullback(), hierarchy
        with closing(ChainSampler(problem, map_, pullback, self.rng)) as sampler:
            yield from self._follow(sampler, state, np.inf)

    def _follow(self, sampler: Sampler, state: State, allowance: float) -> Iterator[State]:
        """Extend a sample while that may settle something, at a cost within the `allowance`."""
        target, start, growth = self.problem.target, self.problem.target.evals, 1.0
        while (estimate := sampler.extend(growth)) is not None:
            judgement = judge(self.problem, estimate, state.findings)
            yield replace(state, judgements=(*state.judgements, judgement))
            spent, growth = target.evals - start, self._growth(judgement, sampler.capacity)
            logger.debug(
                "%s with hyperparameters %s: %d draws, %d evaluations in all, efficiency %.2f, "
                "divergent %.4f, wants %.1f times as many. %s",
                *(estimate.source, estimate.hyper, len(estimate.sample), target.evals),
                *(estimate.efficiency, estimate.divergent, growth, judgement.doubt),
            )
            # Without the budget for chains, there is no other way.
            if target.remaining > 5 * MIN_EVALS or judgement.doubt:
                expected = 4 * spent if judgement.doubt else spent * (min(growth, MAX_GROWTH**2) - 1)
                if expected > allowance:
                    return
            if growth <= 1:
                return
            growth = float(np.clip(1.1 * growth, MIN_GROWTH, MAX_GROWTH))

    def _growth(self, judgement: Judgement, capacity: float) -> float:
        """Return the factor on a sample's size that would settle whatever is within `capacity`."""
        estimate, doubt = judgement.estimate, judgement.doubt
        if doubt in (LOST, BLIND) or (doubt == UNEVEN and not len(estimate.hyper)):
            return 0.0
        if (
            doubt == DIVERGED
            and estimate.divergent > BENEFIT_OF_DOUBT * MAX_DIVERGENT * capacity**0.5
        ):
            return 0.0
        if doubt and not estimate.sample.chains:
            # What a probe contradicts is better made a hyperparameter.
            return 2.0 if np.isin(judgement.contradicted, estimate.hyper).all() else 0.0
        if doubt:
            return (
                2.0
                if judgement.params.noise.max(where=judgement.params.is_identified, initial=0) ** 2
                < BENEFIT_OF_DOUBT**2 * capacity * MAX_NOISE**2
                else 0.0
            )
        wanted = self._needed(judgement, capacity)
        if estimate.sample.chains:
            return max(wanted, self.settings.draws / len(estimate.sample))
        weights = estimate.sample.weights
        return max(wanted, max(self.settings.draws, MIN_POOL) * (weights @ weights))

    def _needed(self, judgement: Judgement, capacity: float) -> float:
        noise = np.concatenate([one.noise[~one.is_hopeless] for one in self._goals(judgement)])
        # The square of an error falls as one over the draws.
        noise = noise[noise**2 < BENEFIT_OF_DOUBT * capacity * MAX_NOISE**2]
        if not len(noise):
            return 0.0
        return max(noise.max() / WORST_NOISE, np.quantile(noise, 0.9) / USUAL_NOISE) ** 2

    def _is_done(self, judgement: Judgement) -> bool:
        """Return whether all is settled that any other sample could settle."""
        goals = self._goals(judgement)
        return not judgement.doubt and all(
            (one.is_precise | one.is_hopeless).all() for one in goals
        )

    def _goals(self, judgement: Judgement) -> list[Assessment]:
        """Return what is to be settled: the user's variables and, by default, the flat vector."""
        if judgement.doubt:
            return [judgement.params]
        asked = list(judgement.variables.values())
        return asked if asked and self.settings.wanted is not None else [judgement.params, *asked]
