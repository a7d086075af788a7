"""The second rung: importance sampling from a nested Laplace approximation.

The held coordinates are drawn from what the walks along their axes showed. Each draw gets its own
Laplace approximation to the rest, so a funnel's neck is fitted as closely as its mouth.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.laplace import Conditional
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.refine.estimate import GOAL_NOISE, MAX_KHAT, OUT_OF_BUDGET, Estimate
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.proposals import Mixture, Product, Proposal, Student
from pymc_vbdiag.refine.skeleton import Skeleton
from pymc_vbdiag.refine.weights import efficiency, smooth, student_draws

# Beyond this spread of the conditional log weights, chains are the better buy.
MAX_SPREAD = 1.3
# Independent Sobol streams, whose scatter gives the error bars.
STREAMS = 16
PLANES_PER_ROUND = 4
MIN_ROUNDS = 2
PILOT_PLANES = 64
MAX_PILOTS = 3
GOOD_PILOT = 0.4
TEMPERING = 0.6
# A proposal need not sit exactly on the mode: the weights make up for it.
LOOSE_MODE = 0.2
MIN_EFFICIENCY = 0.15
EVEN_EFFICIENCY = 0.6
MAX_LOST_PLANES = 0.02
# The least dense planes that together hold this much mass are left out. With vague priors they
# can own the variance while no sampler, NUTS included, would ever visit them.
REMOTE_MASS = 3e-5
KEPT_ROOTS = 128


class Draws(NamedTuple):
    """Weighted draws from planes, as columns."""

    points: Array
    log_weights: Array
    log_conditional_weights: Array
    log_plane_density: Array
    streams: Array
    drift: Array
    variance: Array
    centre: Array


class _Solver:
    """Finds the Laplace approximation on any plane, starting from the nearest known one."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        self._scales = np.sqrt([profile.variance for profile in skeleton.profiles])
        self._known: list[tuple[Array, Conditional]] = []
        self._paths = []
        for axis, walk in zip(np.eye(len(skeleton.walks)), skeleton.walks, strict=True):
            nodes = sorted(walk.found)
            self._known += [(node * axis, walk.found[node]) for node in nodes]
            modes = [np.r_[walk.found[node].mode, 0.0] for node in nodes]
            self._paths.append((make_interp_spline(nodes, modes, k=2), nodes[0], nodes[-1]))
        self._on_axes = len(self._known)
        self.solved = self.lost = 0

    def __call__(self, position: Array) -> Conditional | None:
        distances = [np.abs((known - position) / self._scales).sum() for known, _ in self._known]
        neighbour, near = self._known[int(np.argmin(distances))]
        predicted = near.mode + self._travel(position) - self._travel(neighbour)
        held = self._skeleton.held_values(position)
        self.solved += 1
        for start in (predicted, near.mode):
            found = self._skeleton.planes.laplace(held, start, near.root, tolerance=LOOSE_MODE)
            if found is not None:
                if found.converged:
                    self._known.append((position, found))
                    del self._known[self._on_axes : -KEPT_ROOTS]
                return found
        # With nothing left to integrate, an impossible plane is simply an impossible point.
        self.lost += bool(self._skeleton.planes.dim)
        return None

    def _travel(self, position: Array) -> Array:
        moves = zip(self._paths, position, strict=True)
        return np.sum([path(min(max(t, low), high)) for (path, low, high), t in moves], axis=0)[:-1]


def nested_sample(
    skeleton: Skeleton, rng: np.random.Generator, *, pool_size: int, patience: float
) -> Estimate | None:
    """Draw rounds of planes until the moments are settled, or `patience` evaluations are spent."""
    if not skeleton.walks or skeleton.spread > MAX_SPREAD:
        return None
    target, solve = skeleton.planes.target, _Solver(skeleton)
    start, rounds, judged = target.evals, [], None
    with suppress(BudgetExhausted):
        parts = _adapt(skeleton, solve, rng)
        streams = [Mixture(parts, len(skeleton.walks), rng) for _ in range(STREAMS)]
        while True:
            before = target.evals
            if (draws := _round(skeleton, solve, streams, rng)) is None:
                break
            rounds.append(draws)
            judged = _judge(Draws(*map(np.concatenate, zip(*rounds, strict=True))), len(rounds))
            sample, moments, weights, doubt = judged
            settled = moments.noise.max() < GOAL_NOISE and weights.ess > pool_size / 2 and not doubt
            hopeless = weights.ess < MIN_EFFICIENCY / 3 * len(sample.points)
            spent = 2 * target.evals - before - start > patience
            if len(rounds) >= MIN_ROUNDS and (settled or hopeless or spent):
                break
    if judged is None:
        return None
    sample, moments, weights, doubt = judged
    if not skeleton.closed or solve.lost > MAX_LOST_PLANES * solve.solved:
        doubt = "a scale parameter could not be followed into its tails"
    # Draws from one plane share their held values.
    _, planes = np.unique(sample.points[:, skeleton.planes.held[0]], return_inverse=True)
    ess = min(weights.ess, 1 / (np.bincount(planes, weights.values) ** 2).sum())
    return Estimate.from_sample(
        "nested_laplace", sample, moments, ess=ess, doubt=doubt, khat=weights.khat
    )


