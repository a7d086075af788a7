"""The second rung: importance sampling from a nested Laplace approximation.

The held coordinates are drawn from what the walks along their axes showed. Each draw gets its own
Laplace approximation to the rest, so a funnel's neck is fitted as closely as its mouth.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.refine.estimate import (
    ACCEPTABLE_NOISE,
    GOAL_NOISE,
    MAX_KHAT,
    OUT_OF_BUDGET,
    Estimate,
)
from pymc_vbdiag.refine.moments import Controls, Moments, Sample, estimate_moments, shared_factor
from pymc_vbdiag.refine.plane_solver import PlaneSolver
from pymc_vbdiag.refine.proposals import Mixture, Product, Proposal, Ridges, Student
from pymc_vbdiag.refine.ridges import trace_ridges
from pymc_vbdiag.refine.skeleton import MAX_SPREAD, Skeleton
from pymc_vbdiag.refine.weights import Weights, efficiency, smooth, student_draws

# Independent Sobol streams, whose scatter gives the error bars.
STREAMS = 16
PLANES_PER_ROUND = 4
MIN_ROUNDS = 2
MAX_EFFORT = 4.0
# Ridges cost the square of the number of held coordinates.
MAX_RIDGES = 4
MIN_EFFICIENCY = 0.15
EVEN_EFFICIENCY = 0.6
MAX_LOST_PLANES = 0.02
# The least dense planes that together hold this much mass are left out. With vague priors they
# can own the variance, although ten thousand exact draws would hardly visit them.
REMOTE_MASS = 1e-4
# What leaving them out changes counts as error, up to this share of a standard deviation.
MAX_REMOTE_ERROR = 0.01


class Draws(NamedTuple):
    """Weighted draws from planes, as columns."""

    points: Array
    log_weights: Array
    log_plane_density: Array
    streams: Array
    drift: Array
    variance: Array
    centre: Array

    @classmethod
    def join(cls, batches: list["Draws"]) -> "Draws":
        """Concatenate batches."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))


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
    target, solve = skeleton.planes.target, PlaneSolver(skeleton)
    start, lost, everything, standing = target.evals, [], None, None
    most = max_draws(skeleton.planes.frame.dim)
    with suppress(BudgetExhausted):
        parts = _proposal(skeleton, solve)
        streams = [Mixture(parts, len(skeleton.walks), rng) for _ in range(STREAMS)]
        while True:
            before = target.evals
            draws, lost_share = _round(skeleton, solve, streams, rng)
            if draws is None:
                break
            lost.append(lost_share)
            full = (len(lost) + 1) * len(draws.points) > most
            # Rebinding frees the parts, which matters when there are very many parameters.
            everything = draws = Draws.join([everything, draws]) if everything else draws
            standing = _judge(everything, skeleton.planes.held[0])
            spent = 2 * target.evals - before - start
            if len(lost) >= MIN_ROUNDS and (full or _done(standing, spent / patience, pool_size)):
                break
    if standing is None:
        return None
    sample, moments, weights, ess, doubt = standing
    if len(lost) < MIN_ROUNDS:
        doubt = OUT_OF_BUDGET
    # With nothing left to integrate, an impossible plane is simply an impossible point.
    elif skeleton.planes.dim and np.mean(lost) > MAX_LOST_PLANES:
        doubt = "the density is impossible on too many planes"
    return Estimate.from_sample(
        "nested_laplace",
        sample,
        moments,
        ess=ess,
        doubt=doubt,
        khat=weights.khat,
        factor=_dependence(skeleton, sample),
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


def _dependence(skeleton: Skeleton, sample: Sample) -> Array:
    """Return a root of the covariance that comes from the held coordinates and the other hubs."""
    planes, root = skeleton.planes, skeleton.centre.root
    centres = sample.points if sample.controls is None else sample.controls.centre
    held = shared_factor(centres, sample.points[:, planes.held], sample.weights)
    hubs = planes.lift(root.columns)
    return np.hstack([held, hubs.T])


def _proposal(skeleton: Skeleton, solve: PlaneSolver) -> list[Proposal]:
    """Return the axes' product, and a second part for the bent tails that it misses."""
    count = len(skeleton.walks)
    if count == 1:
        return [Product(skeleton)]
    ridges = trace_ridges(skeleton, solve.log_mass) if count <= MAX_RIDGES else []
    return [Product(skeleton), Ridges(ridges) if len(ridges) == count else Student(skeleton)]


def _round(
    skeleton: Skeleton, solve: PlaneSolver, streams: list[Mixture], rng: np.random.Generator
) -> tuple[Draws | None, float]:
    """Fit every stream's next planes and draw from them; also return the share not fitted."""
    planes = skeleton.planes
    each = PLANES_PER_ROUND * (1 if planes.arrow.cost > 2 else 2 if planes.dim else 4)
    held = np.vstack([stream.draw(each) for stream in streams])
    before = planes.target.evals
    conditionals = [solve(values) for values in held]
    cost = (planes.target.evals - before) / len(held)
    log_proposal = streams[0].logpdf(held)
    log_masses = np.array([found.log_mass if found else -np.inf for found in conditionals])
    if not np.isfinite(log_masses).any():
        return None, 1.0
    # A normal conditional needs few draws, since the control variates remove their noise.
    usual = np.clip(3 * cost * skeleton.spread, min(cost / 3, 4), 40) if planes.dim else 0
    room = max_draws(planes.frame.dim) / (MIN_ROUNDS * len(held))
    shares = special.softmax(log_masses - log_proposal) * len(held)
    batches = []
    for i, found in enumerate(conditionals):
        if found is None:
            continue
        count = max(round(min(usual * min(shares[i], 4), room)), 1)
        z, log_conditional = student_draws(count, planes.dim, rng)
        centre = planes.origin(held[i]) + planes.lift(found.mode)
        points = centre + planes.lift(found.root.push(z))
        values, gradients = (
            planes.target(points) if planes.dim else (log_masses[[i]], np.zeros_like(points))
        )
        batches.append(
            Draws(
                points,
                values - log_conditional + found.root.log_det - log_proposal[i] - np.log(count),
                np.full(count, found.log_mass),
                np.full(count, i // each),
                planes.lift(found.root.newton_step(planes.restrict(gradients))),
                np.tile(planes.variances(found.root), (count, 1)),
                np.tile(centre, (count, 1)),
            )
        )
    return Draws.join(batches), 1 - len(batches) / len(held)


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
