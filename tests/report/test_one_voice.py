"""The verdict, the summary, the flags and the plots tell the same story."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.result.flags import FAULTS
from tests.checks import check, verdict
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture(scope="module")
def model(interpreted):
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), cov=[[1, 0.8], [0.8, 1]])
        pm.Dirichlet("shares", [20.0, 30.0, 40.0])
        pm.Deterministic("wild", pm.Gamma("tau", 20, 20) * pm.math.exp(2 * x[0]))
    return model


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(
    st.sampled_from([0.0, 0.5, 6.0]),
    st.sampled_from([0.2, 1.0]),
    st.sampled_from([30, 300, 1200]),
    st.sampled_from([None, ["tau"], ["x", "shares"], ["wild"]]),
)
def test_all_views_count_the_same_quantities(model, mean, sd, max_evals, var_names):
    result = check(mean_field(model, mean, sd), max_evals=max_evals, var_names=var_names)
    table, text = pm_vbdiag.summary(result), verdict(result)
    flags = np.concatenate([own.values.ravel() for own in result["flags"].data_vars.values()])
    assert sorted(flags) == sorted(table["flag"])
    assert "__" not in text

    def counted(words):
        found = re.search(rf"{words} (\d+) of {len(table)}\b", text)
        return int(found[1]) if found else 0

    assert counted("is wrong for") == (wrong := table["flag"].isin(FAULTS).sum())
    assert counted("not reliable for") == (~table["reliable"]).sum()
    assert text.startswith("The fit is ok") == (table["flag"] == "ok").all()
    if not table["reliable"].all():
        assert "corrected draws" not in text
    title = pm_vbdiag.plot_flags(result).get_title()
    assert (f"wrong for {wrong} " in title) == bool(wrong)


def test_noise_among_many_effects_is_not_called_skew():
    y = np.random.default_rng(0).normal(0, 1.5, 3000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, pm.HalfNormal("tau"), shape=len(y)), observed=y)
    assert "skewed" not in verdict(check(mean_field(model, 0.0, 0.3), draws=200))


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
    assert is_settled != bool(re.search(r"resume=result with max_evals=\d+ would", verdict(first)))

    first.to_netcdf(path := str(tmp_path / "first.nc"))
    options = {"resume": az.from_netcdf(path), "compile_kwargs": None}
    second = check(approx, max_evals=20_000, random_seed=1, **options)
    assert second["affine"].attrs["evals"] == 0
    assert second["chains"].sizes["draw"] > first["chains"].sizes["draw"]
    line = pm_vbdiag.summary(second, "line", kind="errors")
    assert line["reliable"].all()
    assert (line["r_hat"] < 1.05).all()
    assert (line["ess"] > 200).all()

    with pm.Model() as other:
        pm.Normal("a", shape=2)
    with pytest.raises(ValueError, match="same model and data for `resume`"):
        check(mean_field(other, 0.0, 1.0), resume=first)
