import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.gaussian import correlation
from tests.fits import full_rank, mean_field
from tests.models import Regression

METHODS = ("affine", "marginal", "stepwise")


def check(approx, **options):
    return pm_vbdiag.check(approx, **{"random_seed": 0, "quiet": True} | options)


def assert_matches(result, truth):
    found = result["diagnostics"]
    assert found["reliable"].all()
    np.testing.assert_allclose(found["sd"], truth.sd, rtol=0.02)
    assert np.abs((found["mean"].values - truth.mean) / truth.sd).max() < 0.03
    np.testing.assert_allclose(correlation(found["cov"].values), correlation(truth.cov), atol=0.02)


def test_an_unconverged_fit_is_corrected(regression, regression_result):
    assert_matches(regression_result, regression)
    found = regression_result["diagnostics"]
    shift = (found["vi_mean"].values - regression.mean) / regression.sd
    assert np.abs(shift).min() > 1
    np.testing.assert_allclose(found["mean_shift"], shift, rtol=0.03)
    assert (found["flag"] == "shifted").all()
    assert found.attrs["evals"] < 10_000
    assert found.attrs["khat_corrected"] < 0.7 < found.attrs["khat_vi"]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_alone_finds_the_covariance(regression, regression_fit, method):
    result = check(regression_fit, methods=[method], refine=False)
    np.testing.assert_allclose(result[method]["sd"], regression.sd, rtol=0.03)
    found = correlation(result[method]["cov"].values)
    np.testing.assert_allclose(found, correlation(regression.cov), atol=0.02)
    assert [name for name in METHODS if get_group(result, name) is not None] == [method]
    assert result["diagnostics"].attrs["source"] == "affine"
    assert result["diagnostics"]["reliable"].all()


def test_badly_scaled_predictors():
    truth = Regression(offset=2000.0, scale=50.0)
    assert correlation(truth.cov)[0, 1] < -0.999999
    result = check(mean_field(truth.model, 0.0, 0.7))
    assert_matches(result, truth)
    for method in METHODS:
        np.testing.assert_allclose(result[method]["sd"], truth.sd, rtol=0.03)
    # The draws keep the thin direction too: the prediction at the mean of the predictors.
    prediction = np.vstack(result["posterior"]["beta"].values) @ truth.X.mean(axis=0)
    assert prediction.std() == pytest.approx(np.exp(truth.mean[3]) / 200**0.5, rel=0.1)


def test_an_exact_fit_is_ok_wherever_it_can_be_confirmed(exact_fit, capsys):
    result = check(exact_fit, max_evals=4000, quiet=False, progressbar=False)
    assert (result["diagnostics"]["flag"] == "ok").all()
    table = pm_vbdiag.summary(result)
    # The two long tails take some 40,000 draws to settle, so nothing confirms the fit there.
    assert sorted(table.index[~table["reliable"]]) == ["product", "s"]
    assert (table["flag"] == np.where(table["reliable"], "ok", "unknown")).all()
    np.testing.assert_allclose(result["affine"]["A"], np.eye(3), atol=1e-6)
    np.testing.assert_allclose(result["affine"]["B"], 0, atol=1e-6)
    assert (result["marginal"]["fit_acceptance_rate"] > 0.99).all()
    assert result["diagnostics"].attrs["khat_vi"] < 0.5
    assert capsys.readouterr().out.startswith("The fit could be neither confirmed nor refuted")
    lognormal = pm_vbdiag.summary(result).loc["s"]
    # The fit's sd has a closed form, but no thousand draws would show it.
    assert not lognormal["reliable"]
    verdict = result["diagnostics"].attrs["verdict"]
    assert "long tails leave the moments of s, product open" in verdict
    sd = stats.lognorm(1.5, scale=np.exp(0.3)).std()
    assert lognormal["vi_sd"] == pytest.approx(sd, rel=0.01)


def test_each_fault_gets_its_flag(independent_model):
    approx = mean_field(independent_model, [1.2, -2.0, 0.3], [0.2, 2.0, 2.2])
    result = check(approx)
    assert list(result["diagnostics"]["flag"].values) == ["shifted", "too_narrow", "too_wide"]
    assert list(result["flags"]["x"].values) == ["shifted", "too_narrow"]
    lenient = check(approx, mean_tolerance=0.5, sd_tolerance=1.6)
    assert list(lenient["diagnostics"]["flag"].values) == ["too_narrow", "ok", "ok"]


