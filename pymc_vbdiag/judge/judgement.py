"""Hold a sample against all that is known.

Evidence against single parameters widens their errors, without any cap. Evidence against the whole
sample is a doubt.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.covariance import Covariance, LowRank
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, MAX_STORED_VALUES, max_draws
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
from pymc_vbdiag.judge.divergences import tail_depths
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.remote import remote_variance
from pymc_vbdiag.modes.symmetries import Symmetry, moved_by
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.pareto import MAX_PARETO_K
from pymc_vbdiag.sample.weighted import EVEN_WEIGHT, Moments, Sample

# A smaller sample cannot even measure its own errors.
MIN_DRAWS = 96
# A heavy draw further out than this many sds shows a region that the proposal misses.
TAIL_SDS = 2.5
# The share of the hyperparameters' mass for which the conditionals may fail.
MAX_LOST = 0.02
# Chains with this R-hat disagree. They vouch for nothing if they do on a scale,
UNMIXED_RHAT = 1.05
# or on this share of the parameters.
MAX_UNMIXED = 0.25
# With this R-hat, even a symmetry of a single variable is taken to keep them apart.
STALLED_RHAT = 1.2
# The share of the draws that may diverge.
MAX_DIVERGENT = 0.005
# Each divergence in a tail may stand for this many draws that the chains failed to make there.
MISSED_PER_DIVERGENCE = 5.0
# A measured marginal disagrees with a sample from this many errors on.
DISAGREEMENT = 3.0
# One whose own error is above this many sds has no telling shape.
ROUGH_ERROR = 0.15
# It counts only if it is wider than the sample by this many of its errors.
ROUGH_DISAGREEMENT = 5.0
# A line is a conditional, which is seldom this many times as wide as the marginal. If it is, the
# sample may hold only a spike of which the line saw the slab.
MAX_LINE_WIDTH = 4.0


@dataclass(frozen=True)
class Judgement:
    """What the judge made of a sample.

    Attributes
    ----------
    params : Assessment
        That of the flat vector.
    doubts : set
        Why nothing can be trusted.
    contradicted : array
        The parameters whose own density was seen to differ, the worst first.
    symmetries : list
        Those that keep the chains from mixing.
    passed_on, lasting : array of shape (2, d)
        The parameters' errors, in sds, that count against any function of them; and the part that
        more draws would not reduce.
    """

    problem: Problem
    drawn: Drawn
    findings: Findings
    params: Assessment
    doubts: frozenset[Doubt]
    contradicted: Array
    symmetries: list[Symmetry]
    passed_on: Array
    lasting: Array
    _values: dict[str, Array] = field(default_factory=dict, init=False)

    @cached_property
    def variables(self) -> dict[str, Assessment]:
        """The assessment of each of the user's variables."""
        return {name: self._assess(name) for name in self.problem.variables}

    @property
    def goals(self) -> list[Assessment]:
        """What must be settled: the user's variables, or else the flat vector."""
        return list(self.variables.values()) or [self.params]

    def sample_for(self, name: str) -> Sample:
        """Return as much of the sample as memory allows for one variable."""
        size, sample = self.problem.variables[name].size, self.drawn.sample
        return sample if size <= self.problem.dim else sample.thinned(max_draws(size))

    def values_of(self, name: str) -> Array:
        """Return a variable at that sample's draws; it is kept if there is room for all."""
        if name in self._values:
            return self._values[name]
        values = self.problem.values_of(name, self.sample_for(name).points)
        if self._has_room_for_values:
            self._values[name] = values
        return values

    @cached_property
    def _has_room_for_values(self) -> bool:
        size = sum(one.size for one in self.problem.variables.values())
        return size * len(self.drawn.sample) <= MAX_STORED_VALUES

    def _assess(self, name: str) -> Assessment:
        variable, sample = self.problem.variables[name], self.sample_for(name)
        if variable.is_identity:
            assert variable.own is not None
            return self.params.take(variable.own)
        expand = partial(self.problem.values_of, name)
        found = assess(sample, values := self.values_of(name))
        for bias, is_lasting in ((self.passed_on, False), (self.lasting, True)):
            if variable.is_aligned:
                own = bias[:, variable.own]
            else:
                own = inherited(sample, values, variable.sources, np.minimum(bias, 1.0))
            found = found.disputed(own, is_lasting=is_lasting)
        found = found.unidentified(moved_elements(sample, found, self.symmetries, expand))
        if len(sample) < len(self.drawn.sample):
            # Memory holds no more of this variable's draws, however many are made.
            found = replace(found, is_hopeless=found.is_hopeless | ~found.is_precise)
        if variable.has_steps and len(variable.sources):
            found = with_jumps(sample, variable.sources, values, found, expand)
        tails = [one for one in self.findings.tails if one.is_marginal]
        if tails := [one for one in tails if one.param in variable.sources]:
            found = found.with_unseen(remote_variance(sample, tails, found.moments, expand))
        return with_rare_events(sample, found, expand)


