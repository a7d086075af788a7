"""When a sample is large enough, and how much larger it would have to be."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import Settings
from pymc_vbdiag.judge.assessment import MAX_NOISE, Assessment
from pymc_vbdiag.judge.judgement import BLIND, DIVERGED, LOST, MAX_DIVERGENT, Judgement

# A sample that falls short is extended to this worst noise. Nine in ten must be below the second.
AIMED_NOISE, USUAL_NOISE = 0.04, 0.033
# Weights go on until they are worth this many draws, and as many as were asked for.
MIN_POOL = 1000
# Early errors are rough, so a goal is given up only if it is out of reach by this factor.
BENEFIT_OF_DOUBT = 3.0
GROWTH_IN_DOUBT = 2.0
TELLING_EFFICIENCY = 0.25


def goals(judgement: Judgement) -> list[Assessment]:
    """Return what must be settled: the user's variables, or else the flat vector."""
    return list(judgement.variables.values()) or [judgement.params]


def settled_share(judgement: Judgement) -> float:
    """Return the share of the goals' elements that are reliable."""
    if judgement.doubt:
        return 0.0
    return float(np.concatenate([one.is_precise for one in goals(judgement)]).mean())


def is_settled(judgement: Judgement, *, with_long_tails: bool = False) -> bool:
    """Return whether all is settled that any sample could settle."""
    if judgement.doubt:
        return False
    return all(one.is_precise[_pursued(one, with_long_tails)].all() for one in goals(judgement))


def wanted_growth(judgement: Judgement, settings: Settings, capacity: float, spare: float) -> float:
    """Return the factor on a sample's size that would settle whatever is within reach.

    It may grow by `capacity` for the goals, but only by `spare` for those with long tails and for
    the flat vector.
    """
    if judgement.doubt:
        return GROWTH_IN_DOUBT if _may_pass(judgement, capacity) else 0.0
    asked = goals(judgement)
    extras = [judgement.params, *asked] if settings.wanted is None else asked
    return max(
        growth_to_pool(judgement, settings),
        _needed(asked, capacity, with_long_tails=False),
        min(_needed(extras, spare, with_long_tails=True), spare),
    )


def growth_to_pool(judgement: Judgement, settings: Settings) -> float:
    """Return the factor on a sample's size at which it would be worth enough draws to return."""
    sample = judgement.estimate.sample
    pool = settings.draws if sample.chains else max(settings.draws, MIN_POOL)
    return float(pool * (sample.weights @ sample.weights))


def effective_draws(judgement: Judgement) -> float:
    """Return how many independent draws would settle the worst goal as well as this sample does."""
    least = float(len(judgement.estimate.sample))
    for one in goals(judgement):
        # The variance of a log sd is (kurtosis - 1) / 4n.
        draws = np.maximum(one.moments.kurtosis - 1, 1) / (4 * one.noise**2)
        least = draws.min(initial=least, where=~(one.is_precise | one.is_hopeless))
    return least


def _pursued(assessment: Assessment, with_long_tails: bool) -> Array:
    return ~assessment.is_hopeless & (with_long_tails | ~assessment.has_long_tails)


def _needed(assessments: list[Assessment], capacity: float, *, with_long_tails: bool) -> float:
    noise = np.concatenate([one.noise[_pursued(one, with_long_tails)] for one in assessments])
    if not len(noise := noise[_is_in_reach(noise, capacity)]):
        return 0.0
    usual = (np.quantile(noise, 0.9) / USUAL_NOISE) ** 2
    # The worst of many errors is partly chance, so it falls faster than the others.
    return max(usual, (noise.max() / AIMED_NOISE) ** 1.3) if noise.max() >= MAX_NOISE else usual


def _is_in_reach(noise: Array, capacity: float) -> Array:
    # The square of an error falls as one over the draws.
    return noise**2 < BENEFIT_OF_DOUBT * capacity * MAX_NOISE**2


def _may_pass(judgement: Judgement, capacity: float) -> bool:
    """Return whether more draws could lift a doubt."""
    estimate, params = judgement.estimate, judgement.params
    if judgement.doubt in (LOST, BLIND):
        return False
    # One chain that sticks for a while causes a burst, which draws with smaller steps outnumber.
    if judgement.doubt == DIVERGED and estimate.divergent < MAX_DIVERGENT * capacity:
        return True
    if estimate.sample.chains:
        waiting = [one.noise[~one.is_hopeless] for one in (params, *judgement.variables.values())]
        noise = np.concatenate([params.noise[judgement.problem.hints.governing], *waiting])
        return bool(len(noise) and _is_in_reach(noise, capacity).mean() > 0.75)
    # Only a marginal can be refitted, and what a probe contradicts is better made part of one.
    # A Gaussian's weights that fail narrowly may yet show which parameter that is.
    is_stuck = estimate.source != "nested_laplace" and estimate.efficiency < TELLING_EFFICIENCY
    return not is_stuck and bool(np.isin(judgement.contradicted, estimate.hyper).all())
