"""A Gaussian for the affine method to set out from, where only a point is known."""

from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.hessian import Curvature
from pymc_vbdiag.laplace.sparse.structure import Structure

# The widths that are tried, from the widest down.
WIDTHS = 0.5 / 4.0 ** np.arange(16)
# Each one's ELBO is taken on this many pairs of draws.
MIRRORED_PAIRS = 2
# From afar Newton's method may need more steps than one search has, so it makes up to so many.
MAX_SEARCHES = 4


def find_start(target: Target, point: Array, rng: np.random.Generator) -> Gaussian:
    """Return the round Gaussian near a point whose width gives the best ELBO.

    Its mean is off the point by a share of that width, since an initial point is often a saddle.
    """
    half, offset = rng.standard_normal((MIRRORED_PAIRS, len(point))), rng.uniform(-1, 1, len(point))
    candidates = (Gaussian(point + width * offset, np.full(len(point), width)) for width in WIDTHS)
    best, best_elbo = Gaussian(point, np.full(len(point), WIDTHS[0])), -np.inf
    with suppress(BudgetExhausted):
        for gaussian in candidates:
            elbo = target(gaussian.colour(np.vstack([half, -half])))[0].mean() + gaussian.log_det
            if elbo > best_elbo:
                best, best_elbo = gaussian, elbo
            elif np.isfinite(best_elbo):
                break
        if not np.isfinite(best_elbo) and not np.isfinite(target.at(point)[0]):
            raise ValueError(
                "Expected a finite log density and gradient at the model's initial point, got "
                "none there or nearby. model.debug() names the term at fault; an `initval` moves "
                "the point."
            )
    return best


def conditional_mode(
    target: Target, start: Gaussian, held: Array, structure: Structure
) -> Gaussian:
    """Climb by Newton steps while some parameters are `held`; the sds are the conditional ones."""
    gaussian = Gaussian(start.mean, start.sd)
    for _ in range(MAX_SEARCHES):
        partition, here = Partition(gaussian, held, structure, sheared=False), np.zeros(len(held))
        solver = ConditionalSolver(target, partition, is_rough=True)
        found = solver.at(here)
        gaussian = Gaussian(solver.centres(here, found)[0], start.sd)
        if not np.isnan(found.log_marginal[0]):
            break
    whole = Partition(gaussian, no_indices(), structure)
    curvatures = Curvature(target, whole).measure(gaussian.mean[None]).curvatures(structure.hubs)
    sd = whole.lift(np.abs(curvatures) ** -0.5)
    return Gaussian(gaussian.mean, np.where(np.isfinite(sd), sd, start.sd))
