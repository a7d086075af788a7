"""The verdict, the summary, the flags and the plots tell the same story."""

import re

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.result.flags import FAULTS
from tests.checks import check, verdict
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture(scope="module")
def model(interpreted):
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), cov=[[1, 0.8], [0.8, 1]])
        pm.Dirichlet("shares", [20.0, 30.0, 40.0])
        pm.Deterministic("wild", pm.Gamma("tau", 20, 20) * pm.math.exp(2 * x[0]))
    return model


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(
    st.sampled_from([0.0, 0.5, 6.0]),
    st.sampled_from([0.2, 1.0]),
    st.sampled_from([30, 300, 1200]),
    st.sampled_from([None, ["tau"], ["x", "shares"], ["wild"]]),
)
def test_all_views_count_the_same_quantities(model, mean, sd, max_evals, var_names):
    result = check(mean_field(model, mean, sd), max_evals=max_evals, var_names=var_names)
    table, text = pm_vbdiag.summary(result), verdict(result)
    flags = np.concatenate([own.values.ravel() for own in result["flags"].data_vars.values()])
    assert sorted(flags) == sorted(table["flag"])
    assert "__" not in text

    def counted(words):
        found = re.search(rf"{words} (\d+) of {len(table)}\b", text)
        return int(found[1]) if found else 0

    assert counted("is wrong for") == (wrong := table["flag"].isin(FAULTS).sum())
    assert counted("not reliable for") == (~table["reliable"]).sum()
    assert text.startswith("The fit is ok") == (table["flag"] == "ok").all()
    if not table["reliable"].all():
        assert "corrected draws" not in text
    title = pm_vbdiag.plot_flags(result).get_title()
    assert (f"wrong for {wrong} " in title) == bool(wrong)
