import numpy as np
import pytest
import xarray as xr

from pymc_vbdiag.core.names import element_labels
from pymc_vbdiag.result.schema import STATISTIC_DIM, STATISTICS
from pymc_vbdiag.result.selection import select
from pymc_vbdiag.result.tables import element_table, param_table, read_draws
from tests.planted import edited, planted

COORDS = {"row": ["r", "s"], "column": ["a", "b", "c"]}
DIMS = {"a": (), "a_b": ("row", "column"), "a[0]": ("row",), "w": ("column",)}
LABELS = [
    "a_log__",
    *element_labels("a_b_log__", (2, 3), list(COORDS.values())),
    *element_labels("a[0]", (2,), [COORDS["row"]]),
    *element_labels("w_simplex__", (2,), []),
]


@pytest.fixture(scope="module")
def result():
    """Names that are prefixes of each other, a matrix, and a transform that drops an element."""
    rng = np.random.default_rng(0)

    def group(**leading):
        coords, variables = leading | COORDS, {}
        for name, own in DIMS.items():
            dims = (*leading, *own)
            variables[name] = dims, rng.uniform(size=[len(coords[dim]) for dim in dims])
        return xr.Dataset(variables, coords)

    return edited(
        planted(np.zeros(len(LABELS)), 1.0),
        diagnostics=lambda old: old.assign_coords(param=LABELS),
        flags=lambda _: xr.full_like(group(), "ok", dtype="U2"),
        statistics=lambda _: group(**{STATISTIC_DIM: list(STATISTICS)}),
        posterior=lambda _: group(chain=[0], draw=range(5)),
    )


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