def test_a_full_rank_fit_is_ok_where_mean_field_is_not(regression):
    exact = check(full_rank(regression.model, regression.mean, regression.cov))
    assert (pm_vbdiag.summary(exact)["flag"] == "ok").all()
    np.testing.assert_allclose(exact["affine"]["A"].values.diagonal(), 1, atol=0.03)

    conditional_sd = np.diag(np.linalg.inv(regression.cov)) ** -0.5
    result = check(mean_field(regression.model, regression.mean, conditional_sd))
    assert list(result["diagnostics"]["flag"].values) == ["too_narrow", "too_narrow", "ok", "ok"]
    verdict = result["diagnostics"].attrs["verdict"]
    assert "mean-field hides a correlation" in verdict
    assert "converged" not in verdict


def test_the_papers_coordinates(regression):
    approx = mean_field(regression.model, regression.mean, regression.sd / 2)
    result = check(approx, coordinates="fit")
    np.testing.assert_allclose(result["stepwise"]["axes"], np.diag(regression.sd / 2))
    np.testing.assert_allclose(result["marginal"]["sd"], regression.sd, rtol=0.03)


def test_the_same_seed_gives_the_same_result(regression_fit, regression_result):
    again, other = check(regression_fit), check(regression_fit, random_seed=1)
    for name in ("posterior", "approximation", "diagnostics", "flags", *METHODS):
        xr.testing.assert_identical(get_group(again, name), get_group(regression_result, name))
    assert (other["posterior"]["sigma"] != again["posterior"]["sigma"]).any()


@pytest.mark.parametrize("max_evals", [1, 30, 200, 700])
def test_a_small_budget_is_kept_and_nothing_wrong_is_trusted(regression, regression_fit, max_evals):
    found = check(regression_fit, max_evals=max_evals)["diagnostics"]
    assert found.attrs["evals"] <= max_evals
    wrong = np.abs(np.log(found["sd"].values / regression.sd)) > np.log(1.2)
    assert not (found["reliable"].values & wrong).any()
    assert not (found["flag"] == "ok").any()
    if max_evals <= 30:
        assert "raise max_evals" in found.attrs["verdict"]


def test_var_names_limits_the_report_and_not_the_integration(regression, regression_fit):
    result = check(regression_fit, var_names="sigma", draws=10)
    assert list(result["posterior"].data_vars) == list(result["flags"].data_vars) == ["sigma"]
    assert result["posterior"]["sigma"].shape == (2, 5)
    assert "wrong for sigma; " in result["diagnostics"].attrs["verdict"]
    assert_matches(result, regression)


def test_the_model_and_the_fit_are_left_alone(regression, regression_fit):
    def state():
        return (
            [shared.get_value() for shared in regression_fit.params],
            regression_fit.hist.copy(),
            regression_fit.rng.get_state()[1].copy(),
            np.random.get_state()[1].copy(),
            list(regression.model.named_vars),
            regression.model["X"].get_value(),
            regression.model.compile_dlogp()(regression.model.initial_point()),
        )

    before = state()
    with pm.Model() as unrelated:
        result = check(regression_fit)
    result["constant_data"]["X"].values[:] = 0
    np.testing.assert_equal(state(), before)
    assert not unrelated.named_vars


def test_the_progress_bar_and_the_verdict_are_printed(regression_fit, capsys):
    result = pm_vbdiag.check(regression_fit, random_seed=0)
    printed = capsys.readouterr()
    assert f"{result['diagnostics'].attrs['evals']:,} evaluations" in printed.err
    assert "The fit is wrong for 2 of 2 free variables (sigma, beta) and the derived" in printed.out
    assert "has not converged" in printed.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["afine"]}, "Did you mean 'affine'"),
        ({"methods": []}, "one or more names"),
        ({"var_names": ["sigm"]}, "Did you mean 'sigma'"),
        ({"max_evals": 0}, "at least 1"),
        ({"max_evals": 10.5}, "whole number"),
        ({"draws": "many"}, "whole number"),
        ({"refine": "yes"}, '"auto" or False'),
        ({"coordinates": "paper"}, "whitened, fit"),
        ({"sd_tolerance": 0.2}, "above 1"),
        ({"random_seed": -1}, "non-negative integer"),
    ],
)
def test_bad_options_are_refused(regression_fit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check(regression_fit, **options)
