"""Bring a fit of a mixture or a factor model to the labelling that the estimate has."""

from functools import reduce

import numpy as np
from scipy import optimize, spatial

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.modes.symmetries import Symmetry

# The sds of a large fit's image come from this many draws, for an error of 2%.
IMAGE_DRAWS = 1250


def relabelled(fit: Fit, estimate: Estimate, rng: np.random.Generator) -> Fit:
    """Return the fit's image that is nearest to the estimate. It fits the posterior as well."""
    moments = estimate.correction.moments
    maps = _maps_towards(Gaussian(moments.mean, moments.sd), fit.mean[None], estimate)
    if not maps:
        return fit

    def image(points: Array) -> Array:
        return reduce(lambda own, one: one.apply(own), maps, points)

    def draw(count: int, rng: np.random.Generator) -> Array:
        return image(fit.draw(count, rng))

    (mean,) = image(fit.mean[None])
    if fit.dim > MAX_DENSE_DIM:
        return Fit(Gaussian(mean, draw(IMAGE_DRAWS, rng).std(axis=0)), draw)
    factor = lower_factor(image(fit.moments.matrix.T).T)
    gaussian = Gaussian(mean, factor if np.tril(factor, -1).any() else np.diag(factor))
    return Fit.from_gaussian(gaussian) if fit.is_normal else Fit(gaussian, draw)


def _maps_towards(pivot: Gaussian, point: Array, estimate: Estimate) -> list[Symmetry]:
    """Return the changes of sign and the permutations that take a point nearest to a pivot."""
    maps = []
    for symmetry in estimate.relabelled:
        image = Labelling([symmetry], pivot)(point)
        if np.allclose(image, point):
            continue
        if symmetry.kind == "permutation":
            (before,), (after,) = symmetry.components(point), symmetry.components(image)
            _, order = optimize.linear_sum_assignment(spatial.distance.cdist(after.T, before.T))
            symmetry = symmetry._replace(matrix=np.eye(len(order))[:, order])
        maps.append(symmetry)
        point = image
    return maps
