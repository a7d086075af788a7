import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_groups
from tests.checks import check, verdict
from tests.fits import mean_field

COV = np.array([[1.0, 0.8], [0.8, 1.0]])


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        x = pm.MvNormal("x", [1.0, 2.0], COV, dims="k")
        pm.Deterministic("gap", x[1] - x[0])
    return model


@pytest.fixture(scope="module")
def result(model):
    return check(mean_field(model, [1.0, 2.0], 1.0))


def gap(draws):
    return draws["x"].sel(k="b") - draws["x"].sel(k="a")


def test_it_is_judged_as_a_deterministic_is(result, tmp_path):
    before = {name: group.copy(deep=True) for name, group in get_groups(result).items()}
    pm_vbdiag.derive(result, later=gap).to_netcdf(tmp_path / "result.nc")
    derived = pm_vbdiag.derive(az.from_netcdf(tmp_path / "result.nc"), twice=lambda d: 2 * d.later)
    table = pm_vbdiag.summary(derived).loc[["gap", "later", "twice"]]
    assert table["reliable"].all() and (table["flag"] == "too_wide").all()
    np.testing.assert_allclose(table["mean"], [1, 1, 2], rtol=0.06)
    np.testing.assert_allclose(table["sd"], 0.4**0.5 * np.array([1, 1, 2]), rtol=0.06)
    np.testing.assert_allclose(table["vi_sd"], 2**0.5 * np.array([1, 1, 2]), rtol=0.06)
    assert verdict(derived).startswith("The fit is wrong for 3 of 3 derived variables")
    assert verdict(derived).endswith(verdict(result).partition("reliable")[2])
    assert all(group.identical(before[name]) for name, group in get_groups(result).items())


def test_each_function_is_called_for_the_correction_and_for_the_fit(result, model):
    seen = []

    def total(draws):
        seen.append(draws["x"].values.copy())
        draws["x"].values[:] = 0
        return xr.DataArray(seen[-1].sum(axis=-1), dims=("chain", "draw"))

    pm_vbdiag.derive(result, total=total)
    expected = [result[group]["x"] for group in ("posterior", "approximation")]
    np.testing.assert_array_equal(seen[:2], expected)
    alone = pm_vbdiag.derive(pm_vbdiag.fit(model, random_seed=0, quiet=True), later=gap)
    assert verdict(alone) == "The posterior is reliable for all 3 variables."


def test_dims_and_arrays(result):
    derived = pm_vbdiag.derive(
        result,
        scaled=lambda d: (d["x"] / xr.DataArray([1, 2], {"k": ["a", "b"]})).transpose("k", ...),
        first=lambda d: d["x"].sel(k=["a"]),
        plain=lambda d: d["x"].values @ np.ones((2, 3)),
        larger=lambda d: d["gap"] > 1,
    )
    table = pm_vbdiag.summary(derived)
    expected = {"scaled[b]": 1, "first[a]": 1, "plain[2]": 3, "larger": 0.5}
    np.testing.assert_allclose(table.loc[list(expected), "mean"], list(expected.values()), atol=0.1)
    assert len(table) == 10 and table["reliable"].all()


def test_a_rare_event_is_not_a_constant(result):
    derived = pm_vbdiag.derive(
        result, rare=lambda d: np.maximum(d["gap"] - 5, 0), zero=lambda d: 0 * d["gap"]
    )
    reliable = pm_vbdiag.summary(derived)["reliable"]
    assert reliable["zero"] and not reliable["rare"]
    assert "leave the moments of rare open" in verdict(derived)
    with pytest.raises(AssertionError, match=r"1 of 3 derived variables\.\n  unreliable: rare\n"):
        pm_vbdiag.assert_reliable(derived)
    pm_vbdiag.assert_reliable(derived, "~rare")


def test_only_the_unreliable_elements_that_it_reads_count_against_it(model):
    with pm.Model() as wild:
        pm.Normal("fine")
        pm.Cauchy("wild", 0, 1, shape=12)
    result = check(mean_field(wild, 0.0, 1.0), max_evals=100_000)
    assert pm_vbdiag.summary(result)["reliable"].sum() == 1
    derived = pm_vbdiag.derive(
        result, kept=lambda d: 2 * d["fine"], bounded=lambda d: np.arctan(d["wild"][..., 0])
    )
    reliable = pm_vbdiag.summary(derived)["reliable"]
    assert reliable["kept"] and not reliable["bounded"]
    assert "bounded moves with values that are not reliable" in verdict(derived)
    short = pm_vbdiag.derive(check(mean_field(model, 0.0, 1.0), max_evals=60), later=gap)
    assert not pm_vbdiag.summary(short)["reliable"].any()


def test_few_draws_settle_nothing_and_errors_are_calibrated(model):
    approx, errors = mean_field(model, [1.0, 2.0], 1.0), []
    few = pm_vbdiag.derive(check(approx, draws=150), later=gap)
    assert not pm_vbdiag.summary(few).loc["later", "reliable"] and "draws=600" in verdict(few)
    exact = stats.foldnorm(0.4**-0.5, scale=0.4**0.5)
    for seed in range(12):
        derived = pm_vbdiag.derive(check(approx, random_seed=seed), size=lambda d: abs(gap(d)))
        row = pm_vbdiag.summary(derived).loc["size"]
        errors += [
            (row["mean"] - exact.mean()) / row["mcse_mean"],
            (row["sd"] - exact.std()) / row["mcse_sd"],
        ]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.4


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({}, "a function for each"),
        ({"new": 3}, "to be a function"),
        ({"x": gap}, "a new name"),
        ({"k": gap}, "a new name"),
        ({"new": lambda d: d["x"].mean("draw")}, "a value for each chain and draw"),
        ({"new": lambda d: d}, "got a Dataset"),
        ({"new": lambda d: d["x"].astype(str)}, "real numbers"),
    ],
)
def test_bad_input_is_named(result, functions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pm_vbdiag.derive(result, **functions)


@pytest.mark.parametrize("dim", [1, 40])
def test_a_jump_beyond_the_draws_is_felt_by_derive_as_by_a_deterministic(dim):
    # The fine is due with a chance of 0.00005, and makes the sd 7.1 in place of 1.
    with pm.Model() as model:
        level = pm.Normal("x", shape=dim).sum() / dim**0.5
        pm.Deterministic("cost", level + 1000 * (level > 3.89))
        pm.Deterministic("harmless", level + (level > 3.89) + (level > 0))
    result = pm_vbdiag.derive(
        pm_vbdiag.fit(model, random_seed=0, quiet=True),
        total=lambda d: d["x"].sum("x_dim_0") / dim**0.5,
        later=lambda d: d["total"] + 1000 * (d["x"].sum("x_dim_0") / dim**0.5 > 3.89),
        mild=lambda d: d["total"] + (d["total"] > 3.89),
    )
    reliable = pm_vbdiag.summary(result)["reliable"]
    assert reliable[["total", "harmless", "mild"]].all() and not reliable[["cost", "later"]].any()