def _adapt(skeleton: Skeleton, solve: _Solver, rng: np.random.Generator) -> list[Proposal]:
    """Return the parts of the proposal: the axes' product, and a Student t for what it misses."""
    product, count = Product(skeleton.profiles, TEMPERING), len(skeleton.walks)
    parts: list[Proposal] = [product]
    if count == 1:
        return parts
    cov = np.diag([profile.variance for profile in skeleton.profiles])
    pilots = PILOT_PLANES * (1 if skeleton.planes.dim else 4)
    for attempt in range(MAX_PILOTS):
        mixture = Mixture(parts, count, rng)
        positions = mixture.draw(pilots)
        log_weights = _log_masses([solve(t) for t in positions]) - mixture.logpdf(positions)
        if not (share := efficiency(log_weights)):
            break
        weights = special.softmax(log_weights)
        mean = weights @ positions
        # The last guess counts as two draws, so that a few heavy weights cannot collapse it.
        scatter = ((positions - mean).T * weights) @ (positions - mean)
        cov = (share * pilots * scatter + 2 * cov) / (share * pilots + 2)
        student = Student(Gaussian(mean, np.linalg.cholesky(1.2 * cov)))
        parts = (
            [product, student] if not attempt and share > GOOD_PILOT else [student] * 3 + [product]
        )
        if share > GOOD_PILOT:
            break
    return parts


def _log_masses(conditionals: list[Conditional | None]) -> Array:
    return np.array([-np.inf if found is None else found.log_mass for found in conditionals])


def _round(
    skeleton: Skeleton, solve: _Solver, streams: list[Mixture], rng: np.random.Generator
) -> Draws | None:
    """Fit the next planes of every stream, and draw from each in proportion to its weight."""
    planes = skeleton.planes
    each = PLANES_PER_ROUND * (1 if planes.dim else 8)
    positions = np.vstack([stream.draw(each) for stream in streams])
    before = planes.target.evals
    conditionals = [solve(position) for position in positions]
    cost = (planes.target.evals - before) / len(positions)
    log_proposal = streams[0].logpdf(positions)
    if not np.isfinite(log_masses := _log_masses(conditionals)).any():
        return None
    # A normal conditional needs few draws, since the control variates remove their noise.
    usual = np.clip(3 * cost * skeleton.spread, 4, 40) if planes.dim else 0
    shares = special.softmax(log_masses - log_proposal) * len(positions)
    batches = []
    for i, found in enumerate(conditionals):
        if found is None:
            continue
        count = max(round(usual * min(shares[i], 4)), 1)
        z, log_conditional = student_draws(count, planes.dim, rng)
        centre = planes.origin(skeleton.held_values(positions[i])) + planes.lift(found.mode)
        points = centre + planes.lift(found.root.push(z))
        values, gradients = (
            planes.target(points) if planes.dim else (log_masses[[i]], np.zeros_like(points))
        )
        log_weights = values - log_conditional + found.root.log_det
        batches.append(
            Draws(
                points,
                log_weights - log_proposal[i] - np.log(count),
                log_weights - found.log_mass,
                np.full(count, found.log_mass),
                np.full(count, i // each),
                planes.lift(found.root.newton_step(planes.restrict(gradients))),
                np.tile(planes.variances(found.root), (count, 1)),
                np.tile(centre, (count, 1)),
            )
        )
    return Draws(*map(np.concatenate, zip(*batches, strict=True)))


def _judge(draws: Draws, rounds: int) -> tuple:
    """Return the sample, its moments, its weights and any doubt about them."""
    order = np.argsort(draws.log_plane_density)
    remote = order[np.cumsum(special.softmax(draws.log_weights)[order]) < REMOTE_MASS]
    draws = Draws(*(np.delete(column, remote, axis=0) for column in draws))
    weights = smooth(draws.log_weights)
    smoothly = np.isfinite(draws.log_weights).all()
    controls = Controls(draws.drift, draws.variance, draws.centre) if smoothly else None
    sample = Sample(draws.points, weights.values, draws.streams, controls)
    share, doubt = efficiency(draws.log_weights), ""
    if share < MIN_EFFICIENCY or (weights.khat > MAX_KHAT and share < EVEN_EFFICIENCY):
        doubt = "its importance weights are too uneven"
    if rounds < MIN_ROUNDS:
        doubt = OUT_OF_BUDGET
    return sample, estimate_moments(sample), weights, doubt
