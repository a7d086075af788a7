import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_group
from tests.checks import verdict
from tests.fits import mean_field

pytest.importorskip("pymc_marketing", "1.0")
from pymc_marketing.clv import BetaGeoModel
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

pytestmark = pytest.mark.usefixtures("interpreted")

QUIET = {"random_seed": 0, "quiet": True}
SEEDED = {"random_seed": 0, "progressbar": False}


def test_an_mmm_saves_loads_and_predicts_with_the_corrected_draws(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.gamma(1, 1, (60, 2)), columns=["tv", "web"])
    X["date"] = pd.date_range("2025-01-06", periods=60, freq="W-MON")
    y = pd.Series(
        3 + np.tanh(X["tv"] / 2) + np.tanh(X["web"] / 2) + rng.normal(0, 0.1, 60), name="y"
    )
    mmm = MMM(
        date_column="date",
        channel_columns=["tv", "web"],
        target_column="y",
        adstock=GeometricAdstock(l_max=3),
        saturation=LogisticSaturation(),
    )
    fitted = mmm.fit(X, y, method="advi", n=20, sample_kwargs={"draws": 50}, **SEEDED)
    before = get_group(fitted, "posterior").copy(deep=True)
    mmm.add_original_scale_contribution_variable(["channel_contribution"])
    result = pm_vbdiag.check(mmm.approx, mmm, draws=200, **QUIET)
    pm_vbdiag.assert_reliable(result)
    assert "data" not in verdict(result) and 'model.fit(X, y, method="advi", n=' in verdict(result)
    assert get_group(fitted, "posterior").identical(before)

    corrected = get_group(result, "posterior")
    assert get_group(mmm.idata, "posterior").equals(corrected)
    for held in (mmm.idata, result):
        mmm.idata = held
        mmm.save(tmp_path / "mmm.nc")
        loaded = MMM.load(tmp_path / "mmm.nc")
        np.testing.assert_array_equal(loaded.posterior["y_sigma"], corrected["y_sigma"])
        loaded.idata.close()
    predicted = loaded.sample_posterior_predictive(X, extend_idata=False, **SEEDED)
    assert np.std(predicted["y"].mean("sample") * y.max() - y.values) < 0.12


@pytest.fixture
def customers():
    rng = np.random.default_rng(0)
    rate, dropout = rng.gamma(1.5, 1 / 4, 400), rng.beta(2, 6, 400)
    times = rng.exponential(1 / rate[:, None], (400, 60)).cumsum(axis=1)
    counts = np.minimum((times < 30).sum(axis=1), rng.geometric(dropout))
    recency = np.where(counts, times[np.arange(400), counts - 1], 0)
    return pd.DataFrame(
        {"customer_id": range(400), "frequency": counts, "recency": recency, "T": 30}
    )


def test_a_clv_model_that_was_only_built(customers, tmp_path):
    model = BetaGeoModel()
    with pytest.raises(ValueError, match="build_model"):
        pm_vbdiag.fit(model)
    model.build_model(customers)
    result = pm_vbdiag.fit(model, draws=200, **QUIET)
    pm_vbdiag.assert_reliable(result, ["r", "alpha"])
    model.save(tmp_path / "clv.nc")
    alive = BetaGeoModel.load(tmp_path / "clv.nc").expected_probability_alive(customers)
    a, b, r, alpha = (result["posterior"][name].values[..., None] for name in "a b r alpha".split())
    x, last = customers["frequency"].values, customers["recency"].values
    # Fader, Hardie and Lee's formula.
    odds = np.log(a / (b + np.maximum(x, 1) - 1)) + (r + x) * np.log((alpha + 30) / (alpha + last))
    np.testing.assert_allclose(alive, np.where(x, special.expit(-odds), 1), rtol=1e-6)


def test_the_model_keeps_its_draws_if_ours_cannot_stand_for_them(customers, capsys):
    model = BetaGeoModel()
    model.build_model(customers)
    approx = mean_field(model.model, 0.0, 0.1)
    model.idata = held = approx.sample(20, random_seed=0)
    for options in ({"max_evals": 50}, {"var_names": "r"}):
        pm_vbdiag.check(approx, model, random_seed=0, progressbar=False, **options)
        assert model.idata is held and "keeps its own draws" in capsys.readouterr().out
    assert isinstance(pm_vbdiag.full_data_model(model), pm.Model)


def impressions():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=40, freq="W-MON")})
    X["web"] = rng.uniform(0, 500, 40)
    y = pd.Series(2 + np.tanh(X["web"] / 300) + rng.normal(0, 0.1, 40), name="y")
    names = {"date_column": "date", "channel_columns": ["web"], "target_column": "y"}
    effects = {"adstock": GeometricAdstock(l_max=2), "saturation": LogisticSaturation()}
    return MMM(**names, **effects, cost_per_unit=X.assign(web=0.02)), X, y


def test_an_mmm_gets_all_that_its_own_fit_sets():
    (ours, X, y), (theirs, *_) = impressions(), impressions()
    theirs.fit(X, y, method="advi", n=2, sample_kwargs={"draws": 5}, **SEEDED)
    ours.build_model(X, y)
    result = pm_vbdiag.fit(ours, draws=50, **QUIET)
    assert ours.data.get_channel_spend().sum() == pytest.approx(0.02 * X["web"].sum())
    for held in (ours.idata, result):
        assert held.attrs == theirs.idata.attrs
        assert set(held["posterior"].data_vars) == set(theirs.idata["posterior"].data_vars)
        for name in ("constant_data", "observed_data", "fit_data"):
            assert get_group(held, name).equals(get_group(theirs.idata, name)), name


def test_an_mmm_that_was_built_for_its_priors_is_refused():
    mmm, X, _ = impressions()
    mmm.sample_prior_predictive(X, samples=2)
    with pytest.raises(ValueError, match="built with its target"):
        pm_vbdiag.fit(mmm)


@pytest.mark.parametrize("group", ["sample_stats", "posterior_predictive", "predictions"])
def test_a_trace_and_predictions_are_never_discarded(customers, group):
    model = BetaGeoModel()
    model.build_model(customers)
    model.idata = held = mean_field(model.model, 0.0, 0.1).sample(20, random_seed=0)
    held[group] = get_group(held, "posterior")[["r"]]
    pm_vbdiag.assert_reliable(pm_vbdiag.check(held, model, **QUIET), "r")
    assert model.idata is held and group in held
