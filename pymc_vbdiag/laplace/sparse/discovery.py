"""Find a Hessian's structure from the terms of a target, and verify it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, MAX_STORED_VALUES
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.elimination import TooDense
from pymc_vbdiag.laplace.sparse.hessian import Curvature, Hessians
from pymc_vbdiag.laplace.sparse.structure import Structure
from pymc_vbdiag.laplace.sparse.term_pattern import find_term_pattern

# Below this size a dense Hessian is cheap, and can be taken in whitened coordinates.
MIN_SPARSE_DIM = 8
# A structure is worth giving up whitened coordinates for if it saves this share of the evaluations.
MIN_SAVING = 0.4
# The largest error in a product with the Hessian, over the size of the terms of its row.
MAX_MISMATCH = 0.02


def find_structure(
    target: Target,
    gaussian: Gaussian,
    variables: Sequence[Array],
    rng: np.random.Generator,
) -> Structure | None:
    """Return the structure near a Gaussian, or None if the Hessian is as good as dense."""
    if gaussian.dim < MIN_SPARSE_DIM:
        return None
    with suppress(BudgetExhausted):
        for structure in _by_terms(target, gaussian, variables, rng):
            if _pays(structure) and holds(structure, target, gaussian, rng):
                return structure
    return None


def _by_terms(
    target: Target, gaussian: Gaussian, variables: Sequence[Array], rng: np.random.Generator
) -> Iterator[Structure]:
    """Yield the pattern of the terms and then, if some are dense, the one with hubs for them."""
    if target.density.term_count and (found := find_term_pattern(target, gaussian, variables, rng)):
        yield found
        if len(found.dense_terms) and (
            found := find_term_pattern(target, gaussian, variables, rng, 0)
        ):
            yield found


def _pays(structure: Structure) -> bool:
    fits = len(structure.hubs) * structure.dim <= max(MAX_STORED_VALUES // 2, MAX_DENSE_DIM**2)
    return fits and structure.cost <= (1 - MIN_SAVING) * structure.dim


def holds(
    structure: Structure, target: Target, gaussian: Gaussian, rng: np.random.Generator
) -> bool:
    """Return whether the measured Hessian predicts the gradient along random directions.

    The point is a new one, since a switch or a zero can hide a dependence at any single point.
    """
    partition = Partition(Gaussian(gaussian.mean, gaussian.sd), no_indices(), structure)
    point = gaussian.mean + 0.3 * gaussian.sd * rng.standard_normal(gaussian.dim)
    try:
        curvature = Curvature(target, partition)
    except TooDense:
        return False
    hessians, directions = curvature.measure(point[None]), rng.uniform(-1, 1, (2, gaussian.dim))
    step = 4 * target.density.precision ** (1 / 3)
    _, gradients = target(point + step * partition.lift(np.vstack([-directions, directions])))
    falls = partition.restrict(gradients[:2] - gradients[2:]) / (2 * step)
    shape = structure.hubs, structure.edges
    sizes = Hessians(*map(np.abs, hessians)).times(np.ones((1, gaussian.dim)), *shape)
    mismatch = np.abs(hessians.times(directions, *shape) - falls)
    return bool((mismatch <= MAX_MISMATCH * (sizes + 0.1)).all())
