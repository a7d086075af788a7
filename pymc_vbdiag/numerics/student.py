"""A proposal with tails a little heavier than normal."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array


def student_draws(count: int, dim: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw from a standard Student t; return the log densities too.

    The degrees of freedom grow with `dim`, or the spread of the radius alone would ruin the
    weights.
    """
    dof = 7.0 + 2 * dim
    z = rng.standard_normal((count, dim))
    z /= np.sqrt(rng.chisquare(dof, (count, 1)) / dof)
    constant = special.gammaln((dof + dim) / 2) - special.gammaln(dof / 2)
    decay = (dof + dim) / 2 * np.log1p(np.einsum("np,np->n", z, z) / dof)
    return z, constant - dim / 2 * np.log(dof * np.pi) - decay
