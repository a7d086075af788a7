import numpy as np
import pytest

from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.partition import Partition
from tests.laplace.designs import unit_gaussian


def solve(density):
    partition = Partition(unit_gaussian(2), np.array([0]), sheared=False)
    return ConditionalSolver(Target(density, grad=True), partition).at(np.zeros(1))


def test_a_normals_marginal_is_exact():
    found = solve(lambda x: (-(x[0] ** 2) / 2 - 2 * (x[1] - 3) ** 2, [-x[0], 12 - 4 * x[1]]))
    assert found.modes[0, 0] == pytest.approx(3)
    assert found.log_marginal[0] == pytest.approx(np.log(0.5), abs=1e-5)


@pytest.mark.parametrize("pull", [0.1, 0.3, 0.8])
@pytest.mark.parametrize(("drop", "bend"), [(50.0, 0.0), (0.0, 500.0)], ids=["step", "kink"])
def test_no_rise_is_claimed_that_the_steps_failed_to_gain(pull, drop, bend):
    # Newton's steps aim at `pull`, but the density is highest at the origin.
    def density(x):
        is_beyond = x[1] > 1e-3
        value = pull * x[1] - x @ x / 2 - is_beyond * (drop + bend * (x[1] - 1e-3))
        return value, np.array([0.0, pull - is_beyond * bend]) - x

    assert not solve(density).log_marginal[0] > 1e-3