def judge(problem: Problem, drawn: Drawn, findings: Findings) -> Judgement:
    """Return a sample's errors and doubts, in the light of what the probes found."""
    sample, dim = drawn.sample, problem.dim
    params = assess(sample, sample.points)
    symmetries = [one for one in findings.symmetries or [] if _stalls(one, params)]
    moved, moments = moved_by(symmetries, dim), params.moments
    own = np.fmax(
        _against_tails(problem, drawn, moments, findings),
        _against_divergences(drawn, moments),
    )
    own[:, moved] = 0.0
    passed_on = np.fmax(own, inherited(sample, sample.points, np.arange(dim), own, least=0.0))
    lasting = np.where(findings.without_variance, np.inf, np.zeros((2, dim)))
    passed_on[:, moved] = lasting[:, moved] = 0.0
    params = params.disputed(passed_on).disputed(lasting, is_lasting=True).unidentified(moved)

    severity = np.maximum(own[0] / 2, own[1])
    contradicted = np.argsort(-severity)[: np.count_nonzero(severity > MAX_NOISE / 2)]
    doubts = _doubts(problem, drawn, params, findings, severity.max())
    return Judgement(
        problem, drawn, findings, params, doubts, contradicted, symmetries, passed_on, lasting
    )


def untested(
    problem: Problem, gaussian: Gaussian, count: int, rng: np.random.Generator
) -> Judgement:
    """Return the judgement of a Gaussian's own draws, which no density has weighed."""
    sample, no_bias = Sample.unweighted(gaussian.draw(count, rng)), np.zeros((2, problem.dim))
    cov = LowRank.with_sd(gaussian.sd) if problem.dim > MAX_DENSE_DIM else gaussian.cov
    found = assess(sample, sample.points)
    moments = found.moments.replaced(np.array([gaussian.mean, gaussian.sd]), found.moments.errors)
    return Judgement(
        problem,
        Drawn("affine", sample, lambda _: Covariance(cov)),
        Findings(np.zeros(problem.dim, dtype=bool)),
        replace(found, moments=moments),
        frozenset({Doubt.FEW_DRAWS}),
        contradicted=no_indices(),
        symmetries=[],
        passed_on=no_bias,
        lasting=no_bias,
    )


