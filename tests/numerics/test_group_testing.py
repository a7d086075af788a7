import numpy as np
import pytest

from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.sparsity import find_arrow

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
    frame = Gaussian(np.zeros(DIM), np.ones(DIM))
    return find_arrow(target, frame, np.random.default_rng(0)), target.evals


def shuffled(size, hubs=1):
    return hubs + np.random.default_rng(1).permutation(DIM - hubs).reshape(-1, size)


def as_sets(blocks):
    return {frozenset(block) - {DIM} for block in blocks.tolist()}


@pytest.mark.parametrize(("size", "most"), [(1, 35), (2, 100), (3, 150), (10, 150), (30, 150)])
def test_a_wide_arrow_is_found_in_few_evaluations(size, most):
    arrow, evals = find(shuffled(size))
    assert list(arrow.hubs) == [0]
    assert as_sets(arrow.blocks) == as_sets(shuffled(size))
    assert evals < most


def test_groups_within_groups_make_one_block():
    arrow, _ = find(shuffled(6, hubs=7), hubs=range(7), star=True)
    assert list(arrow.hubs) == list(range(7))
    assert as_sets(arrow.blocks) == as_sets(shuffled(6, hubs=7))


def test_large_blocks_are_no_arrow():
    assert find(shuffled(100))[0] is None


def test_a_chain_is_no_arrow():
    def density(x):
        steps = np.diff(x, prepend=0.0, append=0.0)
        return -steps @ steps / 2, np.diff(steps)

    target = Target(density, grad=True)
    assert (
        find_arrow(target, Gaussian(np.zeros(DIM), np.ones(DIM)), np.random.default_rng(0)) is None
    )
    assert target.evals < 50
