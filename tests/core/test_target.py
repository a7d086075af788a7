import numpy as np
import pytest

from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.target import Target

POINTS = np.array([[0.5, -1.0, 2.0], [0.0, 0.3, -0.2]])


def logp(x):
    return np.sin(x).sum()


@pytest.mark.parametrize(
    ("function", "grad", "cost"),
    [(logp, np.cos, 1), (lambda x: (logp(x), np.cos(x)), True, 1), (logp, None, 7)],
    ids=["separate", "paired", "differences"],
)
def test_every_form_of_gradient_is_right_and_counted(function, grad, cost):
    target = Target(function, grad=grad)
    values, gradients = target(POINTS)
    np.testing.assert_allclose(values, np.sin(POINTS).sum(axis=1))
    np.testing.assert_allclose(gradients, np.cos(POINTS), rtol=1e-6)
    assert target.evals == 2 * cost


@pytest.mark.parametrize(("value", "slope"), [(np.nan, 1), (np.inf, 1), (-np.inf, 1), (0, np.nan)])
def test_anything_not_finite_is_an_impossible_point(value, slope):
    height, gradient = Target(lambda x: (value, np.full(3, slope)), grad=True).at(POINTS[0])
    assert height == -np.inf
    np.testing.assert_array_equal(gradient, 0)


def test_a_batch_that_does_not_fit_is_not_started():
    target = Target(logp, grad=np.cos, max_evals=3)
    target(POINTS)
    with pytest.raises(BudgetExhausted):
        target(POINTS)
    assert (target.evals, target.remaining) == (2, 1)


def test_a_limit_only_tightens_the_budget_and_then_lifts():
    target = Target(logp, grad=np.cos, max_evals=10)
    with target.limit(100):
        assert target.remaining == 10
    with pytest.raises(BudgetExhausted), target.limit(3):
        target(POINTS)
        target(POINTS)
    assert target.remaining == 8


def test_a_density_of_one_coordinate_may_return_an_array():
    value, gradient = Target(lambda x: -(x**2) / 2).at(np.array([3.0]))
    assert (value, gradient[0]) == pytest.approx((-4.5, -3.0))


def test_outputs_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="one number"):
        Target(lambda x: -(x**2)).at(np.zeros(2))
    with pytest.raises(ValueError, match="gradient of shape"):
        Target(lambda x: 0.0, grad=lambda x: 1.0).at(np.zeros(2))
