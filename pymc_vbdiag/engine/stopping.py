"""When a sample is large enough, and how much larger it would have to be."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.intervals import DEFAULT_INTERVAL, WIDE_INTERVAL, levels_of
from pymc_vbdiag.core.problem import Settings
from pymc_vbdiag.judge.assessment import (
    BENEFIT_OF_DOUBT,
    MAX_NOISE,
    RARE_KURTOSIS,
    is_in_reach,
)
from pymc_vbdiag.judge.intervals import end_noise
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.sample.quantiles import Part, quantiles_with_errors
from pymc_vbdiag.samplers.interface import Sampler

# A sample grows by at least this factor at a time, so that judging it does not dominate.
MIN_GROWTH = 1.15
# A sample that falls short is extended until its worst noise is this,
AIMED_NOISE = 0.04
# and nine in ten are below this.
USUAL_NOISE = 0.033
# Even a normal quantity takes this many independent draws.
NORMAL_DRAWS = 1 / (2 * AIMED_NOISE**2)
# A sample in doubt has no errors to forecast by.
GROWTH_IN_DOUBT = 2.0
# With so many distinct values of each scale, the returned draws are worth the 400 that ArviZ asks.
DISTINCT_SCALES = 600
# An sd with long tails is pursued until the sample has so many draws. Its interval is the answer.
LONG_TAIL_DRAWS = 12_000
# A sample grows until the ends of such an interval have this error, as a share of its width.
AIMED_END_ERROR = 0.025
# Where that is cheap, so it does for the wide interval of any element that is this skewed.
SKEWED = 0.3
# No more of a variable's elements are watched for that, since each takes a sort.
MAX_PURSUED = 64
# Draws of this many times the mean weight show a missed tail,
HEAVY_WEIGHT = 3.0
# if they own this share of a variance.
HEAVY_SHARE = 0.15


class Room(NamedTuple):
    """The factors by which a sample may grow for less than the goals' means and sds.

    Attributes
    ----------
    spare : float
        For the flat vector, and for the interval of an element whose sd is hopeless.
    long_tails : float
        For an element with long tails.
    intervals : float
        For the wide interval of an element that is settled.
    scales : float
        For distinct values of the hyperparameters.
    """

    spare: float
    long_tails: float
    intervals: float
    scales: float


def settled_share(judgement: Judgement) -> float:
    """Return the share of the goals' elements that are reliable."""
    if judgement.doubts:
        return 0.0
    return float(np.concatenate([one.is_precise for one in judgement.goals]).mean())


def is_settled(judgement: Judgement) -> bool:
    """Return whether all is settled that a sample of any usual size could settle."""
    if judgement.doubts:
        return False
    return all(one.is_precise[one.is_ordinary].all() for one in judgement.goals)


def has_long_tails(judgement: Judgement) -> bool:
    """Return whether long tails leave any goal's sd open."""
    return any((one.has_long_tails & ~one.is_precise).any() for one in judgement.goals)


def rests_on_heavy_draws(judgement: Judgement) -> bool:
    """Return whether draws of large weight own much of some parameter's variance.

    The proposal then ends where the posterior goes on, as on a curved ridge: the sd is too small.
    """
    sample, moments = judgement.drawn.sample, judgement.params.moments
    is_heavy = sample.weights * len(sample) > HEAVY_WEIGHT
    owned = sample.weights[is_heavy] @ (sample.points[is_heavy] - moments.mean) ** 2
    return bool((owned > HEAVY_SHARE * moments.sd**2).any())


