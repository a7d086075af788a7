"""Models and data that PyMC can fit, or that it fails on without saying why."""

import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.model.hints import operations_on
from pymc_vbdiag.core.silence import silenced
from tests.checks import INTERPRETED, assert_finds, check, flags, verdict
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

X = np.linspace(-1, 1, 40)
Y = np.random.default_rng(0).normal(2 * X)


def line(x=X):
    with pm.Model() as model:
        mean = pm.Normal("b", 0, 5) * pm.Data("x", x) / pm.Data("scale", 1.0)
        pm.Normal("y", mean, observed=pm.Data("seen", Y))
    return model


@pytest.mark.parametrize("options", [{}, {"compile_kwargs": INTERPRETED}])
def test_a_model_that_does_not_check_its_bounds(options):
    with pm.Model(check_bounds=False) as model:
        pm.NormalMixture("y", [0.33] * 3, pm.Normal("mu") + np.zeros(3), 1, observed=Y)
    result = check(mean_field(model, 0.0, 0.2), log_likelihood=True, **options)
    assert_finds(result, Y.sum() / 41, 41**-0.5)
    assert np.isfinite(result["log_likelihood"]["y"]).all()


@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_custom_distribution_that_relies_on_its_initial_value(is_fitted):
    def no_support_point(*_):
        raise NotImplementedError

    with pm.Model(coords={"k": range(2)}) as model:
        pm.CustomDist(
            "x",
            logp=lambda x: pm.logp(pm.Normal.dist(50, 0.5), x) + pt.log(x > 40),
            support_point=no_support_point,
            initval=np.full(2, 49.0),
            dims="k",
        )
    if is_fitted:
        assert_finds(check(mean_field(model, 50.0, 0.3)), 50, 0.5)
    else:
        assert_finds(pm_vbdiag.fit(model, random_seed=0, quiet=True), 50, 0.5)


@pytest.mark.parametrize("options", [{}, {"compile_kwargs": {"mode": "NUMBA"}}])
def test_an_index_beyond_the_effects_is_named_before_anything_runs(options):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", shape=4)[pm.Data("group", np.arange(4))], observed=np.ones(4))
    approx = mean_field(model, 0.0, 1.0)
    model.set_data("group", np.arange(4) + 2)
    with pytest.raises(ValueError, match="indices in group to lie within what they index in y"):
        check(approx, **options)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
@pytest.mark.parametrize("name", ["x", "seen"])
def test_data_that_is_not_finite_is_named(name, value, word):
    approx = mean_field(model := line(), 2.0, 0.3)
    # The first stores a masked array, and the second a plain one.
    put = partial(model.set_data, name) if name == "x" else model[name].set_value
    put(np.where(np.arange(40) == 7, value, X))
    with pytest.raises(
        ValueError, match=rf"in {name}, which y reads, got {word} in 1 of 40 .*\[7\]"
    ):
        check(approx)


def test_an_infinite_bound_is_not_blamed():
    with pm.Model() as model:
        upper = pm.Data("upper", np.full(40, np.inf))
        mu = pm.Normal("mu")
        pm.Censored("y", pm.Normal.dist(mu), None, upper, observed=Y)
        pm.Potential("wall", pt.log(mu < 0.05))
    assert pm_vbdiag.summary(check(mean_field(model, 0.0, 0.1)))["95%"].item() < 0.05


def test_nuts_starts_from_transformed_variables_with_dims():
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        pmd.LogNormal("scale", 3.0, 0.1, dims="k")
        pmd.ZeroSumNormal("effect", core_dims="k", dims="k")
    result = check(mean_field(model, [3.0, 3.0, 0.0], 0.3))
    options = {"draws": 20, "tune": 0, "chains": 1, "progressbar": False, "random_seed": 0}
    draws = pm.sample(
        **options, compute_convergence_checks=False, **pm_vbdiag.nuts_kwargs(result, model)
    )
    np.testing.assert_allclose(np.log(draws["posterior"]["scale"]), 3, atol=0.5)


def test_draws_of_an_angle_near_its_cut():
    with pm.Model() as model:
        pm.VonMises("phase", 3.1, 50)
    angles = stats.vonmises(50, 3.1).rvs((1, 2000), random_state=0)
    assert np.ptp(angles) > 6
    result = check(xr.Dataset({"phase": (("chain", "draw"), angles)}), model)
    assert flags(result) == ["ok"] and verdict(result) == "The fit is ok."
    assert result["diagnostics"]["vi_sd"].item() == pytest.approx(50**-0.5, rel=0.06)


