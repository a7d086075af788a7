"""When a sample is large enough, and how much larger it would have to be."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.intervals import DEFAULT_INTERVAL, levels_of
from pymc_vbdiag.core.problem import Settings
from pymc_vbdiag.judge.assessment import BENEFIT_OF_DOUBT, MAX_NOISE, Assessment, is_in_reach
from pymc_vbdiag.judge.intervals import end_noise
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.sample.quantiles import Part, quantiles_with_errors
from pymc_vbdiag.samplers.interface import Sampler

# A sample that falls short is extended until its worst noise is this,
AIMED_NOISE = 0.04
# and nine in ten are below this.
USUAL_NOISE = 0.033
# A sample in doubt has no errors to forecast by.
GROWTH_IN_DOUBT = 2.0
# With so many distinct values of each scale, the returned draws are worth the 400 that ArviZ asks.
DISTINCT_SCALES = 600
# An sd with long tails is pursued until the sample has so many draws. Its interval is the answer.
LONG_TAIL_DRAWS = 12_000
# A sample grows until the ends of such an interval have this error, as a share of its width.
AIMED_END_ERROR = 0.028


def goals(judgement: Judgement) -> list[Assessment]:
    """Return what must be settled: the user's variables, or else the flat vector."""
    return list(judgement.variables.values()) or [judgement.params]


def settled_share(judgement: Judgement) -> float:
    """Return the share of the goals' elements that are reliable."""
    if judgement.doubts:
        return 0.0
    return float(np.concatenate([one.is_precise for one in goals(judgement)]).mean())


def is_settled(judgement: Judgement, *, with_long_tails: bool = False) -> bool:
    """Return whether all is settled that any sample could settle."""
    if judgement.doubts:
        return False
    return all(one.is_precise[_pursued(one, with_long_tails)].all() for one in goals(judgement))


def wanted_growth(
    judgement: Judgement, settings: Settings, sampler: Sampler, spare: float
) -> float:
    """Return the factor on a sample's size that would settle whatever is within reach.

    It may grow by the sampler's capacity for the goals, but only by `spare` for those with long
    tails and for the flat vector.
    """
    if judgement.doubts:
        return GROWTH_IN_DOUBT if sampler.may_pass(judgement) else 0.0
    asked = goals(judgement)
    extras = [judgement.params, *asked] if settings.wanted is None else asked
    for_long_tails = min(spare, LONG_TAIL_DRAWS / len(judgement.drawn.sample))
    return max(
        growth_to_pool(judgement, settings, sampler, spare),
        _needed(asked, sampler.capacity, with_long_tails=False),
        min(_needed(extras, spare, with_long_tails=False), spare),
        min(_needed(extras, for_long_tails, with_long_tails=True), for_long_tails),
        min(_needed_for_intervals(judgement, spare), spare),
    )


def growth_to_pool(
    judgement: Judgement, settings: Settings, sampler: Sampler, spare: float
) -> float:
    """Return the factor on a sample's size at which it would be worth enough draws to return.

    It grows for distinct values of the hyperparameters only as far as there is `spare` budget.
    """
    sample = judgement.drawn.sample
    pool = max(settings.draws, sampler.fewest_draws)
    for_scales = min(min(DISTINCT_SCALES, settings.draws) / sample.distinct, spare)
    return max(float(pool * (sample.weights @ sample.weights)), for_scales)


def effective_draws(judgement: Judgement) -> float:
    """Return how many independent draws would settle the worst goal as well as this sample does."""
    least = float(len(judgement.drawn.sample))
    for one in goals(judgement):
        # The variance of a log sd is (kurtosis - 1) / 4n.
        draws = np.maximum(one.moments.kurtosis - 1, 1) / (4 * one.noise**2)
        least = draws.min(initial=least, where=~(one.is_precise | one.is_hopeless))
    return least


def _pursued(assessment: Assessment, with_long_tails: bool) -> Array:
    return ~assessment.is_hopeless & (with_long_tails | ~assessment.has_long_tails)


def _needed(assessments: list[Assessment], capacity: float, *, with_long_tails: bool) -> float:
    noise = np.concatenate([one.noise[_pursued(one, with_long_tails)] for one in assessments])
    if not len(noise := noise[is_in_reach(noise, capacity)]):
        return 0.0
    usual = (np.quantile(noise, 0.9) / USUAL_NOISE) ** 2
    # The worst of many errors is partly chance, so it falls faster than the others.
    return max(usual, (noise.max() / AIMED_NOISE) ** 1.3) if noise.max() >= MAX_NOISE else usual


def _needed_for_intervals(judgement: Judgement, capacity: float) -> float:
    """Return the growth that would settle the intervals of elements whose sd will stay open."""
    needed = 0.0
    for name, found in judgement.variables.items():
        is_open = (found.has_long_tails | found.is_hopeless) & ~found.is_precise
        if (is_open := is_open & (found.bias < MAX_NOISE).all(axis=0)).any():
            sample = judgement.sample_for(name)
            values = judgement.problem.values_of(name, sample.points)[:, is_open]
            ends = quantiles_with_errors([Part(sample)], values, levels_of(DEFAULT_INTERVAL))
            growths = (end_noise(*ends)[0] / AIMED_END_ERROR) ** 2
            needed = growths.max(initial=needed, where=growths < BENEFIT_OF_DOUBT * capacity)
    return needed
