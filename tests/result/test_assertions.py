import numpy as np
import pytest

from pymc_vbdiag import assert_ok
from tests.planted import planted


def test_only_the_selection_must_be_ok():
    result = planted([0.0, 1.0, 0.0], [1.0, 1.0, 0.5])
    assert assert_ok(result, coords={"k": "0"}) is None
    with pytest.raises(AssertionError) as caught:
        assert_ok(result)
    assert str(caught.value).splitlines() == [
        "The fit is not ok for 2 of 3 in x.",
        "  shifted: x[1]",
        "  too_wide: x[2]",
        "Verdict of the check: Planted.",
    ]


def test_unknown_is_not_ok():
    with pytest.raises(AssertionError, match=r"unknown: x\[0\]"):
        assert_ok(planted([0.0], 1.0, reliable=False))


def test_a_long_list_names_the_worst_and_counts_the_rest():
    with pytest.raises(AssertionError, match=r"shifted: x\[49\], x\[48\], .* and 40 more"):
        assert_ok(planted(1.0 + np.arange(50), 1.0))


def test_deterministics_count(regression_result):
    with pytest.raises(AssertionError, match=r"not ok for contrast\.\n  shifted: contrast\n"):
        assert_ok(regression_result, "contrast")


def test_an_empty_selection_does_not_pass(regression_result):
    with pytest.raises(ValueError, match="to select something"):
        assert_ok(regression_result, "gamma", filter_vars="like")
