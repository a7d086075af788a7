"""Every line that a verdict offers is run, and must cure what it names."""

import re
from functools import partial
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.description import Library
from pymc_vbdiag.engine import estimate
from tests.checks import assert_finds, check, flags
from tests.fits import full_rank, mean_field
from tests.rows.models import Batches, exact, regression, regression_rows

pytestmark = pytest.mark.usefixtures("interpreted")
COMPILED = {"mode": pytensor.config.mode, "cxx": pytensor.config.cxx}
slow = pytest.mark.exhaustive
FAMILIES = {"advi": pm.MeanField, "fullrank_advi": pm.FullRank}


@pytest.fixture
def quick():
    """Compile a fit of many steps."""
    with pytensor.config.change_flags(**COMPILED):
        yield


def advice(result, words):
    (line,) = [one for one in result["diagnostics"].attrs["advice"].splitlines() if words in one]
    return line


def follow(result, words, **names):
    """Run the code in the line with some words."""
    code = re.search("`(.*)`", advice(result, words))[1]
    seeded = {name: partial(getattr(pm_vbdiag, name), random_seed=0) for name in ("check", "fit")}
    package = SimpleNamespace(**vars(pm_vbdiag) | seeded)
    return eval(code, {"pm": pm, "pm_vbdiag": package, "result": result, **names})


def normal(mean, sd, correlation=0.0):
    """Return a model with this posterior, whose initial point is the origin."""
    with pm.Model() as model:
        first, second = (pm.Flat("x", shape=2) - np.array(mean)) / np.array(sd)
        squares = first**2 + (second - correlation * first) ** 2 / (1 - correlation**2)
        pm.Potential("normal", -squares / 2)
    return model


def test_an_unconverged_fit_is_cured_in_its_own_family():
    model = normal([0.4, -0.3], [0.9, 0.8])
    result = check(pm.FullRank(model=model))
    assert "predictors" not in advice(result, "not converged")
    again = follow(result, "not converged", model=model)
    assert type(again) is pm.FullRank
    assert np.abs((again.mean.eval() - [0.4, -0.3]) / [0.9, 0.8]).max() < 0.25
    np.testing.assert_allclose(again.std.eval(), [0.9, 0.8], rtol=0.2)


@slow
@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("mean", "sd", "correlation", "is_warm"),
    [
        ([30, -5], [1, 2], 0.5, False),
        ([0.1, 0.2], [0.03, 0.06], 0.0, False),
        ([0, 0], [8, 3], 0.0, False),
        ([5, 5], [0.3, 0.3], 0.95, False),
        ([5e4, 0.3], [2e3, 1e-4], 0.4, True),
    ],
)
def test_the_steps_and_the_rate_suit_the_posterior(family, mean, sd, correlation, is_warm):
    model = normal(mean, sd, correlation)
    result = check(FAMILIES[family](model=model))
    assert ("fit_kwargs" in advice(result, "not converged")) == is_warm
    again = follow(result, "not converged", model=model)
    best = np.multiply(sd, (1 - correlation**2) ** 0.5 if family == "advi" else 1)
    assert type(again) is FAMILIES[family]
    assert np.abs((again.mean.eval() - mean) / sd).max() < 0.25
    np.testing.assert_allclose(again.std.eval(), best, rtol=0.2)


@slow
@pytest.mark.usefixtures("quick")
def test_a_fit_on_minibatches_is_cured():
    rows = np.random.default_rng(0).normal(2, 1, 5000)
    with pm.Model() as model:
        seen = pm.Minibatch(rows, batch_size=100)
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("s"), observed=seen, total_size=len(rows))
    again = follow(check(pm.MeanField(model=model)), "not converged", model=model)
    assert flags(check(again)) == ["ok", "ok"]


@slow
@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("words", ["Mean-field hides", "misses a correlation"])
def test_a_missed_correlation_is_cured(words):
    model = normal([1, 0], [1, 1], 0.8)
    fit = full_rank(model, [1, 0], 0.36 * np.eye(2))
    fit = mean_field(model, [1, 0], 0.6) if "hides" in words else fit
    assert flags(check(follow(check(fit), words, model=model))) == ["ok", "ok"]


