"""The one place that decides what is reliable, by holding an estimate against all that is known.

Evidence against single parameters widens their errors, without any cap. Evidence against the whole
sample is a doubt.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.derived import (
    GROSS_ERROR,
    MAX_RHAT,
    Standing,
    mixing_errors,
)
from pymc_vbdiag.refine.estimate import ACCEPTABLE_NOISE, MAX_NOISE, Estimate, Judgement
from pymc_vbdiag.refine.goals import asked_for
from pymc_vbdiag.refine.moments import Moments, Sample
from pymc_vbdiag.refine.witnesses.symmetries import Symmetry

INTERRUPTED = "the check was interrupted"
OUT_OF_BUDGET = "the budget ended first"
UNEVEN = "its importance weights are too uneven"
HEAVY = "its importance weights have too heavy a tail"
CONTRADICTED = "it misses mass that a parameter's own density shows"
MISWEIGHTED = "the data may count too often"
UNMIXED = "its chains disagree"
MIN_DRAWS = 96
# Pareto k alone passes a Gaussian that is twice too narrow, but its weights are uneven. Draws of
# hyperparameters are uneven by design, since they favour the tails.
MIN_EFFICIENCY = 0.5
MIN_HELD_EFFICIENCY = 0.15
# Weights below this multiple of their mean, or of a thousandth, have no tail that matters.
EVEN_WEIGHT = 6.0
# Chains may disagree on this share of the parameters, and still vouch for the others.
MAX_UNMIXED = 0.25
STALLED_RHAT = 1.2
MAX_LOST = 0.02
# Rarer divergences count only against a parameter in whose tail they gather, this many sds out.
MAX_DIVERGENT = 0.005
DIVERGENT_TAIL = 1.5
# The chance of seeing a disagreement where there is none, over all parameters.
FALSE_ALARM_RATE = 2e-3
# A marginal disagrees from this many errors on.
DISAGREEMENT = 3.0
# A marginal with a larger error of its own has no telling shape, and counts only if it is wider
# by this many of those errors.
MAX_WITNESS_ERROR = 0.15
ROUGH_DISAGREEMENT = 5.0
# Early evidence is rough, so a rung is given up only if it falls short by this factor.
BENEFIT_OF_DOUBT = 3.0


def judge(estimate: Estimate, context: Context) -> Judgement:
    """Return an estimate's errors and doubts, in the light of every witness and other estimate."""
    evidence, sample = estimate.evidence, estimate.sample
    if sample is not None and evidence.rhat is not None and not evidence.rhat.max() < MAX_RHAT:
        context.blame_symmetries(partial(_stalls, evidence.rhat, estimate.moments))
    guards = (GUARDS | PASSING_GUARDS).items()
    doubt = next((reason for reason, fails in guards if fails(estimate, context)), "")
    if sample is None:
        # An untested Gaussian is returned only if the rungs failed, and the last one says why.
        if doubt == OUT_OF_BUDGET and context.judgements:
            doubt = context.judgements[-1].doubt or doubt
        moments, standing = (
            estimate.moments,
            Standing(estimate.moments.errors, 0, context.symmetries),
        )
        return Judgement(estimate, moments, np.inf, moments.noise, doubt, no_indices(), standing)
    moments, identified = _against_values(estimate, is_sound=not doubt), ~context.unidentified
    own = np.fmax(_against_tails(estimate, moments, context), _against_divergences(estimate))
    own *= identified
    disputed = np.fmax(_spread(own, sample, moments), _against_others(estimate, moments, context))
    for direction in context.directions:
        missed = direction.missed(sample) / (2 * moments.sd**2) * identified
        # Holding the parameter that moves most is enough to lead the others there.
        own[:, missed > np.maximum(own[0] / 2, own[1]) / 2] = 0.0
        own[1, missed.argmax()] = max(own[1, missed.argmax()], missed.max())
        disputed[1] = np.fmax(disputed[1], missed)
    moments = moments.widened(disputed).widened(evidence.quadrature)

    exists, severity = ~context.without_variance, np.maximum(own[0] / 2, own[1])
    if doubt not in (*GUARDS, UNMIXED) and severity.max() > GROSS_ERROR:
        doubt = CONTRADICTED
    contradicted = np.argsort(-severity)[: (severity > ACCEPTABLE_NOISE).sum()]
    if doubt in (UNEVEN, HEAVY) and not len(contradicted):
        contradicted = _behind_weights(estimate)
    # No further draws would reduce these.
    lasting = np.hypot(evidence.cut_off, np.where(exists & (doubt != MISWEIGHTED), 0.0, np.inf))
    if context.modes is not None:
        lasting = np.hypot(lasting, context.modes.errors(evidence.span) * identified)
    beyond = np.sqrt(np.maximum(moments.errors**2 - estimate.moments.errors**2, 0.0)) / moments.sd
    standing = Standing(np.hypot(beyond, lasting) * identified, evidence.chains, context.symmetries)
    if evidence.rhat is not None:
        moments = moments.widened(mixing_errors(evidence.rhat, np.zeros(1)))
        lasting = np.hypot(lasting, mixing_errors(np.ones(1), moments.kurtosis))
    final = moments.widened(lasting).widened(GROSS_ERROR * ~identified)
    noises = asked_for(estimate, np.array([moments.noise * exists, final.noise]), standing, context)
    noise = float(np.nan_to_num(noises[0]).max(initial=0.0))
    return Judgement(estimate, final, noise, noises[1], doubt, contradicted, standing)


