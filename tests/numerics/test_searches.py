import numpy as np
import pytest

from pymc_vbdiag.numerics.searches import in_step


def bisection(level, steps):
    low, high = 0.0, 4.0
    for _ in range(steps):
        (value,) = yield np.array([[middle := (low + high) / 2]])
        low, high = (middle, high) if value < level else (low, middle)
    return (low + high) / 2


def test_searches_of_any_length_share_their_calls_and_keep_their_order():
    sizes = []

    def square(points):
        sizes.append(len(points))
        return points[:, 0] ** 2

    found = in_step([bisection(2, 30), bisection(9, 0), bisection(5, 20)], square)
    assert found == pytest.approx([2**0.5, 2.0, 5**0.5], abs=1e-5)
    assert sizes == [2] * 20 + [1] * 10
