from itertools import combinations

import numpy as np
import pytest

from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.sparse.gradient_pattern import find_gradient_pattern

DIM = 3001


def find(blocks, hubs=(0,), star=False):
    """The hubs touch all. A block's members touch each other or, in a `star`, only its first."""
    hubs = list(hubs)

    def density(x):
        gradient, value = -x, -x @ x / 2
        terms = [blocks[:, [0, j]] for j in range(1, blocks.shape[1])] if star else [blocks]
        for members in terms:
            sums = x[members].sum(axis=1) - x[hubs].sum()
            gradient[members] -= sums[:, None]
            gradient[hubs] += sums.sum()
            value -= sums @ sums / 2
        return value, gradient

    target = Target(density, grad=True)
    gaussian = Gaussian(np.zeros(DIM), np.ones(DIM))
    return find_gradient_pattern(target, gaussian, np.random.default_rng(0)), target.evals


def shuffled(size, hubs=1):
    return hubs + np.random.default_rng(1).permutation(DIM - hubs).reshape(-1, size)


def as_sets(pairs):
    return set(map(frozenset, pairs))


def within(blocks):
    return as_sets(pair for block in blocks.tolist() for pair in combinations(block, 2))


@pytest.mark.parametrize(("size", "most"), [(1, 35), (2, 100), (3, 150), (10, 150), (30, 150)])
def test_small_blocks_are_found_in_few_evaluations(size, most):
    found, evals = find(shuffled(size))
    assert list(found.hubs) == [0]
    assert as_sets(found.edges.T.tolist()) == within(shuffled(size))
    assert evals < most


def test_groups_within_groups_make_one_block():
    found, _ = find(shuffled(6, hubs=7), hubs=range(7), star=True)
    assert list(found.hubs) == list(range(7))
    assert as_sets(found.edges.T.tolist()) == within(shuffled(6, hubs=7))


def test_large_blocks_are_given_up():
    assert find(shuffled(100))[0] is None


def test_a_chain_is_given_up_at_once():
    def density(x):
        steps = np.diff(x, prepend=0.0, append=0.0)
        return -steps @ steps / 2, np.diff(steps)

    target = Target(density, grad=True)
    assert (
        find_gradient_pattern(
            target, Gaussian(np.zeros(DIM), np.ones(DIM)), np.random.default_rng(0)
        )
        is None
    )
    assert target.evals < 50