def test_blocks_that_overlap_in_threads_silence_only_themselves():
    entered, left = threading.Event(), threading.Event()

    def outlast():
        with silenced():
            entered.set()
            left.wait()
            warnings.warn("ours", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        with ThreadPoolExecutor(1) as pool:
            with silenced():
                other = pool.submit(outlast)
                entered.wait()
            warnings.warn("meanwhile", stacklevel=1)
            left.set()
            other.result()
        with ThreadPoolExecutor(3) as pool:
            fits = [mean_field(line(), 2.0, 0.3) for _ in range(3)]
            list(pool.map(partial(pm_vbdiag.check, quiet=True), fits))
        assert warnings.filters == filters
    assert [str(one.message) for one in caught] == ["meanwhile"]


def test_a_frozen_copy_has_the_same_data_until_that_changes():
    model = line()
    approx = mean_field(freeze_dims_and_data(model), 0.0, 0.3)
    assert "data" not in verdict(check(approx, model))
    model.set_data("scale", 2.0)
    with pytest.raises(ValueError, match="other values in scale"):
        check(approx, model)


def test_another_objective_is_not_taken_for_other_data():
    with line() as model:
        inference = pm.variational.KLqp(pm.MeanField(random_seed=0), beta=6.0)
        inference.fit(600, obj_optimizer=pm.adam(learning_rate=0.02), progressbar=False)
    assert "data" not in verdict(check(inference))
    assert "KLqp's beta" in (words := verdict(check(inference.approx))) and "changed" not in words
    model.set_data("seen", Y + 2)
    assert all("the data changed" in verdict(check(one)) for one in (inference, inference.approx))


def test_last_nights_result_is_a_start_for_tonight():
    model = line()
    earlier = check(mean_field(model, 2.0, 0.3))
    model.set_data("seen", Y + 2 * X)
    result, precision = check(earlier, model), X @ X + 1 / 25
    assert_finds(result, X @ (Y + 2 * X) / precision, precision**-0.5)
    assert "the earlier result is of other data" in verdict(result)
    assert "fit again" not in verdict(result)


def counts_model(likelihood):
    counts = np.random.default_rng(0).poisson(40, (6, 3))
    with pm.Model() as model:
        rate = pm.LogNormal("depth", 3, 1, shape=(6, 1)) * pm.Normal("factor", 1, 0.01, shape=3)
        pm.Potential("reads", likelihood(counts, rate).sum())
    return model


@pytest.mark.parametrize(
    ("likelihood", "is_lost"),
    [
        (lambda y, rate: y * pt.log(rate) - rate, False),
        (lambda y, rate: -((y**0.5 - rate**0.5) ** 2), True),
    ],
)
def test_a_fit_that_stopped_on_a_nan_is_explained_and_cured(likelihood, is_lost, tmp_path):
    inference = pm.ADVI(model=(model := counts_model(likelihood)), random_seed=0)
    with pytest.raises(FloatingPointError), model, np.errstate(all="ignore"):
        inference.fit(200, progressbar=False)
    assert np.isnan(inference.approx.mean.eval()).any() == is_lost
    result = check(inference)
    pm_vbdiag.assert_reliable(result)
    assert "draws of factor reach values at which the log density of reads is NaN" in verdict(
        result
    )
    assert "converged" not in verdict(result)
    with pytest.raises(AssertionError, match="not ok"):
        pm_vbdiag.assert_ok(result)
    (cure,) = re.findall(r"`(pm\.fit\(start_sigma.*?)\)`", verdict(result))
    assert np.isfinite(eval(f"{cure}, n=200, progressbar=False)").hist).all()
    result.to_netcdf(tmp_path / "result.nc")
    assert "flag" in pm_vbdiag.summary(az.from_netcdf(tmp_path / "result.nc"))
    plt.close(np.ravel(pm_vbdiag.plot_marginals(result))[0].figure)


def test_only_a_switch_that_the_user_wrote_is_a_suspect():
    with pm.Model() as model:
        reach, cut = pm.HalfNormal("reach"), pm.Normal("cut")
        f = pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, reach)).prior("f", X[:, None])
        pm.Normal("y", f + pm.math.switch(cut > 0, cut**0.5, 0), tau=reach, observed=Y)
    assert operations_on(model, [reach]) & {"Switch", "Cholesky"} == {"Cholesky"}
    assert "Switch" in operations_on(model, [cut])


@pytest.mark.parametrize(("correlation", "words"), [(0.25, ""), (0.6, "a correlation of 0.6")])
def test_draws_get_no_advice_on_steps_and_a_weak_correlation_is_no_cause(correlation, words):
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), [[1, correlation], [correlation, 1]])
    draws = np.random.default_rng(0).normal(3, 0.6, (1, 2000, 2))
    said = verdict(check(xr.Dataset({"x": (("chain", "draw", "k"), draws)}), model))
    assert "converged" not in said and "pm.fit" not in said
    assert words in said and ("correlat" in said) == bool(words)
