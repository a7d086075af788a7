"""Discover which coordinates of a target touch which.

Moving some coordinates leaves the gradient of each one that they do not touch unchanged, bit for
bit.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.numerics.arrow import MAX_PADDING, Arrow, pad_blocks

# Below this size a dense Hessian is cheap, and can be taken in whitened coordinates.
MIN_SPARSE_DIM = 8
# Above this size testing many coordinates at once is tried first.
MIN_GROUP_TESTING_DIM = 300
# An arrow is worth giving up whitened coordinates for if it saves this share of the evaluations.
MIN_SAVING = 0.4
HUB_TRIALS = 16
# A trial moves one coordinate in this many, so a hub must touch some hundreds.
TRIAL_THINNING = 250
MIN_TRIAL_SIZE = 8
MAX_HUBS = 100
MAX_BLOCK = 32
MAX_HOPS = 5
# What testing many coordinates at once may cost.
MAX_GROUP_TESTS = 400


class _Prober:
    """Tells which gradients change when chosen coordinates move."""

    def __init__(self, target: Target, frame: Gaussian, rng: np.random.Generator) -> None:
        self._target, self.dim = target, frame.dim
        # A random point and random steps, since at symmetric ones a real coupling can cancel.
        self._point = frame.colour(0.3 * rng.standard_normal(self.dim))
        self._steps = rng.uniform(0.05, 0.15, self.dim) * frame.sd
        self._value, self._gradient = target.at(self._point)

    def __call__(self, moved: Array) -> Array:
        return self.each([moved])[0]

    def each(self, sets: Sequence[Array]) -> Array:
        """Move each set of coordinates in turn."""
        if len(sets) > 1 and not self._target.is_bitwise_repeatable:
            return np.array([self(moved) for moved in sets])
        points = np.tile(self._point, (len(sets), 1))
        for point, moved in zip(points, sets, strict=True):
            point[moved] += self._steps[moved]
        values, gradients = self._target(points)
        # Nothing can be ruled out at an impossible point.
        return (gradients != self._gradient) | ~np.isfinite(values + self._value)[:, None]


def find_arrow(target: Target, frame: Gaussian, rng: np.random.Generator) -> Arrow | None:
    """Return the arrow shape of the target's Hessian, or None if it is as good as dense."""
    dim = frame.dim
    if dim < MIN_SPARSE_DIM or target.remaining < 4 * min(dim, 30):
        return None
    probe = _Prober(target, frame, rng)
    if dim >= MIN_GROUP_TESTING_DIM:
        with suppress(BudgetExhausted), target.limit(MAX_GROUP_TESTS):
            if found := _test_groups(probe, rng):
                return found
    if dim > MAX_DENSE_DIM or target.remaining < 3 * dim:
        return None
    pattern = sparse.csr_array(probe.each(list(np.arange(dim)[:, None])))
    # A real coupling shows from both sides; rounding in a long sum shows from one.
    arrow = Arrow.from_pattern(sparse.csr_array(pattern.multiply(pattern.T)))
    return arrow if arrow.cost <= (1 - MIN_SAVING) * dim else None


def _test_groups(probe: _Prober, rng: np.random.Generator) -> Arrow | None:
    """Find hubs and small blocks, if that is all, in a few times ``log2(d)`` evaluations."""
    is_hub = _find_hubs(probe, rng)
    if is_hub is None or is_hub.sum() > MAX_HUBS:
        return None
    rest = np.flatnonzero(~is_hub)
    if (labels := _find_blocks(probe, rest, rng)) is None:
        return None
    sizes = np.bincount(labels)
    if sizes.max() > MAX_BLOCK or len(sizes) * sizes.max() > MAX_PADDING * probe.dim:
        return None
    arrow = Arrow(probe.dim, np.flatnonzero(is_hub), pad_blocks(rest, labels, probe.dim))
    return arrow if arrow.cost * probe.dim <= MAX_DENSE_DIM**2 else None


def _find_hubs(probe: _Prober, rng: np.random.Generator) -> Array | None:
    """Return which coordinates feel most small random sets of others; None if nearly all do."""
    size = max(MIN_TRIAL_SIZE, probe.dim // TRIAL_THINNING)
    trials = probe.each([rng.choice(probe.dim, size, replace=False) for _ in range(HUB_TRIALS)])
    # A trial that happened to move a hub says nothing.
    telling = [changed for changed in trials if changed.mean() < 0.5]
    return np.mean(telling, axis=0) > 0.6 if len(telling) > HUB_TRIALS / 2 else None


def _find_blocks(probe: _Prober, rest: Array, rng: np.random.Generator) -> Array | None:
    """Label the connected parts of `rest`, by splitting classes that are unions of them.

    Some members of each class move, and whatever they reach is split off. A class that one member
    reaches in full is a block.
    """
    labels, rates, finished = np.zeros(len(rest), dtype=int), np.array([0.5]), np.array([False])
    while not (finished := finished | ((sizes := np.bincount(labels)) == 1)).all():
        if (~finished & (sizes > MAX_BLOCK) & (rates < 1 / (8 * MAX_BLOCK))).any():
            return None
        seeds = np.where(finished, 0, np.maximum((rates * sizes).astype(int), 1))
        order = np.lexsort([rng.random(len(rest)), labels])
        moved = np.empty(len(rest), dtype=bool)
        moved[order] = (
            np.arange(len(rest)) - (np.cumsum(sizes) - sizes)[labels[order]] < seeds[labels[order]]
        )
        if (reached := _spread(probe, rest, moved)) is None:
            return None
        covered = np.bincount(labels, reached) == sizes
        if (reached & finished[labels]).any():
            return None
        kept, labels = np.unique(2 * labels + reached, return_inverse=True)
        parents, were_reached = kept // 2, kept % 2 == 1
        finished = finished[parents] | (were_reached & (seeds == 1)[parents])
        rates = np.where(covered, rates / 2, rates)[parents]
    return labels


def _spread(probe: _Prober, rest: Array, moved: Array) -> Array | None:
    """Return all that some coordinates are connected to; None if that takes many steps."""
    for _ in range(MAX_HOPS):
        reached = moved | probe(rest[moved])[rest]
        if (reached == moved).all():
            return reached
        moved = reached
    return None
