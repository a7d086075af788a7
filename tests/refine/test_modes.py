import numpy as np

from tests.refine.problems import funnel, normal_mixture, run


def test_a_second_mode_makes_only_its_parameters_unreliable():
    density = normal_mixture([0.7, 0.3], [[-3, 1], [4, 1]])
    found = run(density, 2, mean=[-3, 1], restarts=6)
    np.testing.assert_allclose(found.modes.mass, [0.7, 0.3], atol=0.03)
    np.testing.assert_allclose(found.modes.mean, [[-3, 1], [4, 1]], atol=0.02)
    assert list(found.estimate.reliable) == [False, True]


def test_a_mode_without_mass_changes_nothing():
    found = run(normal_mixture([1, 1e-6], [[-4], [5]]), 1, mean=-4, restarts=6)
    assert len(found.modes.mass) == 2
    assert found.estimate.reliable.all()


def test_a_relabelling_is_told_from_a_mirror_image():
    swapped = run(normal_mixture([0.5, 0.5], [[-2, 3], [3, -2]]), 2, mean=[-2, 3], restarts=6)
    assert list(swapped.modes.relabelling) == [False, True]
    assert swapped.estimate.reliable.all()
    mirrored = run(normal_mixture([0.5, 0.5], [[-2, 3], [2, -3]]), 2, mean=[-2, 3], restarts=6)
    assert list(mirrored.modes.relabelling) == [False, False]
    assert not mirrored.estimate.reliable.any()


def test_a_funnel_has_one_mode():
    found = run(funnel, 5, governing=(0,), restarts=4)
    assert found.modes.restarts > 0
    assert len(found.modes.mass) == 1
