"""Intervals, probabilities and predictions, against closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from pymc_vbdiag.result.digits import with_supported_digits


def fit(model, **options):
    return pm_vbdiag.fit(model, random_seed=0, quiet=True, methods="affine", **options)


@pytest.fixture(scope="module")
def rate():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[4, 1, 6])
    return model, fit(model, log_prior=True), stats.gamma(13, scale=1 / 4)


@pytest.mark.parametrize("prob", [0.5, 0.7, 0.9, 0.95])
def test_any_interval_lies_within_its_errors(rate, prob):
    _, result, exact = rate
    row = pm_vbdiag.summary(result, ci_prob=prob).loc["rate"]
    for level in (50 - 50 * prob, 50, 50 + 50 * prob):
        error = row[f"mcse_{level:g}%"]
        assert abs(row[f"{level:g}%"] - exact.ppf(level / 100)) < 3 * error < 0.4 * exact.std()
    assert row["reliable_interval"]


def test_an_interval_that_the_draws_do_not_reach_is_not_reliable(rate):
    assert not pm_vbdiag.summary(rate[1], ci_prob=0.999)["reliable_interval"].any()


@pytest.mark.parametrize("prob", [0, 1, 95, "0.9"])
def test_a_bad_probability_is_named(rate, prob):
    with pytest.raises((TypeError, ValueError), match="ci_prob"):
        pm_vbdiag.summary(rate[1], ci_prob=prob)


def test_the_log_prior_and_the_log_density_are_those_of_each_draw(rate):
    _, result, exact = rate
    draws = result["posterior"]["rate"].values
    np.testing.assert_allclose(result["log_prior"]["rate"], stats.gamma.logpdf(draws, 2))
    offsets = result["sample_stats"]["lp"].values - exact.logpdf(draws) - np.log(draws)
    assert np.ptp(offsets) < 1e-8


def test_a_long_tail_gets_its_interval_and_no_more():
    with pm.Model() as model:
        pm.LogNormal("x", 1, 2.2)
    row = pm_vbdiag.summary(result := fit(model)).loc["x"]
    assert row["reliable_interval"] and not row["reliable"]
    assert row["95%"] == pytest.approx(np.exp(1 + 2.2 * special.ndtri(0.95)), rel=0.08)
    assert result["diagnostics"].attrs["evals"] < 20_000


@pytest.mark.parametrize("seed", range(3))
def test_a_remote_plateau_leaves_the_sd_open_and_the_interval_settled(seed):
    y = stats.t(4).ppf((np.arange(110) + 0.5) / 110)
    with pm.Model() as model:
        pm.StudentT("y", nu=pm.HalfNormal("nu", 1000), observed=y)
    nu = np.exp(np.linspace(-1, 9, 4000))
    levels = stats.t.logpdf(y, nu[:, None]).sum(axis=1) - (nu / 1000) ** 2 / 2 + np.log(nu)
    weights = special.softmax(levels)
    low, high = np.interp([0.05, 0.95], np.cumsum(weights), nu)
    # Less than one draw in a thousand would lie where most of the variance does.
    squares = weights * (nu - weights @ nu) ** 2
    assert weights[nu > 50].sum() < 1e-3 and squares[nu > 50].sum() > squares.sum() / 2
    row = pm_vbdiag.summary(pm_vbdiag.fit(model, random_seed=seed, quiet=True)).loc["nu"]
    assert row["reliable_interval"] and not row["reliable"]
    np.testing.assert_allclose(
        row[["5%", "95%"]].astype(float), [low, high], atol=(high - low) / 10
    )


def test_a_probability_is_judged_by_its_own_error():
    z = np.array([0.0, 2.5, 4.8])
    with pm.Model() as model:
        pm.Deterministic("is_positive", pm.Normal("x", z, 1) > 0)
    result = pm_vbdiag.derive(fit(model), later=lambda draws: draws["x"] > 0)
    for name in ("is_positive", "later"):
        table = pm_vbdiag.summary(result, name)
        assert table["reliable"].all()
        assert (np.abs(table["mean"] - special.ndtr(z)) < 3 * table["mcse_mean"]).all()


@pytest.fixture(scope="module")
def forecast():
    with pm.Model(coords={"day": [0, 1, 2]}) as model:
        level = pm.Normal("level", 0, 1000)
        mean = pm.Deterministic(
            "expected", level + pm.Data("x", np.zeros(3), dims="day"), dims="day"
        )
        pm.Normal("y", mean, 1, observed=[4.0, 5.0, 6.0], dims="day")
        result = fit(model)
        pm.set_data({"x": [10.0, 20.0]}, coords={"day": [7, 8]})
        options = {"predictions": True, "extend_inferencedata": True, "progressbar": False}
        pm.sample_posterior_predictive(
            result, var_names=["y", "expected"], random_seed=0, **options
        )
    return result


def test_predictions_are_summarised_under_their_own_labels(forecast):
    table = pm_vbdiag.summary(forecast, "y", coords={"day": [8]})
    assert table.index.tolist() == ["y[8]"] and table["reliable"].all()
    np.testing.assert_allclose(table[["mean", "sd"]].iloc[0], [25, (4 / 3) ** 0.5], atol=0.12)
    means = pm_vbdiag.summary(forecast, "expected", group="predictions")["mean"]
    np.testing.assert_allclose(means, [15, 25], atol=0.06)
    assert pm_vbdiag.summary(forecast, ["level", "y"]).index.tolist() == ["level", "y[7]", "y[8]"]
    assert len(pm_vbdiag.summary(forecast)) == 4


def test_a_quantity_is_derived_from_predictions(forecast):
    result = pm_vbdiag.derive(forecast, total=lambda draws: draws["y"].sum("day"))
    row = pm_vbdiag.summary(result).loc["total"]
    assert row["reliable"] and row["sd"] == pytest.approx((2 + 4 / 3) ** 0.5, rel=0.08)


@pytest.mark.parametrize("max_evals", [None, 60])
def test_an_added_variable_is_as_reliable_as_what_it_was_drawn_from(rate, max_evals):
    groups = get_groups(fit(rate[0], max_evals=max_evals))
    rates = groups["posterior"]["rate"]
    counts = rates.copy(data=np.random.default_rng(0).poisson(rates))
    groups["posterior"] = groups["posterior"].assign(count=counts)
    result = pm_vbdiag.derive(make_container(groups), none=lambda draws: draws["count"] == 0)
    table = pm_vbdiag.summary(result).loc[["count", "none"]]
    assert (table["reliable"] == (max_evals is None)).all()
    if max_evals is None:
        assert (np.abs(table["mean"] - [13 / 4, 0.8**13]) < 3 * table["mcse_mean"]).all()


def least_ess(result, name):
    return float(az.ess(result["posterior"], var_names=[name])[name].min())


def test_arviz_passes_a_healthy_hierarchy_and_counts_no_repeat():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=300)
        pm.Normal("y", effects, 1, observed=np.random.default_rng(0).normal(0, 2, 300))
    result = fit(model)
    assert result["posterior"]["scale"].shape == (4, 250)
    assert 400 < least_ess(result, "scale") < 1.3 * len(np.unique(result["posterior"]["scale"]))


def test_arviz_fails_draws_that_nothing_vouches_for(rate):
    result = fit(rate[0], max_evals=60)
    assert not pm_vbdiag.summary(result)["reliable"].any()
    assert least_ess(result, "rate") < 400


def test_chains_keep_their_order_and_their_divergences():
    with pm.Model() as model:
        x = pm.Normal("x", shape=40)
        pm.Potential("wall", pm.math.switch(pm.math.sum(x**3) > 0, 0, -np.inf))
        model.set_initval(x, np.ones(40))
    result = fit(model, max_evals=40_000, draws=400)
    assert result["diagnostics"].attrs["source"] == "chains"
    assert result["sample_stats"]["diverging"].any()
    for chain, returned in zip(result["chains"]["point"], result["posterior"]["x"], strict=True):
        places = (chain.values[:, 0] == returned.values[:, :1]).argmax(axis=1)
        np.testing.assert_array_equal(chain.values[places], returned)
        assert (np.diff(places) >= 0).all()


def test_a_number_ends_at_the_first_digit_of_its_error():
    values, errors = [1894.312, 0.98765, 123456.0, -2.5e-7, 3.0], [0.07, 0.003, 800, 2e-9, 0.0]
    assert with_supported_digits(values, errors) == ["1894.31", "0.988", "123500", "-2.50e-07", "3"]
