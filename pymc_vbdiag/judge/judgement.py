"""The one place that decides what is reliable, by holding an estimate against all that is known.

Evidence against single parameters widens their errors, without any cap. Evidence against the whole
sample is a doubt.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.assessment import (
    DOMINANT_SHARE,
    GROSS_ERROR,
    MAX_NOISE,
    Assessment,
    assess,
    inherited,
    moved_elements,
    with_jumps,
    with_rare_events,
)
from pymc_vbdiag.judge.divergences import FALSE_ALARM_RATE, tail_depths
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.probes.symmetries import Symmetry, moved_by
from pymc_vbdiag.sample.drawn import Estimate
from pymc_vbdiag.sample.pareto import MAX_PARETO_K
from pymc_vbdiag.sample.weighted import Moments, Sample

OUT_OF_BUDGET = "the budget ended first"
UNEVEN = "its importance weights are too uneven"
HEAVY = "its importance weights have too heavy a tail"
LOST = "too many of its conditionals could not be fitted"
BLIND = "the least normal parameters could not be followed into their tails"
CONTRADICTED = "it misses mass that a parameter's own density shows"
UNMIXED = "its chains disagree"
DIVERGED = "its chains diverged"

MIN_DRAWS = 96
# Pareto k alone passes a Gaussian that is twice too narrow, but its weights are uneven. Draws of
# hyperparameters are uneven by design, since they favour the tails.
MIN_EFFICIENCY = 0.5
MIN_HIERARCHY_EFFICIENCY = 0.1
# Weights below this multiple of their mean, or of a thousandth, have no tail that matters.
EVEN_WEIGHT = 6.0
TAIL_SDS = 2.5
MAX_LOST = 0.02
# Chains that disagree this much on a scale, or on this share of the parameters, vouch for nothing.
UNMIXED_RHAT = 1.05
MAX_UNMIXED = 0.25
STALLED_RHAT = 1.2
MAX_DIVERGENT = 0.005
# Each divergence in a tail may stand for this many draws that the chains failed to make there.
MISSED_PER_DIVERGENCE = 5.0
# A marginal disagrees from this many errors on. One with a larger error of its own than the
# second has no telling shape, and counts only if it is wider by the third.
DISAGREEMENT, ROUGH_ERROR, ROUGH_DISAGREEMENT = 3.0, 0.15, 5.0


@dataclass(frozen=True)
class Judgement:
    """What the judge made of an estimate.

    Attributes
    ----------
    params : Assessment
        That of the flat vector.
    doubt : str
        Why nothing can be trusted; empty if there is no such reason.
    contradicted : array
        The parameters whose own density was seen to differ, the worst first.
    symmetries : list
        Those that keep the chains from mixing.
    passed_on, lasting : array of shape (2, d)
        The parameters' errors, in sds, that count against any function of them; and the part that
        more draws would not reduce.
    """

    problem: Problem
    estimate: Estimate
    findings: Findings
    params: Assessment
    doubt: str
    contradicted: Array
    symmetries: list[Symmetry]
    passed_on: Array
    lasting: Array

    @cached_property
    def variables(self) -> dict[str, Assessment]:
        """The assessment of each of the user's variables."""
        return {name: self._assess(name) for name in self.problem.variables}

    def sample_for(self, name: str) -> Sample:
        """Return as much of the sample as memory allows for one variable."""
        size, sample = self.problem.variables[name].size, self.estimate.sample
        return sample if size <= self.problem.fit.dim else sample.thinned(max_draws(size))

    def _assess(self, name: str) -> Assessment:
        variable, sample = self.problem.variables[name], self.sample_for(name)
        if variable.is_identity:
            assert variable.own is not None
            return self.params.take(variable.own)
        expand = partial(self.problem.values_of, name)
        found = assess(sample, values := expand(sample.points))
        for bias, is_lasting in ((self.passed_on, False), (self.lasting, True)):
            if variable.is_aligned:
                own = bias[:, variable.own]
            else:
                own = inherited(sample, values, variable.sources, np.minimum(bias, 1.0))
            found = found.disputed(own, is_lasting=is_lasting)
        found = found.unidentified(moved_elements(sample, found, self.symmetries, expand))
        if len(sample) < len(self.estimate.sample):
            # Memory holds no more of this variable's draws, however many are made.
            found = replace(found, is_hopeless=found.is_hopeless | ~found.is_precise)
        if variable.has_steps and len(variable.sources):
            found = with_jumps(sample, variable.sources, values, found, expand)
        return with_rare_events(sample, found, expand)


