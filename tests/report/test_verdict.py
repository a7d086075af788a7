import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")


def check(model, mean=0.0, sd=0.7, **options):
    result = pm_vbdiag.check(mean_field(model, mean, sd), random_seed=0, quiet=True, **options)
    found = result["diagnostics"]
    return result, found.attrs["verdict"], list(found["reliable"].values)


def test_a_cauchy_posterior_is_named():
    with pm.Model() as model:
        pm.Normal("fine", shape=2)
        pm.Cauchy("wild", 0, 1)
    _, verdict, reliable = check(model)
    assert "the posterior of wild is improper or has no finite variance" in verdict
    assert not reliable[2]


def test_an_improper_posterior_is_named():
    with pm.Model() as model:
        pm.Normal("fine")
        pm.Flat("free")
    result, verdict, reliable = check(model)
    assert "improper or unidentified in free:" in verdict
    assert not reliable[1]
    assert result["flags"]["free"].item() != "ok"


def test_an_unidentified_sum_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), observed=[0.3, 1.2, -0.4])
    _, verdict, reliable = check(model)
    assert "improper or unidentified in a, b:" in verdict
    assert not any(reliable)


def test_a_funnel_is_named_with_its_cure():
    with pm.Model() as model:
        pm.Normal("theta", 0, pm.LogNormal("tau"), shape=8)
    result, verdict, reliable = check(model, sd=[0.24, *[0.94] * 8])
    assert "a funnel along tau: non-centre" in verdict
    assert "converged" not in verdict
    assert all(reliable)
    tau = pm_vbdiag.summary(result).loc["tau"]
    assert tau["flag"] == "shifted"
    np.testing.assert_allclose([tau["5%"], tau["95%"]], stats.lognorm(1).ppf([0.05, 0.95]), 0.1)
    assert result["posterior"].attrs["ess"] <= 1000


def test_skew_is_named_for_the_best_possible_fit():
    with pm.Model() as model:
        pm.Gamma("g", 0.5, 1)
    # For log Gamma(a), the closest Gaussian has variance 1 / a and mean log a - 1 / (2 a).
    result, verdict, _ = check(model, np.log(0.5) - 1, 2**0.5)
    assert "skewed in g:" in verdict
    assert "converged" not in verdict
    expected = special.polygamma(1, 0.5) ** 0.5
    assert result["diagnostics"]["sd"].item() == pytest.approx(expected, rel=0.03)


def test_a_deterministic_can_be_wrong_when_its_parameters_are_not():
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), cov=[[1, 0.8], [0.8, 1]])
        pm.Deterministic("difference", x[0] - x[1])
    result, verdict, _ = check(model, sd=1.0)
    assert (result["flags"]["x"] == "ok").all()
    assert result["flags"]["difference"].item() == "too_wide"
    assert verdict.startswith("The fit is wrong for the derived variable difference;")
    assert "hides a correlation of 0.80" in verdict


def test_a_distant_mode_is_reported_unless_the_search_is_turned_off():
    with pm.Model() as model:
        centres = [pm.MvNormal.dist(np.full(2, mean), np.eye(2) / 400) for mean in (-3, 5)]
        pm.Mixture("x", [0.7, 0.3], centres)
    assert check(model, -3.0, 0.05, restarts=0)[1] == "The fit is ok."
    result, verdict, reliable = check(model, -3.0, 0.05)
    np.testing.assert_allclose(result["modes"]["mass"], [0.7, 0.3], atol=0.02)
    assert "the fit sits in a mode with 70% of the mass, and misses one at x[0] 5.0" in verdict
    assert reliable == [True, True]
    np.testing.assert_allclose(result["modes"]["mean"].values, [[-3, -3], [5, 5]], atol=0.02)


def test_an_angle_is_judged_on_one_period():
    with pm.Model() as model:
        pm.VonMises("phase", 3.0, 20)
    result, verdict, _ = check(model, 3.0, 20**-0.5)
    assert verdict == "The fit is ok."
    assert (np.abs(result["posterior"]["phase"]) <= np.pi).all()
    expected = stats.vonmises(20, 3.0).sf(np.pi)
    assert (result["posterior"]["phase"] < 0).mean() == pytest.approx(expected, abs=0.05)


def test_a_quantity_too_large_for_memory_is_not_waited_for(monkeypatch):
    monkeypatch.setattr("pymc_vbdiag.core.limits.MAX_SAMPLE_VALUES", 100_000)
    with pm.Model() as model:
        pm.Deterministic("line", pm.Normal("slope") * np.arange(1, 1001))
    result, verdict, reliable = check(model)
    assert all(reliable)
    assert result["diagnostics"].attrs["source"] == "psis"
    assert "kept in memory do not settle line:" in verdict
