"""Short chains of an existing sampler, in the best coordinates known."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.problem import Progress
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.numerics.rhat import rank_rhat
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.covariance import sample_covariance
from pymc_vbdiag.refine.estimate import Estimate, Estimates, Evidence
from pymc_vbdiag.refine.hyperparameters.transport import Straightening, Visit, Whitening
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.rungs.chains.runner import (
    BATCHES_PER_CHAIN,
    CHAINS,
    CHORD_EVALS,
    MIN_EVALS,
    Record,
    Runner,
)
from pymc_vbdiag.refine.witnesses.gradients import MAX_CHORDS, Chords, chord_ends

MIN_STEPS = 96
FIRST_STEPS = 256
# Each hyperparameter adds a map to every step.
MAX_STRAIGHTENED = 10
# Trajectories are cut so that the budget buys this many draws. Longer ones follow the directions
# that are least identified, and gain little for the others.
WANTED_DRAWS = 2000
MIN_DEPTH, MAX_DEPTH = 4, 8
# Below these effective shares of the draws a chain diffuses, so twice the length gains fourfold.
DIFFUSIVE_SHARES = (0.12, 0.04)
FIRST_EVALS = 8000
ALLOWANCE = 16_000
# Where memory holds fewer draws than this, chains cannot improve on a sound weighted sample.
FEW_DRAWS = 1000


def chains(context: Context) -> Estimates:
    """Propose the moments of a few chains."""
    problem, gaussian = context.problem, context.survey.affine.gaussian
    target, longest = problem.target, max_draws(gaussian.dim) // CHAINS
    has_sound = any(not judgement.doubt for judgement in context.judgements)
    if problem.kernel is None or target.remaining < MIN_EVALS:
        return
    # No length of chain settles a variance that does not exist.
    if longest < (FEW_DRAWS / CHAINS if has_sound else MIN_STEPS) or context.without_variance.any():
        return
    density: Whitening | Straightening = Whitening(target, gaussian)
    held = no_indices()
    exploration = context.explore()
    # With nothing held, the conditional Gaussian still improves on a diagonal gaussian.
    if exploration and (not gaussian.is_diagonal) <= len(exploration.held) <= MAX_STRAIGHTENED:
        with suppress(BudgetExhausted), target.limit(target.remaining / 3):
            density, held = Straightening(exploration), exploration.held
    depth = int(np.clip(np.log2(max(target.remaining, 1) / WANTED_DRAWS), MIN_DEPTH, MAX_DEPTH))
    # In straightened coordinates long trajectories are rare, and reach the tails.
    depth += 2 * isinstance(density, Straightening)
    runner = Runner(density, problem.kernel, depth, context.rng)
    if (paths := runner.warm_up()) is None:
        return
    record, chords = Record(runner, paths, problem.progress), None
    length = min(record.length + FIRST_STEPS, longest)
    while True:
        # The first look comes early, and leaves the judge enough to check the gradients with.
        first = min(max(target.remaining / 3, FIRST_EVALS), target.remaining - CHORD_EVALS)
        if not record.extend(length, target, target.remaining if chords else first):
            return
        chords = chords or _chords(target, density, record.visits[0][: 2 * MAX_CHORDS])
        sample = _pool(both := record.chains(), gaussian)
        plain, assisted = estimate_moments(sample)
        evidence = Evidence(
            span=sample.span(),
            ess=min(np.quantile((plain.sd / plain.mcse_mean) ** 2, 0.1), len(sample.points)),
            chains=CHAINS,
            rhat=rank_rhat(both[0]),
            divergent=record.divergent_places / len(sample.points),
            divergent_at=np.array(record.divergent_at),
            held=held,
            # Chains miss the narrow end of a funnel that was not straightened, without any sign.
            blind=np.r_[problem.hints.governing, np.intersect1d(held, problem.hints.bounded)],
        )
        progress = Progress(chains=both, divergences=record.divergent_places)
        estimate = Estimate("chains", plain, sample, evidence, assisted, chords, ALLOWANCE)
        growth = yield replace(
            estimate, covariance=partial(sample_covariance, estimate, gaussian), progress=progress
        )
        if context.latest is not None and depth < MAX_DEPTH and len(context.latest.noises):
            share = (2 * np.median(context.latest.noises)) ** -2 / len(sample.points)
            runner.kernel.lengthen(doublings := int(np.sum(share < np.array(DIFFUSIVE_SHARES))))
            depth += doublings
        length = min(int(growth * record.length), longest)


def _chords(target: Target, density: Whitening | Straightening, visits: list[Visit]) -> Chords:
    """Pair consecutive states, in the coordinates that the chain moves in."""

    def evaluate(positions: Array) -> tuple[Array, Array]:
        found = list(map(density, positions))
        return np.array([one.value for one in found]), np.array([one.slope for one in found])

    positions, values, slopes = map(np.array, list(zip(*visits, strict=True))[:3])
    return Chords(target, positions, chord_ends(positions, values, slopes), CHORD_EVALS, evaluate)


def _pool(chains: Array, gaussian: Gaussian) -> Sample:
    """Pool the chains' points and gradients, in consecutive batches."""
    points, gradients = chains.reshape(2, -1, gaussian.dim)
    batches = np.arange(len(points)) * CHAINS * BATCHES_PER_CHAIN // len(points)
    controls = Controls.of_gaussian(gaussian, points, gradients)
    return Sample(points, np.full(len(points), 1 / len(points)), batches, controls)
