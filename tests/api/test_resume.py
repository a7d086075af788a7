"""A check that ends short, and its continuation."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from tests.checks import check, verdict
from tests.fits import mean_field


def test_a_symmetry_is_named_and_a_short_check_can_be_resumed(tmp_path):
    y = np.c_[np.linspace(-2, 2, 12), 2 * np.cos(np.arange(12))] @ [
        [1, 0.5, -1, 2],
        [1, -2, 0.5, 0],
    ]
    with pm.Model() as model:
        a, loadings = pm.Normal("a", shape=(12, 2)), pm.Normal("loadings", shape=(2, 4))
        pm.Deterministic("line", a[0] @ loadings)
        pm.Normal("y", a @ loadings, 0.3, observed=y)
    approx = mean_field(model, np.cos(np.arange(32)), 0.2)
    first = check(approx, max_evals=15_000, compile_kwargs=None)
    assert "a rotation symmetry (a, loadings can be rotated" in verdict(first)
    assert "funnel" not in verdict(first)
    assert not pm_vbdiag.summary(first, ["a", "loadings"])["reliable"].any()
    is_settled = pm_vbdiag.summary(first, "line")["reliable"].all()
    assert is_settled != bool(
        re.search(r"will probably do, .*resume=result, max_evals=\d", verdict(first))
    )

    first.to_netcdf(path := str(tmp_path / "first.nc"))
    options = {"resume": az.from_netcdf(path), "compile_kwargs": None}
    second = check(approx, max_evals=25_000, random_seed=1, **options)
    assert second["affine"].attrs["evals"] == 0
    kept = first["chains"]["point"].values
    assert second["chains"].sizes["draw"] > kept.shape[1]
    np.testing.assert_array_equal(second["chains"]["point"][:, : kept.shape[1]], kept)

    with pm.Model() as other:
        pm.Normal("a", shape=2)
    with pytest.raises(ValueError, match="same model and data for `resume`"):
        check(mean_field(other, 0.0, 1.0), resume=first)


def skewed(shape=0.7):
    with pm.Model() as model:
        x = pm.Gamma("x", shape, 1.0, shape=40)
        # A term that ties them all together rules out quadrature, which leaves chains.
        pm.Normal("y", pm.math.sum(x**2) ** 0.5 + x[:-1] @ x[1:], 30.0, observed=25.0)
    return mean_field(model, -1.0, 1.0)


@pytest.fixture(scope="module")
def short():
    result = check(approx := skewed(), max_evals=20_000, compile_kwargs=None)
    assert "chains" in get_groups(result)
    return approx, result


def test_the_same_seed_does_not_replay_the_draws(short):
    (approx, result), lengths = short, []
    for _ in range(2):
        lengths.append(result["chains"].sizes["draw"])
        # Only a result that is not yet settled keeps its chains.
        result = check(approx, max_evals=6_000, resume=result, compile_kwargs=None)
    _, second, third = np.split(result["chains"]["point"].values, lengths, axis=1)
    count = min(second.shape[1], third.shape[1])
    assert count > 20
    assert abs(np.corrcoef(second[:, :count].ravel(), third[:, :count].ravel())[0, 1]) < 0.1


@pytest.mark.exhaustive
def test_the_default_budget_settles_what_a_short_check_left(short):
    approx, first = short
    second = check(approx, resume=first, compile_kwargs=None)
    assert not first["diagnostics"]["reliable"].all()
    assert pm_vbdiag.summary(second)["reliable"].all()


def test_chains_that_were_still_far_apart_are_started_anew(short):
    groups = get_groups(short[1])
    groups["statistics"] = groups["statistics"].copy(deep=True)
    groups["statistics"]["x"].loc[{"statistic__": "r_hat"}] = 2.0
    groups["statistics"]["x"].loc[{"statistic__": "reliable"}] = 0.0
    second = check(short[0], max_evals=20_000, resume=make_container(groups), compile_kwargs=None)
    assert not np.isin(groups["chains"]["point"][:, 0], second["chains"]["point"]).any()


@pytest.mark.parametrize("has_log_density", [True, False], ids=["density", "gradient"])
def test_another_prior_is_refused(short, has_log_density):
    groups = get_groups(short[1])
    if not has_log_density:
        groups["diagnostics"] = groups["diagnostics"].copy()
        del groups["diagnostics"].attrs["log_density"]
    check(short[0], max_evals=10, resume=make_container(groups), compile_kwargs=None)
    with pytest.raises(ValueError, match="same model and data for `resume`"):
        check(skewed(shape=0.8), resume=make_container(groups))


def test_a_resumed_check_keeps_its_chains_and_a_small_budget(short):
    approx, first = short
    second = check(approx, max_evals=50, resume=first)
    assert second["diagnostics"].attrs["evals"] <= 50
    assert second["chains"].sizes["draw"] >= first["chains"].sizes["draw"]
