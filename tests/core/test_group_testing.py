import numpy as np
import pytest

from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.sparsity import find_arrow
from pymc_vbdiag.core.target import Target

DIM = 3001


def find(block_size):
    """Coordinate 0 touches all; the others touch each other in randomly placed blocks."""
    rng = np.random.default_rng(0)
    blocks = 1 + rng.permutation(DIM - 1).reshape(-1, block_size)

    def density(x):
        sums = x[blocks].sum(axis=1) - x[0]
        gradient = -x
        gradient[blocks] -= sums[:, None]
        gradient[0] += sums.sum()
        return -(x @ x + sums @ sums) / 2, gradient

    target = Target(density, grad=True)
    return find_arrow(target, Gaussian(np.zeros(DIM), np.ones(DIM)), rng), blocks, target.evals


@pytest.mark.parametrize("block_size", [1, 2])
def test_a_wide_arrow_is_found_in_few_evaluations(block_size):
    arrow, blocks, evals = find(block_size)
    assert list(arrow.hubs) == [0]
    assert set(map(frozenset, arrow.blocks.tolist())) == set(map(frozenset, blocks.tolist()))
    assert evals < 50


def test_larger_blocks_are_not_mistaken_for_pairs():
    assert find(3)[0] is None
