"""Results that were saved by either stack must always open."""

import arviz as az
import numpy as np
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.model.data import fingerprint
from pymc_vbdiag.result.schema import FORMAT_VERSION
from tests.result.saved.make import FOLDER, make_fit


@pytest.mark.parametrize("stack", [5, 6])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_saved_result_opens(version, stack):
    result = az.from_netcdf(FOLDER / f"format{version}_pymc{stack}.nc", engine="h5netcdf")
    table = pm_vbdiag.summary(result).loc[["x[a]", "x[é]", "s"]]
    assert list(table["flag"]) == ["shifted", "too_narrow", "ok"]
    np.testing.assert_allclose(table["mean"], [1, -2, np.exp(0.25**2 / 2)], atol=0.03)
    np.testing.assert_allclose(result["diagnostics"]["sd"], [0.5, 0.5, 0.25], rtol=0.03)
    assert result["posterior"]["x"].sizes == {"chain": 1, "draw": 50, "k": 2}
    attrs = result["diagnostics"].attrs
    assert attrs["format_version"] == version
    assert attrs["data_fingerprint"] == fingerprint(make_fit().model)


@pytest.mark.parametrize("source", ["affine", "nested_laplace", "krylov", "chains"])
def test_a_saved_result_opens_whichever_rung_made_it(source):
    result = az.from_netcdf(FOLDER / f"format1_{source}.nc", engine="h5netcdf")
    assert result["diagnostics"].attrs["source"] == source
    table, cov = pm_vbdiag.summary(result), pm_vbdiag.covariance(result, "x")
    np.testing.assert_allclose(np.diag(cov) ** 0.5, table["sd"].loc[cov["param"].values])
    assert table["reliable"].all()
    cov = pm_vbdiag.covariance(result, list(table.index[:5]), space="user")
    np.testing.assert_allclose(np.diag(cov) ** 0.5, table["sd"][:5])
