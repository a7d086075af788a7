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

    def assert_counts(text, rows):
        """Every variable that the text names or counts has such rows, and no other does."""
        variables = table.index.str.partition("[").get_level_values(0)
        named = {name for name in set(variables) if re.search(rf"\b{name}\b", text)}
        assert named == set(variables[rows])
        for count, total, name in re.findall(
            r"(\d+) of (\d+) in (?:the \w+ variable )?(\w+)", text
        ):
            assert (int(count), int(total)) == (
                rows[variables == name].sum(),
                sum(variables == name),
            )

    state, wrong = text.split("; ")[0], table["flag"].isin(FAULTS).to_numpy()
    assert ("is wrong for" in state) == wrong.any()
    if wrong.any():
        assert_counts(state, wrong)
    assert ("not reliable for" in text) == (not table["reliable"].all())
    if not table["reliable"].all():
        assert_counts(text.split("; ")[1], ~table["reliable"].to_numpy())
        assert "corrected draws" not in text
    assert text.startswith("The fit is ok") == (table["flag"] == "ok").all()
    assert table["reliable"][table["flag"] == "ok"].all()
    title = pm_vbdiag.plot_flags(result).get_title().replace("\n", " ")
    if wrong.any():
        assert title.startswith(re.sub(r" \(.*?\)", "", state))
