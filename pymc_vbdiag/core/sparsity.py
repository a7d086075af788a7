"""Discover which coordinates of a target touch which.

Moving some coordinates leaves the gradient of each one that they do not touch unchanged, bit for
bit.
"""

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arrow import Arrow
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import Target

# Below this size a dense Hessian is cheap, and can be taken in whitened coordinates.
MIN_SPARSE_DIM = 8
# Above this size testing many coordinates at once is tried first.
MIN_GROUP_TESTING_DIM = 300
# An arrow is worth giving up whitened coordinates for if it saves this share of the evaluations.
MIN_SAVING = 0.4
HUB_TRIALS = 12
HUB_TRIAL_SIZE = 8
MAX_HUBS = 100


class _Prober:
    """Tells which gradients change when chosen coordinates move."""

    def __init__(self, target: Target, frame: Gaussian, rng: np.random.Generator) -> None:
        self._target, self.dim = target, frame.dim
        # A random point and random steps, since at symmetric ones a real coupling can cancel.
        self._point = frame.colour(0.3 * rng.standard_normal(self.dim))
        self._steps = rng.uniform(0.05, 0.15, self.dim) * frame.sd
        self._value, self._gradient = target.at(self._point)

    def __call__(self, moved: Array) -> Array:
        point = self._point.copy()
        point[moved] += self._steps[moved]
        value, gradient = self._target.at(point)
        # Nothing can be ruled out at an impossible point.
        return (gradient != self._gradient) | (not np.isfinite(value + self._value))


def find_arrow(target: Target, frame: Gaussian, rng: np.random.Generator) -> Arrow | None:
    """Return the arrow shape of the target's Hessian, or None if it is as good as dense."""
    dim = frame.dim
    if dim < MIN_SPARSE_DIM or target.remaining < 4 * min(dim, 30):
        return None
    probe = _Prober(target, frame, rng)
    if dim >= MIN_GROUP_TESTING_DIM and (arrow := _test_groups(probe, rng)):
        return arrow
    if dim > MAX_DENSE_DIM or target.remaining < 3 * dim:
        return None
    rows = [sparse.csr_array(probe(np.array([index]))[None]) for index in range(dim)]
    pattern = sparse.vstack(rows, format="csr")
    # A real coupling shows from both sides; rounding in a long sum shows from one.
    arrow = Arrow.from_pattern(sparse.csr_array(pattern.multiply(pattern.T)))
    return arrow if arrow.cost <= (1 - MIN_SAVING) * dim else None


def _test_groups(probe: _Prober, rng: np.random.Generator) -> Arrow | None:
    """Find hubs and blocks of one or two, if that is all, in about ``2 log2(d)`` evaluations."""
    trials = [rng.choice(probe.dim, HUB_TRIAL_SIZE, replace=False) for _ in range(HUB_TRIALS)]
    is_hub = np.mean([probe(moved) for moved in trials], axis=0) > 0.5
    if is_hub.sum() > MAX_HUBS:
        return None
    rest = np.flatnonzero(~is_hub)
    codes = np.arange(len(rest))
    # A coordinate that stays put feels its partner exactly where their codes differ in that bit.
    partners = codes.copy()
    for bit in 2 ** np.arange(len(rest).bit_length()):
        for moved in ((codes & bit) > 0, (codes & bit) == 0):
            partners[probe(rest[moved])[rest] & ~moved] ^= bit
    if partners.max() >= len(rest) or (partners[partners] != codes).any():
        return None
    blocks = rest[:, None]
    if (partners != codes).any():
        second = np.where(partners == codes, probe.dim, rest[partners])
        blocks = np.column_stack([rest, second])[codes <= partners]
        # Larger blocks can pass for pairs. Then moving whole pairs disturbs other ones.
        moved = blocks[rng.random(len(blocks)) < 0.5].ravel()
        moved = moved[moved < probe.dim]
        if probe(moved)[np.setdiff1d(rest, moved)].any():
            return None
    return Arrow(probe.dim, np.flatnonzero(is_hub), blocks)
