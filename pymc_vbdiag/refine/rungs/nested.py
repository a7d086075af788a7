"""Importance sampling from a nested Laplace approximation.

The hyperparameters are drawn from their measured marginals. Each draw gets its own conditional
Gaussian for the rest, so that a funnel is fitted as closely at its narrow end as at its wide one.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Dependence
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.numerics.conditional import Conditional
from pymc_vbdiag.numerics.student import student_draws
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.covariance import shared_factor
from pymc_vbdiag.refine.estimate import Estimates
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration
from pymc_vbdiag.refine.hyperparameters.proposal import Proposal
from pymc_vbdiag.refine.moments import Sample
from pymc_vbdiag.refine.weights import Draws, weigh
from pymc_vbdiag.refine.witnesses.gradients import MAX_CHORDS, Chords

# Independent Sobol streams, whose scatter gives the error bars.
STREAMS = 16
FIRST_PER_STREAM = 8
# Beyond this spread of the conditional log weights, importance sampling is no match for chains.
MAX_SPREAD = 1.3
# A proposal need not sit exactly on the mode: the weights make up for it.
TOLERANCE = 0.2
MAX_PAIRS = 10
CHORD_EVALS = 300
ALLOWANCE = 8000
ALLOWED_CONDITIONALS = 620


def nested_laplace(context: Context) -> Estimates:
    """Propose the weighted draws' moments."""
    exploration = context.explore()
    if exploration is None or not len(exploration.held) or exploration.spread > MAX_SPREAD:
        return
    sampler, partition = _Sampler(exploration, context.rng), exploration.solver.partition
    blind = np.r_[context.problem.hints.governing, exploration.held]
    allowance = min(ALLOWED_CONDITIONALS * (partition.arrow.cost + 5), ALLOWANCE)
    count = float(FIRST_PER_STREAM * (1 if partition.dim else 4))
    while (draws := sampler.extend(count)) is not None:
        estimate = weigh("nested_laplace", draws, exploration.held, blind, sampler.lost)
        assert estimate.sample is not None
        dependence = partial(_dependence, exploration, sampler.peak, estimate.sample)
        growth = yield replace(
            estimate, chords=sampler.chords, allowance=allowance, dependence=dependence
        )
        count = (growth - 1) * sampler.per_stream


