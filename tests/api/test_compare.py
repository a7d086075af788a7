import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_vbdiag as pm_vbdiag
from tests.checks import check
from tests.fits import full_rank, mean_field

pytestmark = pytest.mark.usefixtures("interpreted")
MEAN, COV = np.array([1.0, -2.0]), np.array([[1, 0.8], [0.8, 1]])
OPTIONS = {"random_seed": 0, "quiet": True, "methods": "affine"}


def as_draws(values):
    return xr.Dataset({"x": (("chain", "draw", "k"), values[None])})


@pytest.fixture(scope="module")
def model(interpreted):
    with pm.Model(coords={"k": ["$a$", "b"]}) as model:
        x = pm.MvNormal("x", MEAN, COV, dims="k")
        pm.Deterministic("gap", x[0] - x[1])
    return model


@pytest.fixture(scope="module")
def fits(model):
    draws = np.random.default_rng(0).multivariate_normal(MEAN, 1.5**2 * COV, 4000)
    return {
        "broken": mean_field(model, np.nan, 1.0),
        "half way": mean_field(model, MEAN + np.array([0, 9]), 1.0),
        "$wide$": as_draws(draws),
        "mean-field": mean_field(model, MEAN, 0.6),
        "exact": full_rank(model, MEAN, COV),
    }


@pytest.fixture(scope="module")
def table(fits):
    return pm_vbdiag.compare(fits, **OPTIONS)


def test_the_ranking_has_each_fits_true_errors(table):
    assert list(table.index) == ["exact", "mean-field", "$wide$", "half way", "broken"]
    expected = {
        "distance": [0, 0.4, 0.5, 9 / 2**0.5, np.nan],
        "worst_shift": [0, 0, 0, 9, np.nan],
        "worst_sd_ratio": [1, 1 / 0.6, 1 / 1.5, 1, np.nan],
    }
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, rtol=0.04, atol=0.06)
    assert table["ok"].tolist() == [1, 0, 0, 0.5, 0]
    assert table["too_narrow"]["mean-field"] == table["too_wide"]["$wide$"] == 1
    assert table["worst_element"]["half way"] == "x[b]"
    # The density is normalised, so an ELBO is minus the KL divergence.
    np.testing.assert_allclose(table["elbo"][:2], [0, np.log(0.6)], atol=0.12)


def test_each_fit_is_told_its_own_fault(table):
    words = ["is ok", "hides a correlation of 0.80", "is wrong", "not converged", "NaN in x"]
    for advice, own in zip(table["advice"], words, strict=True):
        assert own in advice
    assert table["advice"].str.contains("converged").sum() == 1


def test_many_fits_cost_about_one_check(table, fits):
    alone = check(fits["half way"])["diagnostics"].attrs["evals"]
    assert table.attrs["evals"] < alone + 400 * len(fits)


def test_the_verdicts_are_printed_best_first_and_the_table_fits_a_terminal(fits, capsys):
    chosen = {(1, "a"): fits["mean-field"], 2: fits["exact"]}
    table = pm_vbdiag.compare(chosen, var_names="gap", progressbar=False, random_seed=0)
    assert capsys.readouterr().out.startswith("2: The fit is ok.\n(1, 'a'): The fit is wrong for")
    assert table["worst_sd_ratio"].iloc[1] == pytest.approx((0.4 / 0.72) ** 0.5, rel=0.05)
    assert max(map(len, repr(table).splitlines())) <= 100


def test_fits_of_a_mixture_are_judged_alike_in_either_labelling():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        means, shares = pm.Normal("means", 0, 10, shape=3), pm.Dirichlet("shares", np.ones(3))
        centres = np.repeat([-8, 0, 8], [30, 60, 90])
        pm.NormalMixture("y", shares, means, 1, observed=rng.normal(centres))

    def fit(order):
        counts = np.array([30, 60, 90])[order]
        logits = np.log(counts) - np.log(counts).mean()
        mean = np.r_[np.array([-8, 0, 8])[order], logits[:2]]
        return mean_field(model, mean, np.r_[counts**-0.5, 0.11, 0.11])

    table = pm_vbdiag.compare({"first": fit([0, 1, 2]), "turned": fit([1, 2, 0])}, **OPTIONS)
    assert table["worst_shift"].max() < 3
    assert table["worst_shift"]["turned"] == pytest.approx(table["worst_shift"]["first"], abs=0.1)


def two_modes(place, sd):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.2, 0.8], [0, place], sd)
    return {"minor": mean_field(model, 0, sd), "main": mean_field(model, place, sd)}


def test_each_fit_is_told_of_its_own_mode():
    table = pm_vbdiag.compare(two_modes(4, 0.2), **OPTIONS)
    assert list(table.index) == ["main", "minor"]
    assert "mode with 80% of the mass, and misses one at x" in table["advice"]["main"]
    assert "mode with 20% of the mass, and the main one is at x" in table["advice"]["minor"]


def test_a_fit_in_a_mode_that_the_search_cannot_find_is_not_ranked_last():
    with pm.Model() as model:
        x = pm.Normal("x")
        needle = np.log(1000) + pm.logp(pm.Normal.dist(40, 0.01), x) - pm.logp(pm.Normal.dist(), x)
        pm.Potential("needle", pm.math.logaddexp(0, needle))
    fits = {"broad": mean_field(model, 0, 1), "needle": mean_field(model, 40, 0.01)}
    assert list(pm_vbdiag.compare(fits, **OPTIONS).index) == ["needle", "broad"]


def test_bad_input_is_named(model, fits):
    with pm.Model() as other:
        pm.Normal("z")
    exact = fits["exact"]
    for arguments, options, message in [
        ([[exact]], {}, "dict of fits by name, got list"),
        ([exact], {}, "dict of fits by name, got FullRank"),
        ([fits["$wide$"], model], {}, "dict of fits by name, got Dataset"),
        ([model, {"a": exact}], {}, "swapped"),
        ([{}], {}, "at least one fit"),
        ([{"a": exact, "b": None}], {}, "got NoneType.*the fit 'b'"),
        ([{"a": exact, "b": mean_field(other, 0, 1)}], {}, "variables and shapes.*the fit 'b'"),
        ([{"a": fits["$wide$"]}], {}, r"Call compare\(fits, model\)"),
        ([{"a": exact}], {"max_eval": 5}, "Did you mean 'max_evals'"),
        ([{"a": exact}], {"draws": 0}, "at least 1, got 0.$"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pm_vbdiag.compare(*arguments, **options)


@pytest.mark.usefixtures("figures")
def test_the_plot_shows_the_tables_figures(table):
    shares, shifts, ratios = pm_vbdiag.plot_compare(table)
    labels = shares.get_yticklabels()
    assert [one.get_text() for one in labels] == list(table.index) and shares.yaxis_inverted()
    assert not any(one.get_parse_math() for one in labels)
    for bars in shares.containers:
        np.testing.assert_allclose([bar.get_width() for bar in bars], table[bars.get_label()])
    np.testing.assert_allclose(shifts.collections[0].get_offsets()[3], [9, 3], rtol=0.04)
    np.testing.assert_allclose(ratios.collections[0].get_offsets()[1], [1 / 0.6, 1], rtol=0.04)
    assert [one.get_position()[1] for one in shifts.texts] == [4]
    with pytest.raises(ValueError, match="without ok"):
        pm_vbdiag.plot_compare(pd.DataFrame({"elpd": [1.0]}))