def _doubts(
    problem: Problem, drawn: Drawn, params: Assessment, findings: Findings, severity: float
) -> frozenset[Doubt]:
    count = len(drawn.sample)
    closed = [tail.param for tail in findings.tails if tail.is_marginal and tail.profile.closed]
    unmixed = (params.rhat > UNMIXED_RHAT) & params.is_identified
    # However many draws there are, weights near a thousandth have no tail that matters.
    is_even = drawn.sample.weights.max() < EVEN_WEIGHT / min(count, 1000)
    # The limit on Pareto k suits the number of draws (Vehtari et al., 2024).
    is_heavy = drawn.khat > min(1 - 1 / np.log10(count), MAX_PARETO_K) and not is_even
    guards = {
        Doubt.FEW_DRAWS: count < MIN_DRAWS,
        Doubt.UNEVEN: drawn.efficiency < drawn.min_efficiency,
        Doubt.LOST: drawn.lost > MAX_LOST,
        Doubt.BLIND: not np.isin(drawn.blind, closed).all(),
        Doubt.DIVERGED: drawn.divergent > MAX_DIVERGENT,
        Doubt.UNMIXED: unmixed[problem.hints.governing].any() or unmixed.mean() > MAX_UNMIXED,
        Doubt.CONTRADICTED: severity > GROSS_ERROR,
        Doubt.HEAVY: is_heavy or _outweighs_a_tail(drawn, params.moments),
    }
    return frozenset(doubt for doubt, fails in guards.items() if fails)


def _outweighs_a_tail(drawn: Drawn, moments: Moments) -> bool:
    """Return whether a draw owns much of a hyperparameter's variance by its large weight.

    Their proposal is meant to be wider than the posterior, so its remote draws should be light. A
    heavy one shows a region, such as a curved ridge, of which the rest was not drawn at all.
    """
    sample, hyper = drawn.sample, drawn.hyper
    is_heavy = sample.weights * len(sample) > EVEN_WEIGHT
    z = (sample.points[np.ix_(is_heavy, hyper)] - moments.mean[hyper]) / moments.sd[hyper]
    shares = sample.weights[is_heavy, None] * z**2
    return bool(((shares > DOMINANT_SHARE) & (np.abs(z) > TAIL_SDS)).any())


def _stalls(symmetry: Symmetry, params: Assessment) -> bool:
    """Return whether chains disagree along a symmetry by more than a slow start explains."""
    is_telling = len(symmetry.blocks) > 1 or symmetry.is_broken_by(params.moments)
    limit = UNMIXED_RHAT if is_telling else STALLED_RHAT
    return bool((params.rhat[symmetry.moved] > limit).any())


def _against_tails(problem: Problem, drawn: Drawn, moments: Moments, findings: Findings) -> Array:
    """Return the errors of means and sds, in sds, that each parameter's own densities show.

    These are approximations, so mass beyond the sample always counts, but a mere difference only
    where the sample could be wrong without a sign: in a Gaussian's weights, and along a funnel.
    """
    errors, (low, high) = np.zeros((2, len(moments.sd))), drawn.sample.span
    is_compared = np.isin(np.arange(len(low)), drawn.untraced)
    if findings.reached is not None:
        errors[1, findings.reached.params] = (
            findings.reached.missed(moments.mean, moments.sd, drawn.sample.span) / 2
        )
    if drawn.unseen is not None:
        errors[1] = np.sqrt(1 + drawn.unseen / moments.sd**2) - 1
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
        if not tail.is_marginal and is_compared[i] and tail.sd > MAX_LINE_WIDTH * sd:
            found[1] = max(found[1], np.log(tail.sd / sd))
        errors[:, i] = np.maximum(errors[:, i], found)
    return errors


def _against_divergences(drawn: Drawn, moments: Moments) -> Array:
    """Return an error for the sd of each parameter in one of whose tails the divergences gather."""
    errors, points = np.zeros((2, len(moments.sd))), drawn.divergent_at
    if points is None:
        return errors
    depths = tail_depths(points, moments.mean, moments.sd)
    errors[1] = MISSED_PER_DIVERGENCE * drawn.divergent * depths**2
    # The mouth of a funnel can hide any amount of mass.
    funnels = np.intersect1d(np.flatnonzero(depths), np.setdiff1d(drawn.blind, drawn.hyper))
    errors[1, funnels] = np.maximum(errors[1, funnels], GROSS_ERROR / 2)
    return errors
