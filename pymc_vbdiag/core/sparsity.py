"""Discover which coordinates of a target touch which."""

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.curvature import Arrow
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# Below this size a dense Hessian is cheap, and can be taken in whitened coordinates.
MIN_SPARSE_DIM = 8
# An arrow is worth giving up whitened coordinates for if it saves this share of the evaluations.
MIN_SAVING = 0.4
CHUNK = 256


def find_arrow(target: Target, frame: Gaussian, rng: np.random.Generator) -> Arrow | None:
    """Return the arrow shape of the target's Hessian, or None if it is as good as dense.

    Moving one coordinate leaves the gradient of each one that it does not touch unchanged, bit
    for bit. This takes ``d + 1`` evaluations.
    """
    dim = frame.dim
    if dim < MIN_SPARSE_DIM or target.remaining < 4 * dim:
        return None
    # A random point, since at a symmetric one a real coupling can vanish.
    point = frame.colour(0.3 * rng.standard_normal(dim))
    _, gradient = target.at(point)
    rows = []
    for indices in np.array_split(np.arange(dim), -(-dim // CHUNK)):
        moved = np.tile(point, (len(indices), 1))
        moved[np.arange(len(indices)), indices] += 0.1 * frame.sd[indices]
        values, gradients = target(moved)
        if not np.isfinite(values).all():
            return None
        rows.append(sparse.csr_array(gradients != gradient))
    pattern = sparse.vstack(rows, format="csr")
    # A real coupling shows from both sides; rounding in a long sum shows from one.
    arrow = Arrow.from_pattern(sparse.csr_array(pattern.multiply(pattern.T)))
    return arrow if arrow.cost <= (1 - MIN_SAVING) * dim else None
