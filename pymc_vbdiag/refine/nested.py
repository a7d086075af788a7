"""The second rung: importance sampling from a nested Laplace approximation.

The held coordinates are drawn from what the walks along their axes showed. Each draw gets its own
Laplace approximation to the rest, so a funnel's neck is fitted as closely as its mouth.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.blocks import Dependence
from pymc_vbdiag.core.curvature import Root
from pymc_vbdiag.core.laplace import Planes
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.refine.estimate import (
    ACCEPTABLE_NOISE,
    GOAL_NOISE,
    MAX_KHAT,
    OUT_OF_BUDGET,
    Estimate,
)
from pymc_vbdiag.refine.moments import Controls, Moments, Sample, estimate_moments, shared_factor
from pymc_vbdiag.refine.rounds import MIN_ROUNDS, Draws, Rounds
from pymc_vbdiag.refine.skeleton import MAX_SPREAD, Skeleton
from pymc_vbdiag.refine.weights import Weights, efficiency, smooth

MAX_EFFORT = 4.0
MIN_EFFICIENCY = 0.15
EVEN_EFFICIENCY = 0.6
MAX_LOST_PLANES = 0.02
# The least dense planes that together hold this much mass are left out. With vague priors they
# can own the variance, although ten thousand exact draws would hardly visit them.
REMOTE_MASS = 1e-4
# What leaving them out changes counts as error, up to this share of a standard deviation.
MAX_REMOTE_ERROR = 0.01


class _Standing(NamedTuple):
    """Where the sampling stands after a round."""

    sample: Sample
    moments: Moments
    weights: Weights
    ess: float
    doubt: str


def nested_sample(
    skeleton: Skeleton, rng: np.random.Generator, *, pool_size: int, patience: float
) -> Estimate | None:
    """Draw rounds of planes until the moments are settled, or `patience` evaluations are spent."""
    if not skeleton.walks or skeleton.spread > MAX_SPREAD:
        return None
    target, held = skeleton.planes.target, skeleton.planes.held[0]
    start, rounds, standing = target.evals, None, None
    with suppress(BudgetExhausted):
        rounds, before = Rounds(skeleton, rng), target.evals
        while rounds.advance():
            spent, before = 2 * target.evals - before - start, target.evals
            if len(rounds.lost) >= MIN_ROUNDS:
                standing = _judge(rounds.draws, held)
                if rounds.full or _done(standing, spent / patience, pool_size):
                    break
    if rounds is None or not rounds.lost:
        return None
    sample, moments, weights, ess, doubt = standing or _judge(rounds.draws, held)
    if len(rounds.lost) < MIN_ROUNDS:
        doubt = OUT_OF_BUDGET
    # With nothing left to integrate, an impossible plane is simply an impossible point.
    elif skeleton.planes.dim and np.mean(rounds.lost) > MAX_LOST_PLANES:
        doubt = "the density is impossible on too many planes"
    return Estimate.from_sample(
        "nested_laplace",
        sample,
        moments,
        ess=ess,
        doubt=doubt,
        khat=weights.khat,
        dependence=_dependence(skeleton.planes, rounds.peak.root, sample),
    )


def _done(standing: _Standing, effort: float, pool_size: int) -> bool:
    """Return whether to stop, if one more round would bring the cost to `effort` patiences."""
    noise = standing.moments.noise.max()
    if standing.doubt:
        return effort > 1 or standing.weights.ess < MIN_EFFICIENCY / 3 * len(standing.sample.points)
    if noise < GOAL_NOISE:
        # Once the moments are settled, more distinct draws are not worth all the patience.
        return standing.ess > pool_size / 2 or effort > 0.7
    # Going on is cheaper than starting chains, as long as the end is in sight.
    in_sight = effort * (noise / ACCEPTABLE_NOISE) ** 2 < MAX_EFFORT
    return effort > 1 and (noise < ACCEPTABLE_NOISE or not in_sight)


def _dependence(planes: Planes, root: Root, sample: Sample) -> Dependence:
    """Return the covariance that comes from the held coordinates, the other hubs and the blocks."""
    centres = sample.points if sample.controls is None else sample.controls.centre
    held = shared_factor(centres, sample.points[:, planes.held], sample.weights)
    factor, arrow = np.hstack([held, planes.lift(root.columns).T]), root.arrow
    if arrow.blocks.shape[1] < 2 or not planes.dim:
        return Dependence(factor)
    members, rows = planes.free[arrow.blocks[~arrow.padding]], root.blocks.matrices[~arrow.padding]
    block, block_factor = np.full(len(factor), -1), np.zeros((len(factor), rows.shape[1]))
    block[members] = np.nonzero(~arrow.padding)[0]
    block_factor[members] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return Dependence(factor, block, block_factor)


def _judge(draws: Draws, held: int) -> _Standing:
    """Weigh the draws; `held` is any held coordinate, which tells the planes apart."""
    order, raw = np.argsort(draws.log_plane_density), special.softmax(draws.log_weights)
    remote = order[np.cumsum(raw[order]) < REMOTE_MASS]
    log_weights = draws.log_weights.copy()
    log_weights[remote] = -np.inf
    weights = smooth(log_weights)
    # Stein's identity needs a density that falls smoothly to zero.
    smoothly = np.isfinite(draws.log_weights).all()
    controls = Controls(draws.drift, draws.variance, draws.centre) if smoothly else None
    sample = Sample(draws.points, weights.values, draws.streams, controls)
    moments = estimate_moments(sample)
    left_out = raw[remote] @ ((draws.points[remote] - moments.mean) / moments.sd) ** 2 / 2
    remote_error = np.minimum(left_out, MAX_REMOTE_ERROR) * moments.sd
    moments = moments._replace(mcse_sd=np.hypot(moments.mcse_sd, remote_error))

    _, planes = np.unique(draws.points[:, held], return_inverse=True)
    ess = 1 / (np.bincount(planes, weights.values) ** 2).sum()
    share, doubt = efficiency(np.delete(log_weights, remote)), ""
    if share < MIN_EFFICIENCY or (weights.khat > MAX_KHAT and share < EVEN_EFFICIENCY):
        doubt = "its importance weights are too uneven"
    return _Standing(sample, moments, weights, ess, doubt)
