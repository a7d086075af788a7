import numpy as np
import pytest

from pymc_vbdiag.core.hints import Hints
from tests.problems import assert_honest, funnel, normal_mixture, run

# Modes this narrow are too many standard deviations apart to be found without restarts.
NARROW = 0.05


def test_a_near_mode_is_included_without_restarts():
    found = run(normal_mixture([0.7, 0.3], [[-3, -3, 1], [4, 4, 1]]), 3, mean=[-3, -3, 1])
    assert_honest(found.correction, 0, -0.9, np.sqrt(0.25 + 0.21 * 49))


@pytest.mark.parametrize("image", [[3, -2], [2, -3]], ids=["swap", "sign"])
def test_the_image_under_a_symmetry_is_left_out(image):
    hints = Hints(variables=(np.arange(2),), shapes=((2,),)) if image[0] == 2 else None
    found = run(normal_mixture([0.5, 0.5], [[-2, 3], image]), 2, mean=[-2, 3], hints=hints)
    assert_honest(found.correction, 0, -2, 0.5)


def test_a_distant_mode_makes_only_its_parameters_unreliable():
    density = normal_mixture([0.7, 0.3], [[-3, -3, 1], [4, 4, 1]], sd=NARROW)
    assert run(density, 3, mean=[-3, -3, 1], sd=NARROW).correction.reliable.all()
    found = run(density, 3, mean=[-3, -3, 1], sd=NARROW, restarts=6)
    np.testing.assert_allclose(found.findings.modes.mass, [0.7, 0.3], atol=0.03)
    np.testing.assert_allclose(found.findings.modes.mean, [[-3, -3, 1], [4, 4, 1]], atol=0.02)
    assert list(found.correction.reliable) == [False, False, True]


def test_a_mode_that_the_draws_include_is_no_fault():
    found = run(normal_mixture([0.7, 0.3], [[-3, 1], [4, 1]]), 2, mean=[-3, 1], restarts=6)
    assert found.findings.modes.affected[0]
    assert_honest(found.correction, 0, -0.9, np.sqrt(0.25 + 0.21 * 49))


@pytest.mark.parametrize(("difference", "relabelling"), [(4 * NARROW, False), (0.4 * NARROW, True)])
def test_a_relabelling_has_to_match_in_every_coordinate(difference, relabelling):
    density = normal_mixture([0.5, 0.5], [[-2, 3, 0], [3, -2, difference]], sd=NARROW)
    found = run(density, 3, mean=[-2, 3, 0], sd=NARROW, bounded=(2,), restarts=8)
    assert list(found.findings.modes.relabelling) == [False, relabelling]
    assert list(found.correction.reliable) == [relabelling, relabelling, False]


def test_a_swap_may_exchange_shares_too():
    density = normal_mixture([0.5, 0.5], [[-2, 3, 1], [3, -2, -1]])
    hints = Hints(bounded=np.array([2]), simplexes=(np.array([[2]]),))
    found = run(density, 3, mean=[-2, 3, 1], hints=hints, restarts=8)
    assert list(found.findings.modes.relabelling) == [False, True]
    assert found.correction.reliable.all()


def test_a_mode_without_mass_changes_nothing():
    found = run(normal_mixture([1, 1e-6], [[-4], [5]]), 1, mean=-4, restarts=6)
    assert len(found.findings.modes.mass) == 2
    assert found.correction.reliable.all()


def test_a_relabelling_is_told_from_a_mirror_image():
    swapped = run(normal_mixture([0.5, 0.5], [[-2, 3], [3, -2]]), 2, mean=[-2, 3], restarts=6)
    assert list(swapped.findings.modes.relabelling) == [False, True]
    assert swapped.correction.reliable.all()
    density = normal_mixture([0.5, 0.5], [[-2, 3], [2, -3]], sd=NARROW)
    mirrored = run(density, 2, mean=[-2, 3], sd=NARROW, restarts=6)
    assert list(mirrored.findings.modes.relabelling) == [False, False]
    assert not mirrored.correction.reliable.any()


def test_a_funnel_has_one_mode():
    found = run(funnel, 5, governing=(0,), restarts=4)
    assert found.findings.modes.restarts > 0
    assert len(found.findings.modes.mass) == 1
