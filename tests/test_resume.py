"""A check that ends short, and its continuation."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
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
