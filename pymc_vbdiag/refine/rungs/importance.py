"""Pareto-smoothed importance sampling from the affine Gaussian, with heavier tails."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, max_draws
from pymc_vbdiag.methods.survey import FAR_FROM_NORMAL
from pymc_vbdiag.numerics.student import student_draws
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.covariance import sample_covariance
from pymc_vbdiag.refine.estimate import Estimate, Estimates
from pymc_vbdiag.refine.hyperparameters.proposal import Histogram
from pymc_vbdiag.refine.moments import Controls, Moments
from pymc_vbdiag.refine.weights import MIN_PSIS_DRAWS, Draws, efficiency, weigh
from pymc_vbdiag.refine.witnesses.directions import Direction
from pymc_vbdiag.refine.witnesses.gradients import Chords, chord_ends

FIRST_DRAWS = 300
FEWEST_FIRST_DRAWS = 100
ALLOWANCE = 1600
TAIL_SHARE = 0.6
# With log weights of less variance the skew is below 0.2, so the Gaussian's own draws will do.
NORMAL_VARIANCE = 0.005


def importance_sampling(context: Context) -> Estimates:
    """Propose the weighted draws' moments."""
    target, survey = context.problem.target, context.survey
    gaussian, is_wide = survey.affine.gaussian, context.problem.fit.dim > MAX_DENSE_DIM
    is_poor = survey.departure.max() > FAR_FROM_NORMAL
    # A large model's conditional Gaussians are better. In many dimensions a poor one is no use.
    if (survey.is_large and context.settings.refine) or (is_wide and is_poor):
        return
    count = FEWEST_FIRST_DRAWS if survey.is_expensive or is_wide or is_poor else FIRST_DRAWS
    # On a small budget, part of it is left for the judge to check the gradients with.
    count = int(min(count, max(target.remaining / 1.7, FEWEST_FIRST_DRAWS)))
    draws, chords, excess = None, None, np.empty(0)
    while (
        count := int(min(count, target.remaining, max_draws(gaussian.dim) - len(excess)))
    ) >= MIN_PSIS_DRAWS:
        z, log_proposal, log_ideal = _propose(count, gaussian.dim, context.directions, context.rng)
        values, gradients = target(points := gaussian.colour(z))
        controls = Controls.of_gaussian(gaussian, points, gradients)
        new = Draws(points, values - log_proposal, len(excess) + np.arange(count), *controls[:3])
        draws = (draws and Draws.join([draws, new], len(excess) + count)) or new
        chords = chords or Chords(target, points, chord_ends(points, values, gradients), count // 2)
        excess = np.r_[excess, values + np.einsum("np,np->n", z, z) / 2]
        estimate = weigh("psis", draws, held=no_indices(), blind=survey.suspects)
        # Draws that favour a line's tails are uneven by design.
        share = min(estimate.evidence.efficiency / efficiency(log_ideal), 1.0)
        estimate = replace(
            estimate,
            evidence=replace(estimate.evidence, efficiency=share),
            chords=chords,
            allowance=max(ALLOWANCE, 2 * context.settings.draws),
            ceiling=3 * max(ALLOWANCE, 2 * context.settings.draws),
            covariance=partial(sample_covariance, estimate, gaussian),
        )
        growth = yield _as_normal(estimate, gaussian, excess)
        count = int((growth - 1) * len(excess))


def _propose(
    count: int, dim: int, directions: list[Direction], rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return whitened draws and their log densities; also the log weights that the lines predict.

    Along each direction with remote mass the draws follow its profile, with fattened tails.
    """
    z, log_proposal = student_draws(count, dim - len(directions), rng)
    if not directions:
        return z, log_proposal, np.zeros(count)
    axes, log_ideal = np.array([one.axis for one in directions]), np.zeros(count)
    z = z @ linalg.null_space(axes).T
    for _, axis, profile in directions:
        histogram = Histogram(profile, TAIL_SHARE / len(directions) ** 0.5)
        t = histogram.ppf((rng.permutation(count) + rng.random(count)) / count)
        z, log_proposal = z + np.outer(t, axis), log_proposal + histogram.logpdf(t)
        log_ideal += profile.logpdf(t) - histogram.logpdf(t)
    return z, log_proposal, log_ideal


def affine_gaussian(context: Context) -> Estimates:
    """Propose the affine Gaussian as it is, with its distance from the weighted draws as error."""
    gaussian, sampling = context.survey.affine.gaussian, importance_sampling(context)

    def own(moments: Moments) -> Moments:
        values = np.array([gaussian.mean, gaussian.sd])
        return moments.replaced(values, np.hypot(moments.errors, values - moments.values))

    with suppress(StopIteration):
        weighted = next(sampling)
        while weighted.draws < ALLOWANCE:
            moments, assisted = own(weighted.moments), weighted.assisted and own(weighted.assisted)
            growth = yield replace(
                weighted,
                source="affine",
                moments=moments,
                assisted=assisted,
                gaussian=gaussian,
                covariance=None,
            )
            weighted = sampling.send(growth)


def _as_normal(estimate: Estimate, gaussian: Gaussian, excess: Array) -> Estimate:
    """Offer the Gaussian in place of the draws, if its own log weights, `excess`, hardly vary."""
    assert estimate.sample is not None
    weights = estimate.sample.weights
    if not weights @ (excess - weights @ excess) ** 2 < NORMAL_VARIANCE:
        return estimate
    # A diagonal gaussian that fits this well leaves no correlation above the noise of the draws.
    return replace(
        estimate, gaussian=gaussian, covariance=None if gaussian.is_diagonal else estimate.covariance
    )
