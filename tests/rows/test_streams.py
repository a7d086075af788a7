"""Streamed and tall data against exact posteriors."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_groups
from pymc_vbdiag.engine import subsampled as surrogate
from tests.checks import INTERPRETED, assert_finds, check, verdict
from tests.fits import mean_field
from tests.rows.models import PRIOR_SD, Batches, exact, regression, regression_rows

pytestmark = pytest.mark.usefixtures("interpreted")

COUNT = 100_300
ROWS = regression_rows(COUNT)
MEAN, SD, EVIDENCE = exact(ROWS)
QUIET = {"random_seed": 0, "quiet": True}


@pytest.fixture(scope="module")
def streamed():
    model, batches = regression(ROWS, COUNT), Batches(ROWS)
    return model, batches, pm_vbdiag.check(mean_field(model, MEAN, SD), data=batches, **QUIET)


def test_sorted_rows_with_a_rare_column(streamed):
    model, batches, result = streamed
    assert_finds(result, MEAN, SD)
    attrs = result["diagnostics"].attrs
    assert attrs["passes"] == batches.passes <= 6 and attrs["rows"] == COUNT
    assert attrs["log_evidence"] == pytest.approx(EVIDENCE, abs=0.05)
    assert verdict(result).startswith("The fit is ok") and attrs["omitted"] == "mu"
    for method in ("affine", "marginal", "stepwise"):
        np.testing.assert_allclose(result[method]["sd"], SD, rtol=0.05)
    assert not {"observed_data", "constant_data"} & set(get_groups(result))
    np.testing.assert_array_equal(model["x"].get_value(), ROWS["x"][:50])


def test_a_streamed_result_is_never_taken_for_one_of_the_batch(streamed):
    _, _, result = streamed
    with pytest.raises(ValueError, match="data="):
        check(result, regression(ROWS))
    with pytest.raises(ValueError, match="all 100,300 rows"):
        pm_vbdiag.nuts_kwargs(result, regression(ROWS))
    assert_finds(check(result, regression(ROWS), data=ROWS, resume=result), MEAN, SD)
    with pytest.raises(ValueError, match="same model and data"):
        check(result, regression(ROWS), data=regression_rows(500), resume=result)


def test_batch_sizes_column_order_and_dtypes_make_no_difference(streamed):
    def other(batch, *_):
        return pd.DataFrame({"seen": batch["seen"].astype(np.longdouble), "x": list(batch["x"])})

    model, _, first = streamed
    second = pm_vbdiag.check(mean_field(model, MEAN, SD), data=Batches(ROWS, 7777, other), **QUIET)
    np.testing.assert_array_equal(first["posterior"]["b"], second["posterior"]["b"])


@pytest.mark.parametrize(
    ("total_size", "words"),
    [(None, "no total_size"), (2010, "10 rows fewer")],
)
def test_each_row_counts_once_without_total_size_or_a_short_batch_off_it(total_size, words):
    rows = regression_rows(2000)
    result = check(mean_field(regression(rows, total_size), 0.0, 0.1), data=Batches(rows, 300))
    assert_finds(result, *exact(rows)[:2])
    assert words in verdict(result)


def test_bare_arrays_a_summed_potential_and_pytensors_own_backend():
    table = np.c_[ROWS["x"], ROWS["seen"]][::3]
    with pm.Model() as model:
        batch = pm.Data("batch", table[:10])
        residuals = batch[:, 3] - batch[:, :3] @ pm.Normal("b", 0, PRIOR_SD, shape=3)
        pm.Potential("rows", -(residuals**2).sum() / 2)
    data = np.array_split(table, 9)
    result = pm_vbdiag.fit(model, data=data, compile_kwargs=INTERPRETED, methods="affine", **QUIET)
    assert_finds(result, *exact({"x": table[:, :3], "seen": table[:, 3]})[:2])


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_hierarchy_of_unequal_groups_has_the_posterior_of_its_counts(is_centred):
    rng, groups = np.random.default_rng(0), 150
    sizes = np.ceil(rng.lognormal(5, 1.8, groups)).astype(int)
    group = np.repeat(np.arange(groups), sizes)
    y = rng.random(len(group)) < special.expit(rng.normal(-1, 0.7, groups)[group])
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        if is_centred:
            u = pm.Normal("u", -1, tau, shape=groups)
        else:
            u = pm.Deterministic("u", tau * pm.Normal("z", shape=groups) - 1)
        pm.Bernoulli("y", logit_p=u[pm.Data("group", [0, 1])], observed=pm.Data("seen", [0, 1]))
    batches = Batches({"group": group.astype(float), "seen": y}, 5000)
    result = pm_vbdiag.fit(model, data=batches, **QUIET)
    assert len(group) > 80_000 and batches.passes <= 12

    # Given tau, each group is an integral in one dimension.
    taus, nodes = np.linspace(0.4, 1.1, 141), np.linspace(-5, 3, 4001)
    level = np.outer(np.bincount(group, y), nodes) - np.outer(sizes, np.logaddexp(0, nodes))
    likelihood = np.exp(level - level.max(axis=1, keepdims=True))
    prior = np.exp(-(((nodes[:, None] + 1) / taus) ** 2) / 2) / taus
    mass, first, second = ((likelihood * nodes**power) @ prior for power in range(3))
    weights = special.softmax(np.log(mass).sum(axis=0) - taus**2 / 2)
    mean = np.r_[weights @ taus, (first / mass) @ weights]
    sd = np.sqrt(np.r_[weights @ taus**2, (second / mass) @ weights] - mean**2)
    table = pm_vbdiag.summary(result, ["tau", "u"])
    assert table["reliable"].all()
    assert np.abs((table["mean"] - mean) / sd).max() < 0.2
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)


def test_a_subsample_that_is_not_calibrated_is_not_confirmed(monkeypatch):
    monkeypatch.setattr(surrogate, "calibrate", lambda rows, weights, *_: weights)
    monkeypatch.setattr(surrogate, "max_size", lambda row_size: 20_000)
    result = check(mean_field(regression(ROWS, COUNT), MEAN, SD), data=ROWS)
    assert not pm_vbdiag.summary(result)["reliable"].any()
    assert "agrees with the full data" in verdict(result)
    assert np.isnan(result["diagnostics"].attrs["log_evidence"])


@pytest.mark.parametrize("limit", [3, 40])
def test_a_cap_on_the_evaluations_holds(limit):
    result = check(mean_field(regression(ROWS, COUNT), MEAN, SD), data=ROWS, max_evals=limit)
    assert result["diagnostics"].attrs["evals"] <= limit
    assert not result["diagnostics"]["reliable"].any() and "data=batches" in verdict(result)


def test_a_time_limit_ends_the_passes(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100.0 * (batches.passes >= last))
    monkeypatch.setattr("pymc_vbdiag.core.deadline.time", clock)
    approx, batches, last = mean_field(regression(ROWS, COUNT), MEAN, SD), Batches(ROWS), 3
    result = check(approx, data=batches, max_time=50)
    assert "raise max_time" in verdict(result) and not result["diagnostics"]["reliable"].any()
    batches, last = Batches(ROWS), 1
    with pytest.raises(ValueError, match="allows a pass"):
        check(approx, data=batches, max_time=50)


def test_ctrl_c_leaves_the_containers_and_returns_what_is_known():
    def interrupt(batch, number, passes):
        if (passes, number) == (3, 40):
            raise KeyboardInterrupt
        return batch

    model = regression(ROWS, COUNT)
    result = check(mean_field(model, MEAN, SD), data=Batches(ROWS, edit=interrupt))
    assert "interrupted" in verdict(result) and not result["diagnostics"]["reliable"].any()
    np.testing.assert_array_equal(model["seen"].get_value(), ROWS["seen"][:50])


def test_the_bar_counts_passes_and_rows(capsys):
    pm_vbdiag.fit(regression(ROWS), data=regression_rows(1200), random_seed=0)
    assert "pass 2, 1,200 rows" in capsys.readouterr().err


def test_draws_of_more_rows_than_the_model_holds_are_not_corrected_to_those():
    draws = MEAN + SD * np.random.default_rng(0).normal(size=(1, 500, 3))
    fitted = xr.Dataset({"b": (("chain", "draw", "k"), draws)})
    some = {name: values[::200] for name, values in ROWS.items()}
    result = check(fitted, regression(some, held=500))
    assert not pm_vbdiag.summary(result)["reliable"].any() and "data=" in verdict(result)
    assert_finds(check(fitted, regression(ROWS, held=COUNT)), MEAN, SD)
    with pytest.raises(ValueError, match="data="):
        check(fitted, regression(some, COUNT))


TALL = regression_rows(400_000)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_rows_in_memory_take_few_evaluations(is_transposed):
    with pm.Model() as model:
        b = pm.Normal("b", 0, PRIOR_SD, shape=3)
        mean = b @ TALL["x"].T.copy() if is_transposed else TALL["x"] @ b
        pm.Normal("y", mean, observed=TALL["seen"])
    result, (mean, sd, evidence) = check(mean_field(model, 0.0, 0.1)), exact(TALL)
    assert_finds(result, mean, sd)
    attrs = result["diagnostics"].attrs
    assert attrs["evals"] < 120 and "passes" not in attrs
    assert attrs["log_evidence"] == pytest.approx(evidence, abs=0.05)
    assert_finds(check(result, model, resume=result), mean, sd)


def test_rows_in_memory_that_do_not_add_up_are_all_evaluated():
    with pm.Model() as model:
        x = pm.Data("x", TALL["x"])
        mean = (x - x.mean(axis=0)) @ pm.Normal("b", 0, PRIOR_SD, shape=3)
        pm.Normal("y", mean, observed=TALL["seen"])
    result = check(mean_field(model, 0.0, 0.1))
    assert_finds(result, *exact(TALL | {"x": TALL["x"] - TALL["x"].mean(axis=0)})[:2])
    assert result["diagnostics"].attrs["evals"] > 500