def _stalls(rhat: Array, moments: Moments, symmetry: Symmetry) -> bool:
    """Return whether chains disagree along a symmetry by more than a slow start explains."""
    worst = rhat[symmetry.moved].max()
    return not worst < (MAX_RHAT if symmetry.is_broken_by(moments) else STALLED_RHAT)


def _unmixed(estimate: Estimate, context: Context) -> bool:
    """Return whether chains disagree on a scale, or on many parameters, without a symmetry."""
    if (rhat := estimate.evidence.rhat) is None:
        return False
    unmixed = ~(rhat < MAX_RHAT) & ~context.unidentified
    scales = np.r_[context.problem.hints.governing, estimate.evidence.held]
    return bool(unmixed[scales].any() or unmixed.mean() > MAX_UNMIXED)


def _heavy(estimate: Estimate, context: Context) -> bool:
    """Apply the limit on Pareto k that suits the number of draws (Vehtari et al., 2024)."""
    limit, sample = min(1 - 1 / np.log10(estimate.draws), 0.7), estimate.sample
    is_even = sample is not None and sample.weights.max() < EVEN_WEIGHT / min(estimate.draws, 1000)
    return estimate.evidence.khat > limit and not is_even


def _unexplored(estimate: Estimate, context: Context) -> bool:
    """Return whether nothing has been to the end of a tail that the sample could miss."""
    closed = [tail.param for tail in context.tails if tail.is_marginal and tail.profile.closed]
    return not np.isin(estimate.evidence.blind, closed).all()


GUARDS: dict[str, Callable[[Estimate, Context], bool]] = {
    INTERRUPTED: lambda _, context: context.interrupted,
    "the gradient fails in places": lambda _, context: context.defects.no_gradient is not None,
    MISWEIGHTED: lambda _, context: context.problem.is_misweighted,
    "rounding errors are too large": lambda _, context: context.defects.rounding > 1,
    "the posterior is improper": lambda _, context: bool(context.survey.affine.unbounded.any()),
    OUT_OF_BUDGET: lambda estimate, _: estimate.draws < MIN_DRAWS,
    UNEVEN: lambda e, _: (
        e.evidence.efficiency < (MIN_HELD_EFFICIENCY if len(e.evidence.held) else MIN_EFFICIENCY)
    ),
    "too many of its conditionals could not be fitted": lambda e, _: e.evidence.lost > MAX_LOST,
    "the least normal parameters could not be followed into their tails": _unexplored,
}
# More draws may lift these.
PASSING_GUARDS: dict[str, Callable[[Estimate, Context], bool]] = {
    HEAVY: _heavy,
    UNMIXED: _unmixed,
    "its chains diverged": lambda e, _: e.evidence.divergent > MAX_DIVERGENT,
}


def is_within_reach(judgement: Judgement, growth: float) -> bool:
    """Return whether `growth` times the draws might make any further quantity reliable."""
    evidence, noises = judgement.estimate.evidence, judgement.noises
    if evidence.divergent > BENEFIT_OF_DOUBT * MAX_DIVERGENT:
        return False
    waiting = noises if judgement.doubt else noises[noises >= MAX_NOISE]
    # The square of an error falls as one over the draws.
    return not len(waiting) or bool(waiting.min() ** 2 < BENEFIT_OF_DOUBT * growth * MAX_NOISE**2)


def _limit(dim: int) -> float:
    """Return how many errors apart two estimates may be by chance; errors have heavy tails."""
    return -special.stdtrit(15, FALSE_ALARM_RATE / (4 * dim))


