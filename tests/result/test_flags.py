import numpy as np
import pytest

from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.result.flags import Tolerances, assign_flags, first_decided


@pytest.mark.parametrize(
    ("vi_mean", "vi_sd", "mcse", "reliable", "flag"),
    [
        (0.24, 1.19, 0.01, True, "ok"),
        (0.26, 3.0, 0.01, True, "shifted"),
        (0.0, 0.82, 0.01, True, "too_narrow"),
        (0.0, 1.22, 0.01, True, "too_wide"),
        (0.0, 1.19, 0.06, True, "unknown"),
        (0.0, 1.22, 0.06, True, "unknown"),
        (0.0, 1.0, 0.01, False, "unknown"),
        (0.6, 0.8, 0.01, False, "unknown"),
        (0.0, 1.5, 0.01, False, "unknown"),
        (1.0, 0.5, 0.3, False, "unknown"),
        (1.0, 0.5, 0.01, False, "shifted"),
        (0.0, 0.65, 0.05, False, "too_narrow"),
        (0.0, 2.7, 0.1, False, "too_wide"),
        (20.0, 6.0, 0.1, False, "shifted"),
        (50.0, 1.0, np.nan, False, "shifted"),
        (0.0, 0.1, 0.1, False, "too_narrow"),
        (0.0, 0.1, np.nan, False, "unknown"),
    ],
)
def test_flags_respect_the_tolerances_and_the_errors(vi_mean, vi_sd, mcse, reliable, flag):
    fields = (vi_mean, vi_sd, 0.0, 1.0, mcse, mcse, reliable)
    comparison = Comparison(*(np.array([field]) for field in fields))
    assert assign_flags(comparison, Tolerances())[0] == flag


@pytest.mark.parametrize(
    ("vi_sd", "clipped_vi_sd", "flag"),
    [(1.25, 1.05, "ok"), (1.8, 1.05, "unknown"), (1.8, 1.5, "too_wide")],
)
def test_a_right_bulk_does_not_excuse_an_sd_that_a_long_tail_puts_far_off(
    vi_sd, clipped_vi_sd, flag
):
    whole, clipped = (
        Comparison(*(np.array([field]) for field in (0.0, sd, 0.0, 1.0, 0.01, mcse, True)))
        for sd, mcse in ((vi_sd, 0.4), (clipped_vi_sd, 0.01))
    )
    assert assign_flags(whole, Tolerances())[0] == "unknown"
    assert first_decided([whole, clipped], Tolerances())[0] == flag
