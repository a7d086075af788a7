"""Climb from the cheapest estimate to the dearest, only as far as the judge demands."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.covariance import MAX_ENTRYWISE_DIM, covariance_of
from pymc_vbdiag.refine.estimate import (
    ACCEPTABLE_NOISE,
    GOAL_CORRELATION,
    GOAL_NOISE,
    MAX_NOISE,
    Estimate,
    Estimates,
    Judgement,
)
from pymc_vbdiag.refine.judge import (
    BENEFIT_OF_DOUBT,
    CONTRADICTED,
    PASSING_GUARDS,
    is_within_reach,
    judge,
)
from pymc_vbdiag.refine.rungs.chains import chains
from pymc_vbdiag.refine.rungs.importance import affine_gaussian, importance_sampling
from pymc_vbdiag.refine.rungs.nested import nested_laplace

Rung = Callable[[Context], Estimates]

RUNGS: dict[str, Rung] = {
    "importance sampling": importance_sampling,
    "nested Laplace": nested_laplace,
    "chains": chains,
}
UNREFINED: dict[str, Rung] = {"importance sampling": affine_gaussian}

MIN_GROWTH, MAX_GROWTH = 1.2, 2.0
MAX_RETRIES = 3
MIN_POOL = 1000
# Correlations that are still rough are worth this many times a rung's allowance.
CORRELATION_EFFORT = 2.0
# Below this effective size even an unreliable estimate is worse than the affine Gaussian.
USABLE_ESS = 30
# Chains this long are better for most parameters, however slowly a few of them mix.
USABLE_DRAWS = 400

logger = logging.getLogger(__name__)


@dataclass
class _Run:
    """One rung's estimates, the last judgement of them, and the evaluations that they took."""

    estimates: Estimates
    judgement: Judgement | None = None
    spent: int = 0
    set_up: float = 0.0

    def note(self, judgement: Judgement, spent: int) -> None:
        """Take a new judgement. The cost of the latest draws tells what went on setting up."""
        draws = judgement.estimate.draws
        if self.judgement and (added := draws - self.judgement.estimate.draws) > 0:
            self.set_up = max(spent - draws * max(spent - self.spent, 1) / added, 0.0)
        self.judgement, self.spent = judgement, spent

    @property
    def price(self) -> float:
        """The evaluations that a noise of 1 would cost, since its square falls as one over them."""
        return self.judgement.noise**2 * (self.spent - self.set_up) if self.judgement else np.inf

    def outbids(self, other: "_Run", remaining: float) -> bool:
        """Whether this rung is clearly the cheaper, and would be reliable within the budget."""
        is_in_reach = self.price < MAX_NOISE**2 * (self.spent - self.set_up + remaining)
        return is_in_reach and BENEFIT_OF_DOUBT * self.price < other.price


def climb(context: Context) -> None:
    """Add judgements to the context until one is reliable and precise, or no rung is left."""
    if context.survey.affine.unbounded.any():
        return
    rungs = list((RUNGS if context.settings.refine else UNREFINED).items())
    position, retries = 0 if context.problem.progress.chains is None else len(rungs) - 1, 0
    fallback: _Run | None = None
    while position < len(rungs):
        (stage, rung), position = rungs[position], position + 1
        context.settings.on_stage(stage)
        run, is_last = _Run(rung(context)), position == len(rungs)
        rival = fallback if is_last else None
        if not (judgement := _follow(run, context, is_last=is_last, rival=rival)):
            continue
        if not judgement.doubt and judgement.noise < ACCEPTABLE_NOISE:
            return
        if rival and rival.outbids(run, context.problem.target.remaining):
            # The last rung buys less than the one before it, which gets the rest of the budget.
            _follow(rival, context, is_last=True)
            return
        fallback = None if judgement.doubt or len(judgement.contradicted) else run
        # A contradiction is resolved by holding those parameters, from the second rung on.
        context.contradicted = _news(judgement, context)
        if retries < MAX_RETRIES and context.holds_more():
            position, retries = min(position - 1, 1), retries + 1


def best_judgement(context: Context) -> Judgement:
    """Judge every estimate again by all that is known now, and return the most useful."""

    def merit(judgement: Judgement) -> tuple[float, bool, float]:
        evidence, noises = judgement.estimate.evidence, judgement.noises
        share = (noises < MAX_NOISE).mean() if len(noises) and not judgement.doubt else 0.0
        is_long = evidence.chains and judgement.estimate.draws >= USABLE_DRAWS
        usable = judgement.estimate.sample is None or evidence.ess > USABLE_ESS or bool(is_long)
        return float(share), usable, -judgement.noise if share else 0.0

    untested = Estimate.untested("affine", context.survey.affine.gaussian)
    estimates = [untested, *(judgement.estimate for judgement in context.judgements)]
    return max((judge(estimate, context) for estimate in reversed(estimates)), key=merit)