def wanted_growth(judgement: Judgement, settings: Settings, sampler: Sampler, room: Room) -> float:
    """Return the factor on a sample's size that would settle whatever is within reach."""
    if judgement.doubts:
        return GROWTH_IN_DOUBT if sampler.may_pass(judgement) else 0.0
    asked = judgement.goals
    extras = [judgement.params, *asked] if settings.wanted is None else asked
    ordinary, every = ([one.noise[one.is_ordinary] for one in own] for own in (asked, extras))
    # A small probability is reliable long before it is known to a tenth of itself.
    chances = [
        one.moments.noise[one.is_binary & (one.moments.kurtosis < RARE_KURTOSIS)] for one in asked
    ]
    for_tails = min(room.long_tails, LONG_TAIL_DRAWS / len(judgement.drawn.sample))
    with_tails = [one.noise[one.has_long_tails & ~one.is_hopeless] for one in extras]
    if judgement.drawn.is_serial:
        # Such draws are dear, so they are made only where they could settle a whole variable.
        with_tails = [own for own in with_tails if is_in_reach(own, for_tails).all()]
    for_extras = max(
        min(max(_needed(every, room.spare), _needed(chances, room.spare)), room.spare),
        min(_needed(with_tails, for_tails), for_tails),
        _needed_for_intervals(judgement, room),
    )
    return max(
        growth_to_pool(judgement, settings, sampler, room),
        _needed(ordinary, sampler.capacity),
        # Those aims have more margin than this, and a last small step costs a whole judgement.
        for_extras if for_extras > MIN_GROWTH else 0.0,
    )


def growth_to_pool(judgement: Judgement, settings: Settings, sampler: Sampler, room: Room) -> float:
    """Return the factor on a sample's size at which it would be worth enough draws to return.

    It grows for distinct values of the hyperparameters only if there is room for enough of them.
    """
    sample = judgement.drawn.sample
    pool = max(settings.draws, sampler.fewest_draws)
    for_draws = float(pool * (sample.weights @ sample.weights))
    for_scales = min(DISTINCT_SCALES, settings.draws) / sample.distinct
    return max(for_draws, for_scales) if for_scales < room.scales else for_draws


def growth_to_use_time(judgement: Judgement, sampler: Sampler) -> float:
    """Return the factor that a time limit leaves to a sound sample which it keeps from settling."""
    if judgement.doubts or is_settled(judgement):
        return 0.0
    is_short = judgement.problem.target.budget.is_short_of_time
    return sampler.capacity if is_short and sampler.capacity > MIN_GROWTH else 0.0


def needed_draws(judgement: Judgement, growth: float) -> float:
    """Return how many independent draws would settle the worst goal, if this `growth` does."""
    least = float(len(judgement.drawn.sample))
    for one in judgement.goals:
        # The variance of a log sd is (kurtosis - 1) / 4n.
        draws = np.maximum(one.moments.kurtosis - 1, 1) / (4 * one.noise**2)
        least = draws.min(initial=least, where=~(one.is_precise | one.is_hopeless))
    return max(growth * least, NORMAL_DRAWS)


def _needed(noises: list[Array], capacity: float) -> float:
    noise = np.concatenate([[], *noises])
    if not len(noise := noise[is_in_reach(noise, capacity)]):
        return 0.0
    usual = (np.quantile(noise, 0.9) / USUAL_NOISE) ** 2
    # The worst of many errors is partly chance, so it falls faster than the others.
    return max(usual, (noise.max() / AIMED_NOISE) ** 1.3) if noise.max() >= MAX_NOISE else usual


def _needed_for_intervals(judgement: Judgement, room: Room) -> float:
    """Return the growth that would settle the intervals of skewed elements and of open sds."""
    needed, levels = 0.0, levels_of(WIDE_INTERVAL, DEFAULT_INTERVAL)
    for name, found in judgement.variables.items():
        is_open = ~(found.is_ordinary | found.is_precise)
        limits = np.where(np.abs(found.moments.skewness) > SKEWED, room.intervals, 0.0)
        limits = np.where(
            is_open, np.where(found.has_long_tails, room.long_tails, room.spare), limits
        )
        own = np.flatnonzero((limits > 1) & (found.bias < MAX_NOISE).all(axis=0) & ~found.is_binary)
        if len(own := own[:: 1 + len(own) // MAX_PURSUED]):
            sample = judgement.sample_for(name)
            values = judgement.values_of(name)[:, own]
            ends = quantiles_with_errors([Part(sample)], values, levels)
            wide, default, *_ = end_noise(levels, *ends)
            growths = (np.where(is_open[own], default, wide) / AIMED_END_ERROR) ** 2
            is_within = growths < BENEFIT_OF_DOUBT * limits[own]
            needed = np.minimum(growths, limits[own]).max(initial=needed, where=is_within)
    return needed
