import itertools
import re

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag import StopWhenConverged
from pymc_vbdiag.comparison.track import Track
from tests.fits import full_rank, inverse_softplus, mean_field

pytestmark = pytest.mark.usefixtures("interpreted")
MEAN, SD, RHO = np.array([1.0, -0.5]), np.array([0.1, 0.2]), 0.8
COV = np.outer(SD, SD) * np.array([[1, RHO], [RHO, 1]])
CONDITIONAL_SD = SD * (1 - RHO**2) ** 0.5


@pytest.fixture(scope="module")
def model(interpreted):
    with pm.Model() as model:
        pm.MvNormal("x", MEAN, COV)
    return model


def follow(callback, approx, path, first=1):
    """Move a mean-field fit along some means and sds, and return whether it was stopped."""
    params = approx.groups[0].params_dict
    for index, (mean, sd) in enumerate(path, first):
        params["mu"].set_value(np.atleast_1d(mean))
        params["rho"].set_value(np.atleast_1d(inverse_softplus(sd)))
        try:
            callback(approx, None, index)
        except StopIteration:
            return True
    return False


def descent(gradient, mean, sd, rate, steps):
    """Yield the path of ADVI with steps of one size, which is quicker than PyMC's own."""
    rng, mean, rho = np.random.default_rng(0), np.array(mean, float), inverse_softplus(np.array(sd))
    for _ in range(steps):
        z, sd = rng.standard_normal(len(mean)), np.logaddexp(0, rho)
        slope = gradient(mean + sd * z)
        mean = mean + rate * np.sign(slope)
        rho = rho + rate * np.clip((slope * z + 1 / sd) * special.expit(rho), -9, 9)
        yield mean, sd


def test_a_fit_ends_on_arrival_and_the_callback_serves_the_next(model):
    callback = StopWhenConverged()
    for steps in (1000, 400):
        # It starts 10 sds off, so it is within 0.2 after 98% of its steps.
        path = ((MEAN + 10 * SD * max(1 - i / steps, 0), CONDITIONAL_SD) for i in range(2000))
        assert follow(callback, mean_field(model, 0, 1), path)
        assert callback.reason == "converged" and 0.98 * steps <= callback.steps <= steps + 25
    np.testing.assert_allclose([callback.best.mean, callback.best.sd], [MEAN, CONDITIONAL_SD], 0.01)
    assert "from the best mean-field fit" in callback.message


def test_a_full_rank_fit_needs_its_correlation_too(model):
    callback, uncorrelated = StopWhenConverged(), full_rank(model, MEAN, np.diag(SD**2))
    for index in range(1, 51):
        callback(uncorrelated, None, index)
    assert callback.reason is None and callback.distance == pytest.approx(RHO, abs=0.01)
    exact = full_rank(model, MEAN, COV)
    with pytest.raises(StopIteration, match="best full-rank fit"):
        for index in range(1, 51):
            callback(exact, None, index)


def test_a_fit_that_creeps_along_a_ridge_is_not_stopped():
    cov = np.array([[1, 0.9995], [0.9995, 1]])
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), cov)
    precision, callback = np.linalg.inv(cov), StopWhenConverged()
    path = descent(lambda x: -precision @ x, [1, 1], [0.03, 0.03], 3e-4, 4000)
    assert not follow(callback, mean_field(model, 0, 1), path)
    assert callback.distance == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("time_constant", [200, 2000, 10_000])
def test_a_steady_creep_to_a_lasting_gap_is_followed_to_its_end(time_constant):
    track, step = Track(np.ones(1), interval=25), np.full(1, 0.01)
    for look in itertools.count():
        to_go = 0.9 * np.exp(-look / time_constant)
        if track.standstill(np.array([0.5 + to_go]), step, tolerance=0.2):
            break
    assert 0.05 < to_go < 0.2


