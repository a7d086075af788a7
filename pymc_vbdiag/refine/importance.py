"""The first rung: Pareto-smoothed importance sampling from the affine Gaussian."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.blocks import Dependence
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, max_draws
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.survey import Pilot
from pymc_vbdiag.refine.estimate import GOAL_NOISE, MAX_KHAT, Estimate
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.weights import (
    MIN_PSIS_DRAWS,
    efficiency,
    smooth,
    student_draws,
    student_logpdf,
)

PILOT_DRAWS = 400
MIN_DRAWS = 100
VALUES_AT_ONCE = 1_000_000
# One evaluation buys one draw here, so this rung aims lower than the others.
CHEAP_NOISE = GOAL_NOISE / 2
# Pareto k alone passes funnels that are wrong by a factor of two. Their weights are uneven.
MIN_EFFICIENCY = 0.5
# Weights this even have no tail that matters at these sample sizes, whatever its shape.
EVEN_EFFICIENCY = 0.9
# The skew that a Gaussian this close can hide is below 0.2, so its own draws will do.
NORMAL_EFFICIENCY = 0.995


def fit_khat(target: Target, fit: Fit, rng: np.random.Generator, *, thrifty: bool = False) -> float:
    """Return the Pareto k of the fit itself; NaN if it has no density or the budget is too low."""
    count = int(min(_pilot_size(fit.dim, thrifty), target.remaining / 15))
    if fit.logpdf is None or count < MIN_PSIS_DRAWS:
        return np.nan
    parts = np.array_split(fit.draw(count, rng), 1 + count * fit.dim // VALUES_AT_ONCE)
    log_weights = [target(points)[0] - fit.logpdf(points) for points in parts if len(points)]
    return smooth(np.concatenate(log_weights)).khat


def importance_sample(
    target: Target,
    frame: Gaussian,
    pilot: Pilot,
    rng: np.random.Generator,
    *,
    pool_size: int,
    thrifty: bool,
) -> Estimate | None:
    """Reweight draws from the frame with heavier tails, until settled or seen to be hopeless.

    The `pilot` counts among the draws. `pool_size` is how many weighted draws are wanted for
    resampling. A `thrifty` run starts small.
    """
    batches: list[tuple[Array, ...]] = [pilot]
    most, reused = max_draws(frame.dim), len(pilot.z)
    count = int(min(_pilot_size(frame.dim, thrifty), target.remaining + reused, most)) - reused
    if count + reused < MIN_DRAWS:
        return None
    while True:
        z, _ = student_draws(count, frame.dim, rng)
        batches.append((z, *target(frame.colour(z))))
        z, values, gradients = map(np.concatenate, zip(*batches, strict=True))
        log_proposal = _log_mixture(z, normal_share=reused / len(z))
        weights = smooth(values - log_proposal)
        controls = None
        # Stein's identity needs a density that falls smoothly to zero.
        if np.isfinite(values).all():
            controls = Controls(frame.push(frame.pull(gradients)), frame.sd**2, frame.mean)
        sample = Sample(frame.colour(z), weights.values, np.arange(len(z)), controls)
        moments = estimate_moments(sample)
        share, normality = efficiency(values - log_proposal), _normality(z, values, weights.values)
        doubt = ""
        if share < MIN_EFFICIENCY or (weights.khat > MAX_KHAT and share < EVEN_EFFICIENCY):
            doubt = "its importance weights are too uneven"
        needed = len(z) * (moments.noise.max() / CHEAP_NOISE) ** 2
        if normality < NORMAL_EFFICIENCY:
            needed = max(needed, pool_size)
        count = int(min(min(needed, most) - len(z), 3 * len(z), target.remaining))
        if doubt or count < MIN_DRAWS:
            break
    # A diagonal frame that fits this well leaves no correlation above the noise of the draws.
    independent = frame.is_diagonal and normality >= NORMAL_EFFICIENCY
    estimate = Estimate.from_sample(
        "psis",
        sample,
        moments,
        ess=weights.ess,
        doubt=doubt,
        khat=weights.khat,
        coupling=frame.cov if frame.dim <= MAX_DENSE_DIM else None,
        dependence=Dependence(np.empty((frame.dim, 0))) if independent else None,
    )
    if estimate and not doubt and normality >= NORMAL_EFFICIENCY:
        stretch = moments.sd / frame.sd
        factor = frame.factor * (stretch if frame.is_diagonal else stretch[:, None])
        return replace(estimate, pool=Gaussian(moments.mean, factor), ess=np.inf)
    return estimate


def _pilot_size(dim: int, thrifty: bool) -> int:
    return MIN_DRAWS if thrifty or dim > MAX_DENSE_DIM else PILOT_DRAWS


def _log_mixture(z: Array, normal_share: float) -> Array:
    """Weigh all draws by the mixture of both proposals, so that the lighter tails do no harm."""
    normal = -0.5 * (np.einsum("np,np->n", z, z) + z.shape[1] * np.log(2 * np.pi))
    shares = np.array([[normal_share], [1 - normal_share]])
    return special.logsumexp([normal, student_logpdf(z)], axis=0, b=shares)


def _normality(z: Array, values: Array, weights: Array) -> float:
    """Return ``exp(-variance)`` of the log weights that the frame itself would have."""
    if not np.isfinite(values).all():
        return 0.0
    excess = values + (z**2).sum(axis=1) / 2
    return float(np.exp(-weights @ (excess - weights @ excess) ** 2))