def judge(problem: Problem, estimate: Estimate, findings: Findings) -> Judgement:
    """Return an estimate's errors and doubts, in the light of what the probes found."""
    sample, dim = estimate.sample, problem.fit.dim
    params = assess(sample, sample.points)
    symmetries = [one for one in findings.symmetries or [] if _stalls(one, params)]
    moved, moments = moved_by(symmetries, dim), params.moments
    own = np.fmax(
        _against_tails(problem, estimate, moments, findings),
        _against_divergences(estimate, moments),
    )
    own[:, moved] = 0.0
    passed_on = np.fmax(own, inherited(sample, sample.points, np.arange(dim), own, least=0.0))
    for direction in findings.directions:
        passed_on[1] = np.fmax(passed_on[1], direction.missed(sample) / (2 * moments.sd**2))
    lasting = np.where(findings.without_variance, np.inf, np.zeros((2, dim)))
    if findings.modes is not None:
        lasting = np.hypot(lasting, findings.modes.errors(sample.span))
    passed_on[:, moved] = lasting[:, moved] = 0.0
    params = params.disputed(passed_on).disputed(lasting, is_lasting=True).unidentified(moved)

    severity = np.maximum(own[0] / 2, own[1])
    contradicted = np.argsort(-severity)[: np.count_nonzero(severity > MAX_NOISE / 2)]
    doubt = _doubt(problem, estimate, params, findings, severity.max())
    if doubt in (UNEVEN, HEAVY) and not len(contradicted):
        contradicted = _behind_weights(sample)
    return Judgement(
        problem, estimate, findings, params, doubt, contradicted, symmetries, passed_on, lasting
    )


def _doubt(
    problem: Problem, estimate: Estimate, params: Assessment, findings: Findings, severity: float
) -> str:
    count = len(estimate.sample)
    closed = [tail.param for tail in findings.tails if tail.is_marginal and tail.profile.closed]
    unmixed = (params.rhat > UNMIXED_RHAT) & params.is_identified
    least_efficiency = (
        MIN_HIERARCHY_EFFICIENCY if estimate.source == "nested_laplace" else MIN_EFFICIENCY
    )
    is_even = estimate.sample.weights.max() < EVEN_WEIGHT / min(count, 1000)
    # The limit on Pareto k suits the number of draws (Vehtari et al., 2024).
    is_heavy = estimate.khat > min(1 - 1 / np.log10(count), MAX_PARETO_K) and not is_even
    guards = {
        OUT_OF_BUDGET: count < MIN_DRAWS,
        UNEVEN: estimate.efficiency < least_efficiency,
        LOST: estimate.lost > MAX_LOST,
        BLIND: not np.isin(estimate.blind, closed).all(),
        DIVERGED: estimate.divergent > MAX_DIVERGENT,
        UNMIXED: unmixed[problem.hints.governing].any() or unmixed.mean() > MAX_UNMIXED,
        CONTRADICTED: severity > GROSS_ERROR,
        HEAVY: is_heavy or _outweighs_a_tail(estimate, params.moments),
    }
    return next((reason for reason, fails in guards.items() if fails), "")


def _outweighs_a_tail(estimate: Estimate, moments: Moments) -> bool:
    """Return whether a draw owns much of a hyperparameter's variance by its large weight.

    Their proposal is meant to be wider than the posterior, so its remote draws should be light. A
    heavy one shows a region, such as a curved ridge, of which the rest was not drawn at all.
    """
    sample, hyper = estimate.sample, estimate.hyper
    is_heavy = sample.weights * len(sample) > EVEN_WEIGHT
    z = (sample.points[np.ix_(is_heavy, hyper)] - moments.mean[hyper]) / moments.sd[hyper]
    shares = sample.weights[is_heavy, None] * z**2
    return bool(((shares > DOMINANT_SHARE) & (np.abs(z) > TAIL_SDS)).any())


