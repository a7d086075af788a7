import numpy as np
from scipy import optimize

from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.ascent import Position, ascend


def climb(target, start, **options):
    start = np.array(start)
    here = Position(start, *target.at(start))
    return ascend(target.at, here, tolerance=1e-12, max_steps=200, **options)


def valley(**options):
    return Target(lambda x: (-optimize.rosen(x), -optimize.rosen_der(x)), grad=True, **options)


def test_a_curved_ridge_is_followed_to_the_top():
    end, converged = climb(valley(), [-1.2, 1.0])
    assert converged
    np.testing.assert_allclose(end.point, 1, atol=1e-3)


def test_impossible_points_are_stepped_back_from():
    target = Target(
        lambda x: (np.log(x[0]) - 50 * x[0] if x[0] > 0 else -np.inf, 1 / x - 50), grad=True
    )
    end, converged = climb(target, [3.0])
    assert converged
    np.testing.assert_allclose(end.point, 0.02, rtol=1e-3)


def test_progress_survives_the_end_of_the_budget():
    end, converged = climb(valley(max_evals=12), [-1.2, 1.0])
    assert not converged
    assert end.value == -optimize.rosen(end.point) > -optimize.rosen([-1.2, 1.0])


def test_an_exact_preconditioner_takes_one_step():
    curvature = np.array([1e-4, 1.0, 1e6])
    target = Target(lambda x: (-curvature @ x**2 / 2, -curvature * x), grad=True)
    end, _ = climb(target, np.ones(3), precondition=lambda gradient: gradient / curvature)
    np.testing.assert_allclose(end.point, 0, atol=1e-10)
    assert target.evals == 2