def _against_values(estimate: Estimate, *, is_sound: bool) -> Moments:
    """Use the gradients' help where it lowers the error, as far as values can vouch for them."""
    plain, assisted, chords = estimate.moments, estimate.assisted, estimate.chords
    if assisted is None:
        return plain
    # The check costs evaluations, which an estimate in doubt is not worth.
    bias = chords.error if chords and is_sound else 0.0
    # Among many parameters, some plain errors come out far too small by chance.
    benefit = np.where(assisted.errors < plain.errors / 2, 2.0, 1.0)
    assisted, gap = assisted.widened(bias), np.abs(assisted.values - plain.values)
    agree = gap < _limit(len(plain.sd)) * np.hypot(plain.errors, bias * plain.sd)
    better = agree & (assisted.errors < benefit * plain.errors)
    # Where a smooth density breaks Stein's identity, the sample has missed a region.
    errors = np.where(better, assisted.errors, np.hypot(plain.errors, gap * ~agree))
    return plain.replaced(np.where(better, assisted.values, plain.values), errors)


def _against_tails(estimate: Estimate, moments: Moments, context: Context) -> Array:
    """Return the errors of means and sds, in sds, that each parameter's own densities show."""
    errors, (low, high) = np.zeros((2, len(moments.sd))), estimate.evidence.span
    exists, is_weighted = ~context.without_variance, estimate.evidence.rhat is None
    # Exact weights on draws from a parameter's own marginal outrank any reading of it.
    outranked = estimate.evidence.held if is_weighted else no_indices()
    for tail in context.tails:
        if not exists[i := tail.param]:
            continue
        mean, sd = moments.mean[i], moments.sd[i]
        is_rough = tail.is_marginal and tail.error > MAX_WITNESS_ERROR
        if is_rough and not np.log(tail.sd / sd) > ROUGH_DISAGREEMENT * tail.error:
            continue
        found = np.array([0.0, tail.missed(mean, sd, low[i], high[i]) / 2])
        if tail.is_marginal and tail.profile.closed and i not in outranked:
            gap = np.array([abs(tail.mean - mean) / sd, max(np.log(tail.sd / sd), 0.0)])
            chance = np.hypot(moments.errors[:, i] / sd, tail.error * np.array([2, 1]))
            # A reading that missed mass which exact weights found has the wrong mean too.
            if not (is_weighted and np.log(sd / tail.sd) > DISAGREEMENT * chance[1]):
                found = np.maximum(found, gap * (gap > DISAGREEMENT * chance))
        errors[:, i] = np.maximum(errors[:, i], found)
    return errors


def _against_divergences(estimate: Estimate) -> Array:
    """Return an error for the sd of each parameter in one of whose tails chains diverged."""
    moments, points = estimate.moments, estimate.evidence.divergent_at
    errors = np.zeros((2, len(moments.sd)))
    if points is not None and len(points):
        chance = -special.ndtri(FALSE_ALARM_RATE / len(moments.sd)) / np.sqrt(len(points))
        side = np.abs(points.mean(axis=0) - moments.mean) / moments.sd
        errors[1] = GROSS_ERROR / 2 * (side > max(DIVERGENT_TAIL, chance))
    return errors


def _behind_weights(estimate: Estimate) -> Array:
    """Return the one parameter, if there is one, that lies far out in all the heaviest draws."""
    sample = estimate.sample
    if sample is None or sample.controls is None:
        return no_indices()
    shares = sample.weights**2 / (sample.weights**2).sum()
    rows, count = shares > 1e-4, 1 / (shares**2).sum()
    offsets = np.nan_to_num(sample.points - sample.controls.centre)
    squares = np.nan_to_num(
        shares[rows] @ offsets[rows] ** 2 / np.median(offsets**2, axis=0) * special.chdtri(1, 0.5),
        posinf=0.0,
    )
    unusual = np.flatnonzero(
        squares > special.chdtri(count, FALSE_ALARM_RATE / len(squares)) / count
    )
    return unusual if len(unusual) == 1 else no_indices()


def _spread(errors: Array, sample: Sample, moments: Moments) -> Array:
    """Pass the worst errors on to the parameters that grow or move with them in the sample."""
    spread = errors.copy()
    for index in np.argsort(-errors.sum(axis=0))[:4]:
        if errors[:, index].max() > ACCEPTABLE_NOISE / 4:
            slopes = np.minimum(np.abs(sample.slopes(index, moments)), 1.0)
            spread = np.fmax(spread, slopes * errors[:, index, None])
    return spread


def _against_others(estimate: Estimate, moments: Moments, context: Context) -> Array:
    """Return the distance, in sds, to any sound estimate that disagrees and is not the narrower.

    A sample can miss mass, but cannot invent it.
    """
    errors, limit = np.zeros((2, len(moments.sd))), _limit(len(moments.sd))
    for other in context.judgements:
        if other.estimate is not estimate and not other.doubt:
            gap = other.moments.values - moments.values
            chance = limit * np.hypot(other.moments.errors, moments.errors)
            disagree = (np.abs(gap) > chance) & (gap[1] > -chance[1])
            errors = np.fmax(errors, np.abs(gap) * disagree / moments.sd)
    return errors
