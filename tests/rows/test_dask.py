"""Dask holds the rows, on a real cluster and from Parquet files."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client

import pymc_vbdiag as pm_vbdiag
from tests.checks import assert_finds
from tests.rows.models import PRIOR_SD, exact, regression_rows

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS = regression_rows(60_000)
TABLE = pd.DataFrame(ROWS["x"], columns=list("abc")).assign(seen=ROWS["seen"])


def fit(data):
    with pm.Model() as model:
        x = pm.math.stack([pm.Data(name, np.zeros(5)) for name in "abc"], axis=1)
        mean = x @ pm.Normal("beta", 0, PRIOR_SD, shape=3)
        pm.Normal("y", mean, observed=pm.Data("seen", np.zeros(5)))
    return pm_vbdiag.fit(model, data=data, methods="affine", random_seed=0, quiet=True)


@pytest.mark.exhaustive
def test_workers_give_one_answer_even_if_one_dies(tmp_path):
    for number, start in enumerate([0, *range(0, 60_000, 10_000)]):
        # The first file is empty.
        TABLE[start : start + 10_000 if number else 0].to_parquet(tmp_path / f"{number}.parquet")
    data, log, driver = dd.read_parquet(tmp_path), tmp_path / "reads", os.getpid()
    alone = fit(data)
    assert_finds(alone, *exact(ROWS)[:2])

    def die_once(partition):
        assert os.getpid() != driver
        with open(log, "a") as file:
            file.write(".")
        if log.stat().st_size > 12 and not (marker := tmp_path / "died").exists():
            marker.touch()
            os._exit(1)
        return partition

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", silence_logs=50, **options):
        shared = fit(data.map_partitions(die_once, meta=data._meta))
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(shared["posterior"]["beta"], alone["posterior"]["beta"], rtol=1e-9)


def test_a_nan_is_named_with_its_partition():
    table = TABLE.copy()
    table.loc[40_007, "b"] = np.nan
    with pytest.raises(ValueError, match="in b, got NaN in row 7 of batch 2"):
        fit(dd.from_pandas(table, npartitions=3))