@pytest.mark.parametrize("family", ["advi", pytest.param("fullrank_advi", marks=slow)])
def test_a_refit_stays_in_the_main_mode(family):
    with pm.Model() as model:
        pm.Normal("x", pm.NormalMixture("level", [0.1, 0.9], [0, 6], 0.2), 1, shape=13)
    fit = (
        mean_field(model, 0, 0.2)
        if family == "advi"
        else full_rank(model, [0] * 14, np.eye(14) / 25)
    )
    result = check(fit)
    code = re.search(r"`(.*)\)`", advice(result, "refit there"))[1]
    again = eval(f"{code}, n=300)", globals(), {"result": result, "model": model})
    assert type(again) is FAMILIES[family]
    np.testing.assert_allclose(again.mean.eval(), 6, atol=0.3)
    for options, message in [({"mode": 2}, "below 2"), ({"method": "svgd"}, "among advi")]:
        with pytest.raises(ValueError, match=message):
            pm_vbdiag.fit_kwargs(result, model, **options)


@slow
@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_that_an_optimiser_took_to_nan_is_cured(family):
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("log_rate", 0, 3)), observed=[200, 220])
    inference = pm.KLqp(FAMILIES[family](model=model, random_seed=0))
    with pytest.raises(FloatingPointError), np.errstate(all="ignore"):
        inference.fit(500, obj_optimizer=pm.sgd(learning_rate=10.0), progressbar=False)
    again = follow(check(inference), "on a NaN", model=model)
    assert type(again) is FAMILIES[family] and flags(check(again)) == ["ok"]


@slow
@pytest.mark.usefixtures("quick")
def test_a_full_rank_fit_whose_draws_reach_a_nan_is_cured():
    with pm.Model() as model:
        pm.Normal("y", pm.math.log(pm.Normal("x", 1, 1)), 0.05, observed=[0.0])
    inference = pm.FullRankADVI(model=model, random_seed=0)
    with pytest.raises(FloatingPointError), np.errstate(all="ignore"):
        inference.fit(500, progressbar=False)
    again = follow(check(inference), "start narrower", model=model)
    assert type(again) is pm.FullRank and flags(check(again)) == ["ok"]


@slow
@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("level", [3, 3000])
def test_the_lines_for_bambi_and_its_callback_work(level):
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, 50)
    model = bambi.Model("y ~ x", pandas.DataFrame({"x": x, "y": level * x + rng.normal(size=50)}))
    result = check(model.fit(inference_method="vi", n=100, random_seed=0, progressbar=False), model)
    assert ("fit_kwargs" in advice(result, "not converged")) == (level > 100)
    assert flags(check(follow(result, "not converged", model=model), model)) == ["ok"] * 3


@slow
@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    ("mean", "sd", "rate", "steps", "words"),
    [
        ([9, 0], [1, 1], 0.01, 50, "not converged"),
        ([1, 0], [0.1, 0.1], 3.0, 6000, "not converged"),
        ([1, 0], [1, 1], 0.01, 2000, "hides"),
    ],
)
def test_the_lines_for_a_trainer_work(mean, sd, rate, steps, words):
    advi = pytest.importorskip("pymc_extras.inference.advi")
    if not hasattr(advi, "Trainer"):
        pytest.skip("This pymc-extras has no Trainer.")
    model = normal(mean, sd, 0.8 * (words == "hides"))
    names = {"trainer": advi.Trainer(optimizer=advi.clipped_adam(rate), random_seed=0)}
    names["trainer"].fit(steps, model=model)
    code = re.search("`(.*)`", advice(check(names["trainer"], model), words))[1]
    eval(code, {"advi": advi, "model": model}, names)
    assert flags(check(names["trainer"], model)) == ["ok", "ok"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_evals": 40}, "raise max_evals"),
        ({"refine": False}, "further"),
        ({"max_time": 1e-3}, "raise max_time"),
    ],
)
def test_a_check_that_fell_short_is_completed(options, words):
    with pm.Model() as model:
        pm.Gamma("x", 0.7, 1)
    result = check(approx := mean_field(model, -1, 1), **options)
    again = follow(result, words, model=model, approx=approx)
    assert not result["diagnostics"]["reliable"].any() and again["diagnostics"]["reliable"].all()