def _behind_weights(sample: Sample) -> Array:
    """Return the one parameter, if there is one, that lies far out in all the heaviest draws."""
    shares = sample.weights**2 / (sample.weights @ sample.weights)
    mean, sd = sample.points[:MIN_DRAWS].mean(axis=0), sample.points[:MIN_DRAWS].std(axis=0)
    heaviest, count = shares > 1e-4, 1 / (shares @ shares)
    squares = shares[heaviest] @ ((sample.points[heaviest] - mean) / sd) ** 2
    unusual = np.flatnonzero(squares > special.chdtri(count, FALSE_ALARM_RATE / len(sd)) / count)
    return unusual if len(unusual) == 1 else unusual[:0]


def _stalls(symmetry: Symmetry, params: Assessment) -> bool:
    """Return whether chains disagree along a symmetry by more than a slow start explains."""
    is_telling = len(symmetry.blocks) > 1 or symmetry.is_broken_by(params.moments)
    limit = UNMIXED_RHAT if is_telling else STALLED_RHAT
    return bool((params.rhat[symmetry.moved] > limit).any())


def _against_tails(
    problem: Problem, estimate: Estimate, moments: Moments, findings: Findings
) -> Array:
    """Return the errors of means and sds, in sds, that each parameter's own densities show.

    These are approximations, so mass beyond the sample always counts, but a mere difference only
    where the sample could be wrong without a sign: in a Gaussian's weights, and along a funnel.
    """
    errors, (low, high) = np.zeros((2, len(moments.sd))), estimate.sample.span
    if estimate.sample.chains:
        is_compared = np.isin(np.arange(len(low)), problem.hints.governing)
    else:
        is_compared = ~np.isin(np.arange(len(low)), estimate.hyper)
    if findings.reached is not None and estimate.sample.chains:
        errors[1, findings.reached.params] = (
            findings.reached.missed(moments.mean, moments.sd, estimate.sample.span) / 2
        )
    exists = ~findings.without_variance
    for tail in findings.tails:
        mean, sd = moments.values[:, i := tail.param]
        is_rough = tail.is_marginal and tail.error > ROUGH_ERROR
        if not exists[i] or (
            is_rough and not np.log(tail.sd / sd) > ROUGH_DISAGREEMENT * tail.error
        ):
            continue
        found = np.array([0.0, tail.missed(mean, sd, low[i], high[i]) / 2])
        if tail.is_marginal and tail.profile.closed and is_compared[i]:
            gap = np.array([abs(tail.mean - mean) / sd, max(np.log(tail.sd / sd), 0.0)])
            chance = DISAGREEMENT * np.hypot(
                moments.errors[:, i] / sd, tail.error * np.array([2, 1])
            )
            # A reading that missed mass which the sample found has the wrong mean too.
            if not np.log(sd / tail.sd) > chance[1]:
                found = np.maximum(found, np.where(gap > chance, gap, 0.0))
        errors[:, i] = np.maximum(errors[:, i], found)
    return errors


def _against_divergences(estimate: Estimate, moments: Moments) -> Array:
    """Return an error for the sd of each parameter in one of whose tails the divergences gather."""
    errors, points = np.zeros((2, len(moments.sd))), estimate.divergent_at
    if points is None:
        return errors
    depths = tail_depths(points, moments.mean, moments.sd)
    errors[1] = MISSED_PER_DIVERGENCE * estimate.divergent * depths**2
    # The mouth of a funnel can hide any amount of mass.
    funnels = np.intersect1d(np.flatnonzero(depths), np.setdiff1d(estimate.blind, estimate.hyper))
    errors[1, funnels] = np.maximum(errors[1, funnels], GROSS_ERROR / 2)
    return errors
