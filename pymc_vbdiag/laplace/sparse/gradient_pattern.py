"""Find hubs and small blocks from the gradient alone, for a target whose terms tell nothing.

Moving some coordinates leaves the gradient of each one that they do not touch unchanged, bit for
bit.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.laplace.sparse.structure import HUB, Structure

# Above this size testing many coordinates at once is tried first.
MIN_GROUP_TESTING_DIM = 300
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

    def __init__(self, target: Target, gaussian: Gaussian, rng: np.random.Generator) -> None:
        self._target, self.dim = target, gaussian.dim
        # A random point and random steps, since at symmetric ones a real coupling can cancel.
        self._point = gaussian.colour(0.3 * rng.standard_normal(self.dim))
        self._steps = rng.uniform(0.05, 0.15, self.dim) * gaussian.sd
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


def find_gradient_pattern(
    target: Target, gaussian: Gaussian, rng: np.random.Generator
) -> Structure | None:
    """Return hubs and blocks that cover the Hessian; None if none were found."""
    dim = gaussian.dim
    if target.remaining < 4 * min(dim, 30):
        return None
    probe = _Prober(target, gaussian, rng)
    if dim >= MIN_GROUP_TESTING_DIM:
        with suppress(BudgetExhausted), target.limit(MAX_GROUP_TESTS):
            if found := _test_groups(probe, rng):
                return found
    if dim > MAX_DENSE_DIM or target.remaining < 3 * dim:
        return None
    pattern = sparse.csr_array(probe.each(list(np.arange(dim)[:, None])))
    # A real coupling shows from both sides; rounding in a long sum shows from one.
    return cover(sparse.csr_array(pattern.multiply(pattern.T)))


def cover(pattern: sparse.csr_array) -> Structure:
    """Cover a symmetric pattern cheaply, by making hubs of its busiest rows."""
    dim = pattern.shape[0]
    busiest = np.argsort(-np.diff(pattern.indptr), kind="stable")
    best, least = Structure.dense(dim), dim
    for count in range(dim):
        if count + 1 >= least:
            break
        rest = np.sort(busiest[count:])
        _, labels = connected_components(pattern[rest][:, rest], directed=False)
        if count + (largest := np.bincount(labels).max()) < least and largest <= 2 * MAX_BLOCK:
            best, least = _of_blocks(dim, rest, labels), count + largest
    return best


def _of_blocks(dim: int, members: Array, labels: Array) -> Structure:
    """Colour each block's members by their places in it. All others are hubs."""
    members, labels = members[np.argsort(labels, kind="stable")], np.sort(labels)
    colours = np.full(dim, HUB)
    colours[members] = places = np.arange(len(labels)) - labels.searchsorted(labels)
    later = [np.flatnonzero(places >= gap) for gap in range(1, places.max() + 1)]
    edges = [members[np.array([rows - gap, rows])] for gap, rows in enumerate(later, start=1)]
    return Structure(colours, np.hstack([np.empty((2, 0), dtype=int), *edges]))


def _test_groups(probe: _Prober, rng: np.random.Generator) -> Structure | None:
    """Find hubs and small blocks, if that is all, in a few times ``log2(d)`` evaluations."""
    is_hub = _find_hubs(probe, rng)
    if is_hub is None or is_hub.sum() > MAX_HUBS:
        return None
    rest = np.flatnonzero(~is_hub)
    labels = _find_blocks(probe, rest, rng)
    if labels is None or np.bincount(labels).max() > MAX_BLOCK:
        return None
    return _of_blocks(probe.dim, rest, labels)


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