def _follow(
    run: _Run, context: Context, *, is_last: bool, rival: _Run | None = None
) -> Judgement | None:
    """Draw on one rung for as long as that pays; None if it has nothing to offer."""
    target, earlier = context.problem.target, run.judgement
    start = target.evals - run.spent
    with suppress(StopIteration, BudgetExhausted):
        estimate = earlier.estimate if earlier else next(run.estimates)
        while True:
            context.latest = judgement = judge(estimate, context)
            run.note(judgement, max(target.evals - start, 1))
            logger.debug(
                "%s: %d draws, %d evaluations in all, noise %.3f, efficiency %.2f, holding %s. %s",
                *(estimate.source, estimate.draws, target.evals, judgement.noise),
                *(estimate.evidence.efficiency, estimate.evidence.held, judgement.doubt),
            )
            growth = _growth(judgement, run.spent, context, is_last=is_last)
            if growth < MIN_GROWTH or (rival and rival.outbids(run, target.remaining)):
                break
            estimate = run.estimates.send(growth)
    if run.judgement is not None:
        context.judgements[:] = [one for one in context.judgements if one is not earlier]
        context.judgements.append(run.judgement)
    return run.judgement


def _growth(judgement: Judgement, spent: int, context: Context, *, is_last: bool) -> float:
    """Return the factor on a rung's draws that is worth its cost, given what it has `spent`."""
    estimate, noise = judgement.estimate, judgement.noise
    effort = spent / estimate.allowance
    if is_last and not is_within_reach(judgement, 1 + context.problem.target.remaining / spent):
        return 0.0
    if judgement.doubt or noise > ACCEPTABLE_NOISE:
        return min(_growth_to_reliable(judgement, spent, context, is_last=is_last), MAX_GROWTH)
    growth = np.clip((noise / GOAL_NOISE) ** 2, MIN_GROWTH, MAX_GROWTH) * (noise > GOAL_NOISE)
    if estimate.gaussian is None and estimate.pool is None:
        pool = max(context.settings.draws, MIN_POOL * (len(estimate.moments.sd) <= MAX_DENSE_DIM))
        # Draws that share their hyperparameters still differ in the rest.
        distinct = np.sqrt(estimate.evidence.ess * estimate.draws * estimate.evidence.efficiency)
        # Unlike the noise, this need is known in advance, so it is met in one step.
        growth = max(growth, pool / distinct)
    if (growth := min(growth, 1 / effort)) < MIN_GROWTH < CORRELATION_EFFORT / effort:
        shortfall = _correlation_shortfall(judgement)
        return min(shortfall**2, CORRELATION_EFFORT / effort, MAX_GROWTH)
    return growth


def _growth_to_reliable(
    judgement: Judgement, spent: int, context: Context, *, is_last: bool
) -> float:
    estimate, has_news = judgement.estimate, bool(len(_news(judgement, context)))
    effort = spent / estimate.allowance
    if judgement.doubt in (*PASSING_GUARDS, CONTRADICTED):
        return MAX_GROWTH if is_last else (not has_news) / effort
    if judgement.doubt:
        # What no rung will make reliable can still be made more nearly right.
        return is_last / effort
    needed = (judgement.noise / ACCEPTABLE_NOISE) ** 2
    # The first few draws say little about how the noise will fall.
    is_early = effort < 1 and not has_news
    is_near = spent * min(needed, MAX_GROWTH**2) < estimate.ceiling
    return max(needed, MIN_GROWTH) if is_last or is_early or is_near else 0.0


def _correlation_shortfall(judgement: Judgement) -> float:
    """Return how far off the worst correlation is likely to be, as a multiple of the goal."""
    if len(judgement.moments.sd) > MAX_ENTRYWISE_DIM:
        return 0.0
    if (errors := covariance_of(judgement).mcse_corr) is None:
        return 0.0
    # The k-th largest error is exceeded by the worst of k, which lies about this many errors out.
    ranked = -np.sort(-np.nan_to_num(errors), axis=None)[::2]
    reach = np.sqrt(2 * np.log(2 * np.arange(1, len(ranked) + 1) + 2))
    return float((ranked * reach).max() / GOAL_CORRELATION)


def _news(judgement: Judgement, context: Context) -> Array:
    """Return what an estimate got wrong, and is not yet held."""
    held = judgement.estimate.evidence.held
    news = judgement.contradicted[~np.isin(judgement.contradicted, held)]
    # A scale that is wrong spoils all that it governs.
    scales = news[np.isin(news, context.problem.hints.scales)]
    return scales if len(scales) else news