def test_a_noisy_fit_is_stopped_and_told_why():
    with pm.Model() as model:
        pm.Normal("x", 1, 0.01, shape=20)
    callback = StopWhenConverged()
    path = descent(lambda x: (1 - x) / 0.01**2, np.zeros(20), np.full(20, 0.02), 0.005, 4000)
    assert follow(callback, mean_field(model, 0, 1), path)
    assert callback.reason == "stalled" and "noise keeps it from getting closer" in callback.message
    assert float(re.search(r"learning_rate=([^)]*)", callback.message)[1]) < 0.005 / 10


def test_a_fit_is_judged_by_the_mode_that_it_ends_in():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [-3, 3], 0.1)
    rng, callback = np.random.default_rng(0), StopWhenConverged()
    path = ((rng.normal(-2.5 if i < 100 else 3, 0.002), 0.1) for i in range(4000))
    assert follow(callback, mean_field(model, 0, 1), path)
    assert callback.reason == "converged" and callback.best.mean == pytest.approx(3, abs=0.01)


def batched(total_size):
    rows = np.random.default_rng(0).normal(0.3, 1, 200)
    with pm.Model() as model:
        seen = pm.Minibatch(pm.Data("rows", rows), batch_size=50)
        pm.Normal("y", pm.Flat("mu"), 1, observed=seen, total_size=total_size)
    return model, rows.mean()


def test_pymc_stops_a_fit_on_minibatches_that_is_refined_and_then_gets_new_data():
    (model, mean), callback, sd = batched(200), StopWhenConverged(), 200**-0.5
    inference = pm.ADVI(model=model, random_seed=0, start_sigma={"mu": 0.1})
    optimiser = pm.adam(learning_rate=0.005)
    inference.fit(30, obj_optimizer=optimiser, callbacks=[callback], progressbar=False)
    first = callback.best
    assert callback.reason is None
    for shift in (0.0, 0.3):
        pm.set_data({"rows": model["rows"].get_value() + shift}, model=model)
        inference.refine(5000, progressbar=False)
        assert callback.reason == "converged" and (callback.best is first) == (not shift)
        assert inference.approx.mean.eval() == pytest.approx(mean + shift, abs=0.21 * sd)
        assert inference.approx.std.eval() == pytest.approx(sd, rel=0.16)
    assert len(inference.hist) < 5000


@pytest.mark.filterwarnings("ignore:total_size not provided")
def test_a_forgotten_total_size_is_named():
    (model, mean), callback, rng = batched(None), StopWhenConverged(), np.random.default_rng(0)
    path = ((rng.normal(mean, 0.002), rng.normal(50**-0.5, 0.002)) for _ in range(4000))
    assert follow(callback, mean_field(model, 0, 1), path)
    assert "because there is no total_size on the minibatched y" in callback.message


def test_an_improper_posterior_is_warned_of_once():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), observed=[0.3])
    with pytest.warns(RuntimeWarning, match="improper") as caught:
        path = [(np.zeros(2), np.ones(2))] * 100
        assert not follow(StopWhenConverged(), mean_field(model, 0, 1), path)
    assert len(caught) == 1


def test_bad_input_is_refused_at_once(model):
    for options in ({"tolerance": 0}, {"tolerance": "tight"}, {"max_evals": 0}):
        with pytest.raises(ValueError, match=f"Expected `{next(iter(options))}`"):
            StopWhenConverged(**options)
    with pytest.raises(TypeError, match="mean-field or full-rank fit, got Empirical"):
        StopWhenConverged()(pm.Empirical(size=5, model=model), None, 1)


@pytest.mark.exhaustive
def test_the_line_for_a_stalled_fit_brings_it_home():
    with pm.Model() as model:
        pm.Normal("x", 1, 0.02, shape=20)
    callback, noisy = StopWhenConverged(), pm.adam(learning_rate=0.05)
    approx = pm.fit(9000, model=model, obj_optimizer=noisy, callbacks=[callback], random_seed=0)
    assert callback.reason == "stalled" and np.abs(approx.mean.eval() - 1).max() > 0.02
    line = re.search("`(.*)`", callback.message)[1]
    again = eval(line, {"pm": pm, "pm_vbdiag": pm_vbdiag, "approx": approx})
    assert np.abs(again.mean.eval() - 1).max() < 0.25 * 0.02
