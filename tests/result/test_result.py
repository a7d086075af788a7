import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import IS_ARVIZ_1

matplotlib.use("agg")


def test_the_container_is_arvizs_own(regression_result):
    assert type(regression_result) is (xr.DataTree if IS_ARVIZ_1 else az.InferenceData)
    for group in ("posterior", "approximation"):
        beta = regression_result[group]["beta"]
        assert beta.sizes == {"chain": 4, "draw": 250, "predictor": 3}
        assert list(beta["predictor"].values) == ["intercept", "age", "dose"]
        contrast = beta.values[..., 1] - beta.values[..., 2]
        np.testing.assert_allclose(regression_result[group]["contrast"], contrast)
    assert regression_result["flags"]["beta"].dims == ("predictor",)
    assert regression_result["flags"]["contrast"].item() == "shifted"
    labels = ["beta[intercept]", "beta[age]", "beta[dose]", "sigma_log__"]
    assert list(regression_result["diagnostics"]["param"].values) == labels
    assert regression_result["diagnostics"]["reliable"].dtype == bool


def test_the_draws_follow_the_posterior_and_the_fit(regression, regression_fit, regression_result):
    expected = {
        "posterior": (regression.mean, regression.sd),
        "approximation": (regression_fit.mean.eval(), regression_fit.std.eval()),
    }
    for name, (mean, sd) in expected.items():
        group = regression_result[name]
        draws = np.column_stack(
            [np.vstack(group["beta"].values), np.log(group["sigma"].values.ravel())]
        )
        assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.13
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.09)


def test_summary_is_on_the_users_scale(regression, regression_result):
    table = pm_vbdiag.summary(regression_result)
    assert set(table.index) == {"beta[intercept]", "beta[age]", "beta[dose]", "sigma", "contrast"}
    quantiles = np.exp(regression.mean[3] + 1.645 * regression.sd[3] * np.array([-1, 0, 1]))
    np.testing.assert_allclose(table.loc["sigma", ["5%", "mean", "95%"]].tolist(), quantiles, 0.01)
    contrast = np.array([0, 1, -1, 0])
    expected = np.sqrt(contrast @ regression.cov @ contrast)
    assert table.loc["contrast", "sd"] == pytest.approx(expected, rel=0.06)
    assert table["mean_shift"].abs().idxmax() == table.index[0]
    assert list(pm_vbdiag.summary(regression_result, "sigma").index) == ["sigma"]


def test_summary_refuses_anything_else(regression_fit):
    with pytest.raises(TypeError, match=r"result of pymc_vbdiag\.check"):
        pm_vbdiag.summary(regression_fit)


def test_a_netcdf_round_trip(regression_result, tmp_path):
    regression_result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    reloaded = az.from_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    pd.testing.assert_frame_equal(pm_vbdiag.summary(reloaded), pm_vbdiag.summary(regression_result))
    np.testing.assert_equal(reloaded["diagnostics"].attrs, regression_result["diagnostics"].attrs)
    for method in ("affine", "marginal", "stepwise"):
        np.testing.assert_array_equal(reloaded[method]["cov"], regression_result[method]["cov"])


def test_arviz_accepts_the_result(regression, regression_result):
    table = az.summary(regression_result, kind="stats", round_to="none")
    assert float(table.loc["beta[age]", "mean"]) == pytest.approx(regression.mean[1], abs=0.01)
    assert len(az.summary(regression_result)) == 5
    az.plot_forest(regression_result, var_names=["beta"], combined=True)
    axes = matplotlib.pyplot.gcf().axes
    texts = [text.get_text() for ax in axes for text in (*ax.texts, *ax.get_yticklabels())]
    assert any("dose" in text for text in texts)
    matplotlib.pyplot.close("all")


def test_predictive_sampling_uses_the_corrected_draws(regression, regression_result):
    predicted = pm.sample_posterior_predictive(
        regression_result, model=regression.model, random_seed=0, progressbar=False
    )
    mean = predicted["posterior_predictive"]["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(mean, regression.X @ regression.mean[:3], atol=0.08)