class _Sampler:
    """Draws hyperparameters, and pairs of points from the conditional Gaussian of each.

    Attributes
    ----------
    peak : Conditional
        The one with the highest marginal density so far.
    """

    def __init__(self, exploration: Exploration, rng: np.random.Generator) -> None:
        self._exploration, self._solver, self._rng = exploration, exploration.solver, rng
        self.proposal, self.peak = Proposal(exploration), exploration.centre
        self._streams = [
            stats.qmc.Sobol(len(exploration.held) + 1, rng=rng) for _ in range(STREAMS)
        ]
        self._draws: Draws | None = None
        self.chords: Chords | None = None
        self.per_stream = self._failures = 0
        self._cost = self._solver.partition.arrow.cost + 3.0

    @property
    def lost(self) -> float:
        """The share of the mass at which no conditional could be fitted, going by the proposal."""
        return self._failures / (self.per_stream * STREAMS)

    def extend(self, count: float) -> Draws | None:
        """Draw about `count` more values in each stream; None if budget or memory forbids it."""
        partition, target = self._solver.partition, self._solver.target
        room = max_draws(partition.frame.dim) - (len(self._draws.points) if self._draws else 0)
        affordable = min(0.9 * target.remaining / (self._cost + 2 * self._pairs()), room / 2)
        # Sobol points are best balanced in powers of two.
        if not (count := int(min(count + 3.9, affordable / STREAMS)) // 4 * 4):
            return None
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            uniforms = np.vstack([stream.random(count) for stream in self._streams])
        held, log_proposal = self.proposal.draw(uniforms)
        before, found = target.evals, self._solver.solve(held, TOLERANCE)
        self._cost, self.per_stream = (target.evals - before) / len(held), self.per_stream + count
        # Beyond the nodes overflow is the rule, and only a conditional with a mode is believed.
        covered = self.proposal.covers(held)
        pairs = zip(found, covered, strict=True)
        found = [
            c if c and (inside or np.isfinite(c.log_marginal)) else None for c, inside in pairs
        ]
        fitted = np.array([conditional is not None for conditional in found])
        # With nothing left to integrate, an impossible value is simply an impossible point.
        self._failures += int((covered & ~fitted).sum()) * (partition.dim > 0)
        if fitted.any():
            streams = np.repeat(np.arange(STREAMS), count)[fitted]
            new = self._draw(
                held[fitted], list(filter(None, found)), log_proposal[fitted], streams, room
            )
            self._draws = self._draws.join(new) if self._draws else new
        return self._draws

    def _pairs(self) -> float:
        """Return the usual pairs per conditional. The draws of a normal one have no noise."""
        return np.clip(
            1.5 * self._cost * self._exploration.spread, min(self._cost / 6, 2), MAX_PAIRS
        )

    def _draw(
        self, held: Array, found: list[Conditional], log_proposal: Array, streams: Array, room: int
    ) -> Draws:
        """Draw from each conditional Gaussian, the more the heavier it weighs."""
        partition = self._solver.partition
        log_marginal = np.array([conditional.log_marginal for conditional in found])
        self.peak = max([self.peak, *found], key=lambda conditional: conditional.log_marginal)
        origins = partition.origin(held)
        if not partition.dim:
            none = np.zeros_like(origins)
            return Draws(
                origins, log_marginal - log_proposal, streams, log_marginal, none, none, origins
            )
        ratios = np.nan_to_num(log_marginal - log_proposal, nan=-np.inf)
        shares = special.softmax(ratios) * len(found)
        pairs = np.round(self._pairs() * np.fmin(shares, 4)).clip(
            1, max(room // (2 * len(found)), 1)
        )
        counts = 2 * pairs.astype(int)
        owners, ends = np.repeat(np.arange(len(found)), counts), np.cumsum(counts)
        parts = [
            (slice(end - n, end), c.root) for end, n, c in zip(ends, counts, found, strict=True)
        ]

        z, log_conditional = student_draws(len(owners), partition.dim, self._rng)
        # Mirrored pairs cancel the skew in the weights.
        z[1::2], log_conditional[1::2] = -z[::2], log_conditional[::2]
        centres = (origins + partition.lift(np.array([c.mode for c in found])))[owners]
        points = centres + partition.lift(np.vstack([root.push(z[own]) for own, root in parts]))
        values, gradients = self._solver.target(points)
        if self.chords is None:
            typical = self._rng.permutation(np.flatnonzero(shares[owners[::2]] > 0.02))[:MAX_CHORDS]
            rows = (2 * typical[:, None] + [0, 1]).ravel()
            self.chords = Chords(
                self._solver.target, points[rows], values[rows], gradients[rows], CHORD_EVALS
            )
        slopes = partition.restrict(gradients)
        log_density = log_proposal + np.log(counts) - [root.log_det for _, root in parts]
        return Draws(
            points,
            values - log_conditional - log_density[owners],
            streams[owners],
            log_marginal[owners],
            partition.lift(np.vstack([root.newton_step(slopes[own]) for own, root in parts])),
            np.array([partition.variances(root) for _, root in parts])[owners],
            centres,
        )


def _dependence(exploration: Exploration, peak: Conditional, sample: Sample) -> Dependence:
    """Return the covariance that comes from the hyperparameters, the other hubs and the blocks."""
    partition, root = exploration.solver.partition, peak.root
    centres = sample.points if sample.controls is None else sample.controls.centre
    held = shared_factor(centres, sample.points[:, partition.held], sample.weights)
    factor, arrow = np.hstack([held, partition.lift(root.columns).T]), root.arrow
    if arrow.blocks.shape[1] < 2 or not partition.dim:
        return Dependence(factor)
    members, rows = (
        partition.latent[arrow.blocks[~arrow.padding]],
        root.blocks.matrices[~arrow.padding],
    )
    block, block_factor = np.full(len(factor), -1), np.zeros((len(factor), rows.shape[1]))
    block[members] = np.nonzero(~arrow.padding)[0]
    block_factor[members] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return Dependence(factor, block, block_factor)