def test_an_interrupted_check_is_finished(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model = normal([0.4, -0.3], [0.9, 0.8])
    with monkeypatch.context() as patch:
        patch.setattr(estimate, "probe", interrupt)
        result = check(approx := mean_field(model, 0, 1))
    assert not result["diagnostics"]["reliable"].any()
    again = follow(result, "let it finish", model=model, approx=approx)
    assert_finds(again, [0.4, -0.3], [0.9, 0.8])


def test_a_short_check_of_streamed_rows_is_completed():
    rows = regression_rows(5000)
    model, batches = regression(rows), Batches(rows, 1000)
    result = pm_vbdiag.fit(model, data=batches, max_evals=40, random_seed=0, quiet=True)
    assert not result["diagnostics"]["reliable"].any()
    assert_finds(follow(result, "data=batches", model=model, batches=batches), *exact(rows)[:2])


def test_an_unfinished_search_is_finished():
    times = np.random.default_rng(0).uniform(0, 30, 25)
    with pm.Model() as model:
        pm.Normal("y", pm.math.sin(pm.Uniform("f", 0, 40) * times), 0.5, observed=np.sin(4 * times))
    result = pm_vbdiag.fit(model, max_evals=4000, random_seed=0, quiet=True)
    table = pm_vbdiag.summary(follow(result, "search further", model=model))
    assert table["reliable"].all()
    np.testing.assert_allclose(table["mean"], 4, atol=0.01)


def test_a_long_tail_is_told_to_go_by_an_interval_that_is_right():
    with pm.Model() as model:
        pm.Deterministic("is_high", pm.LogNormal("x", 0, 2.5) > 300)
    result = pm_vbdiag.fit(model, random_seed=0, quiet=True)
    assert "of x open: the sd is not settled but the interval is" in advice(result, "long tails")
    assert "is_high" not in result["diagnostics"].attrs["advice"]
    ends = pm_vbdiag.summary(result).loc["x", ["5%", "95%"]].to_numpy(float)
    np.testing.assert_allclose(np.log(ends) / 2.5, [-1.645, 1.645], atol=0.15)


@slow
def test_the_line_for_nuts_samples_the_posterior():
    with pm.Model() as model:
        pm.Cauchy("x", 3, 1)
    result = pm_vbdiag.fit(model, random_seed=0, quiet=True)
    # The verdict offers this line wherever it gives up.
    line = f"{Library().sample[:-1]}, draws=400, tune=200, chains=1, random_seed=0)"
    draws = eval(line, globals(), {"result": result, "model": model})["posterior"]["x"]
    assert float(draws.median()) == pytest.approx(3, abs=0.6)


@slow
def test_a_large_deterministic_can_be_asked_for():
    with pm.Model() as model:
        pm.Deterministic('the "line"', pm.Normal("x") * np.ones(10_001))
    result = check(approx := mean_field(model, 0, 1))
    assert 'the "line"' in follow(result, "leaves out", model=model, approx=approx)["posterior"]


@slow
def test_stuck_chains_are_not_told_to_go_on():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, shape=5)
        pm.Normal("y", (x**2 * np.arange(1, 6)).sum() + x[0], 2e-4, observed=4)
    result = pm_vbdiag.fit(model, max_evals=150_000, random_seed=0, quiet=True)
    assert "reparameterise x" in advice(result, "stuck in different places")
    assert "max_evals" not in result["diagnostics"].attrs["advice"]


@pytest.mark.parametrize(
    ("mean", "sd", "has_converged"), [(0, 0.01, True), pytest.param(9, 0.3, False, marks=slow)]
)
def test_a_fit_in_a_spike_has_converged_and_one_far_off_has_not(mean, sd, has_converged):
    with pm.Model() as model:
        effect = pm.NormalMixture("effect", [0.5, 0.5], [0, 0], [0.01, 1], shape=3)
        pm.Normal("y", effect, 0.3, observed=[1.0, 1.1, 1.2])
    # The other optimum is in the slab, which is where the first fit leads.
    fits = {"slab": mean_field(model, 1, 0.3), "other": mean_field(model, mean, sd)}
    table = pm_vbdiag.compare(fits, methods="affine", max_evals=40_000, random_seed=0, quiet=True)
    assert ("not converged" in table["advice"]["other"]) != has_converged
    assert ("mixture prior of effect" in table["advice"]["other"]) == has_converged
