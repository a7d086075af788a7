import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.report.selection import select
from pymc_vbdiag.report.tables import element_table, param_table, read_draws
from tests.fits import mean_field


@pytest.fixture(scope="module")
def result():
    """Names that are prefixes of each other, a matrix, and a transform that drops an element."""
    with pm.Model(coords={"row": ["r", "s"], "column": ["a", "b", "c"]}) as model:
        pm.LogNormal("a")
        pm.LogNormal("a_b", dims=("row", "column"))
        pm.Normal("a[0]", dims="row")
        pm.Dirichlet("w", np.full(3, 5.0), dims="column")
    # Only the labels matter, so a few uncompiled evaluations will do.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = mean_field(model, 0.0, 1.0)
        return pm_vbdiag.check(fit, max_evals=100, draws=20, random_seed=0, quiet=True)


@pytest.mark.parametrize(
    ("name", "coords", "expected"),
    [
        ("a", None, {"a_log__"}),
        ("a_b", {"row": "s", "column": ["a", "c"]}, {"a_b_log__[s, a]", "a_b_log__[s, c]"}),
        ("a[0]", {"row": "s"}, {"a[0][s]"}),
        ("w", {"column": "c"}, {"w_simplex__[0]", "w_simplex__[1]"}),
    ],
)
def test_variables_lead_to_their_own_parameters(result, name, coords, expected):
    assert set(param_table(result, select(result, name, coords, None)).index) == expected


def test_rows_lead_to_their_own_draws(result):
    rows = element_table(result, select(result, None, None, None)).loc[["a_b[s, a]", "a"]]
    posterior = result["posterior"]
    expected = [posterior["a_b"].sel(row="s", column="a").values[0], posterior["a"].values[0]]
    np.testing.assert_array_equal(read_draws(result, "posterior", rows).T, expected)
