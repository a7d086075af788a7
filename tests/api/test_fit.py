"""`fit`: the same result as a check, with nothing about a variational fit in it."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_groups
from tests.checks import INTERPRETED, assert_finds, verdict
from tests.fits import mean_field


def fit(model=None, **options):
    return pm_vbdiag.fit(model, random_seed=0, quiet=True, compile_kwargs=INTERPRETED, **options)


@pytest.fixture(scope="module")
def saved(regression, tmp_path_factory):
    fit(regression.model).to_netcdf(path := str(tmp_path_factory.mktemp("fit") / "result.nc"))
    return az.from_netcdf(path)


def test_the_posterior_is_right_and_has_no_flags(saved, regression):
    assert_finds(saved, regression.mean, regression.sd)
    assert not {"flags", "approximation"} & set(get_groups(saved))
    assert "B" not in saved["affine"]
    assert np.isnan(saved["diagnostics"].attrs["khat_vi"])
    table = pm_vbdiag.summary(saved, round_to="3g")
    numbers = ["mean", "sd", "5%", "50%", "95%"]
    errors = [f"mcse_{name}" for name in numbers]
    assert list(table) == ["reliable", *numbers, *errors, "reliable_interval"]
    assert table.notna().all(axis=None)
    assert verdict(saved) == "The posterior is reliable for all 3 variables."


def test_what_needs_no_fit_takes_the_result(saved, regression):
    sd = pm_vbdiag.summary(saved, "beta")["sd"]
    cov = pm_vbdiag.covariance(saved, "beta", space="user")
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), sd)
    better = pm_vbdiag.corrected_approx(saved, regression.model)
    np.testing.assert_allclose(
        better.groups[0].params_dict["mu"].get_value(), saved["diagnostics"]["mean"]
    )
    assert fit(regression.model, resume=saved)["affine"].attrs["evals"] == 0


@pytest.mark.parametrize("name", ["marginals", "pairs", "correlation"])
@pytest.mark.parametrize("var_names", [None, ["beta", "sigma"]])
def test_plots_show_the_posterior_alone(saved, name, var_names):
    figure = np.ravel(getattr(pm_vbdiag, f"plot_{name}")(saved, var_names))[0].figure
    texts = [text.get_text() for text in figure.findobj(plt.Text)]
    plt.close(figure)
    assert any("beta" in text for text in texts)
    assert not any(text.startswith("fit") for text in texts)


@pytest.mark.parametrize("name", ["assert_ok", "plot_flags", "plot_ratios", "plot_acceptance"])
def test_what_is_about_a_fit_says_that_there_is_none(saved, name):
    with pytest.raises(ValueError, match=f"{name} is about a variational fit"):
        getattr(pm_vbdiag, name)(saved)


def test_a_start_is_found_where_the_draws_of_advi_overflow():
    x = np.linspace(0, 2e5, 50)
    y = np.round(np.exp(1 + 1e-5 * x))
    with pm.Model():
        pm.Poisson("y", pm.math.exp(1 + pm.Normal("slope") * x), observed=y)
        result = fit()
    grid = np.linspace(0.5e-5, 1.5e-5, 2001)
    log_density = (np.outer(grid, x) * y - np.exp(1 + np.outer(grid, x))).sum(axis=1)
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    assert_finds(result, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


def test_an_initial_value_chooses_the_mode():
    with pm.Model():
        pm.Normal("y", pm.Flat("x", initval=-8.0) ** 2, 1, observed=100.0)
        assert_finds(fit(), -10, 0.05)


def test_bad_input_is_named(regression, regression_fit):
    with pytest.raises(TypeError, match="Expected a model, got none"):
        fit()
    with pytest.raises(TypeError, match="To judge a fit, call check"):
        fit(regression_fit)
    with pytest.raises(ValueError, match="since there is no fit"):
        fit(regression.model, coordinates="fit")
    with pm.Model(), pytest.raises(ValueError, match="initial point"):
        pm.Uniform("y", 0, pm.Normal("top"), observed=50.0)
        fit()


def test_the_curved_ridge_of_precise_non_centred_groups_is_not_taken_for_remote_mass():
    counts = np.random.default_rng(5).binomial(25_000, special.expit(np.linspace(-2.8, -1.2, 15)))
    with pm.Model() as model:
        odds = pm.Normal("a", 0, 2) + pm.HalfNormal("s") * pm.Normal("z", shape=15)
        pm.Binomial("y", 25_000, logit_p=pm.Deterministic("odds", odds), observed=counts)
    for seed in range(4):
        result = pm_vbdiag.fit(model, random_seed=seed, quiet=True, max_evals=12_000)
        table = pm_vbdiag.summary(result)
        assert table["reliable"].all()
        expected = (counts * (1 - counts / 25_000)) ** -0.5
        np.testing.assert_allclose(table["sd"].filter(like="odds"), expected, rtol=0.1)


def test_remote_mass_beside_a_scale_is_still_found():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("s"), observed=np.linspace(-1, 1, 40))
        pm.Normal("others", shape=6)
        pm.NormalMixture("x", [0.97, 0.03], [0.0, 12.0], 1.0)
    result = pm_vbdiag.check(mean_field(model, 0.0, 0.3), random_seed=0, quiet=True)
    row = pm_vbdiag.summary(result).loc["x"]
    assert row["reliable"] and row["sd"] == pytest.approx((1 + 0.97 * 0.03 * 144) ** 0.5, rel=0.1)


@pytest.mark.parametrize("bend", [0.46, 0.66])
def test_the_arms_of_a_curved_ridge_are_not_cut_short(bend):
    with pm.Model() as model:
        x, y = pm.Flat("x", initval=0.5), pm.Flat("y", initval=0.5)
        pm.Potential("ridge", -(x**2) / 2 - (y - bend * x**2) ** 2 / 2)
    for seed in range(6):
        table = pm_vbdiag.summary(pm_vbdiag.fit(model, random_seed=seed, quiet=True))
        assert table["reliable"].all()
        exact = [1, np.sqrt(1 + 2 * bend**2)]
        np.testing.assert_allclose(table.loc[["x", "y"], "sd"], exact, rtol=0.05)
