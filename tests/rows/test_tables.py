import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pymc as pm
import pytest
import xarray as xr

import pymc_vbdiag as pm_vbdiag
from tests.checks import assert_finds
from tests.rows.models import PRIOR_SD, exact, regression_rows

pl = pytest.importorskip("polars")
pytestmark = pytest.mark.usefixtures("interpreted")

ROWS, NAMES = regression_rows(600), ["age", "dose", "rare"]
X = pd.DataFrame(ROWS["x"], columns=NAMES)
# In another order than the model's, with integers, and beside columns that it does not use.
TABLE = X.assign(seen=ROWS["seen"], note="text", day=np.nan).astype({"rare": "Int8"}).iloc[:, ::-1]


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"feature": NAMES}) as model:
        x = pm.Data("x", ROWS["x"][:4], dims=("row", "feature"))
        pm.Deterministic("weekday", pm.Data("day", np.zeros(4)) % 7)
        mean = x @ pm.Normal("b", 0, PRIOR_SD, dims="feature")
        pm.Normal("y", mean, observed=pm.Data("seen", np.zeros(4)))
    return model


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    TABLE[:250].to_parquet(folder / "0.parquet")
    TABLE[250:].astype({"rare": float}).iloc[:, ::-1].to_parquet(folder / "1.parquet")
    return folder


def split(first, second):
    return [{"x": first[:9], "seen": ROWS["seen"][:9]}, {"x": second[9:], "seen": ROWS["seen"][9:]}]


SOURCES = {
    "pandas": lambda folder: TABLE,
    "polars": lambda folder: pl.from_pandas(TABLE),
    "lazy polars": lambda folder: pl.from_pandas(TABLE).lazy(),
    "pyarrow": lambda folder: pa.table(TABLE),
    "record batches": lambda folder: pa.table(TABLE).to_batches(70),
    "dataset": lambda folder: ds.dataset(pa.table(TABLE)),
    "folder": str,
    "paths": lambda folder: sorted(folder.iterdir()),
    "mixed": lambda folder: [{}, pd.DataFrame(), TABLE[:0], folder / "1.parquet", TABLE[:250]],
    "xarray": lambda folder: TABLE.astype({"rare": int}).to_xarray(),
    "labelled matrices": lambda folder: split(X[NAMES[::-1]], pl.from_pandas(TABLE)),
    "labelled arrays": lambda folder: split(X.values, xr.DataArray(X[NAMES[::-1]])),
    "other labels": lambda folder: split(X.add_prefix("_"), X[NAMES[::-1]].add_prefix("_")),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_table_gives_the_exact_posterior(name, model, folder):
    result = pm_vbdiag.fit(
        model, data=SOURCES[name](folder), methods="affine", random_seed=0, quiet=True
    )
    assert result["diagnostics"].attrs["rows"] == 600
    assert_finds(result, *exact(ROWS)[:2])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.drop(columns="dose"), "dose for x in every batch"),
        (split(X, X[NAMES[1:]]), "age for x in every batch, .* batch 1"),
        (pl.from_pandas(TABLE.assign(age=TABLE["age"].mask(TABLE.index == 7))), "NaN in row 7"),
        (TABLE.assign(dose=pd.Timestamp("2026-01-01")), "numbers in dose"),
    ],
)
def test_what_is_missing_is_named(data, message, model):
    with pytest.raises(ValueError, match=message):
        pm_vbdiag.fit(model, data=data, quiet=True)


def test_columns_fill_no_matrix_that_does_not_name_them():
    with pm.Model() as model:
        mean = pm.Data("x", ROWS["x"][:4]) @ pm.Normal("b", shape=3)
        pm.Normal("y", mean, observed=pm.Data("seen", np.zeros(4)))
    with pytest.raises(ValueError, match="fill x from several columns, name them as the coords"):
        pm_vbdiag.fit(model, data=TABLE, quiet=True)


@pytest.mark.parametrize("data", [pl.from_pandas(TABLE), TABLE["seen"], pl.Series(ROWS["seen"])])
def test_a_single_container_takes_its_column_alone(data):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=pm.Data("seen", np.zeros(4)))
    result = pm_vbdiag.fit(model, data=data, random_seed=0, quiet=True)
    assert_finds(result, ROWS["seen"].mean(), 600**-0.5)
