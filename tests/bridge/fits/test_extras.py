import numpy as np
import pymc as pm
import pymc_extras as pmx
import pytest
from pymc_extras.inference import fit_dadvi
from scipy import special

from tests.checks import assert_finds, check, flags

pytestmark = pytest.mark.usefixtures("interpreted")

COV = np.array([[1.0, 1.2], [1.2, 4.0]])
MEAN = np.array([special.digamma(9), 1.0, -2.0])
SD = np.sqrt([special.polygamma(1, 9), 1.0, 4.0])
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        pm.Gamma("g", 9, 1)
        x = pm.Flat("x", dims="k")
        offset = x - MEAN[1:]
        pm.Potential("normal", -offset @ np.linalg.inv(COV) @ offset / 2)
    return model


def test_laplace(model):
    fit = pmx.fit_laplace(model=model, optimize_method="trust-exact", use_hess=True, **QUIET)
    result = check(fit, model)
    assert_finds(result, MEAN, SD)
    # Its optimum is that of the constrained density, at shape - 1.
    np.testing.assert_allclose(result["diagnostics"]["vi_mean"], [np.log(8), 1, -2], atol=1e-3)
    np.testing.assert_allclose(result["diagnostics"]["vi_sd"], [8**-0.5, 1, 2], rtol=1e-3)
    assert flags(result) == ["ok"] * 3


def test_dadvi(model):
    fit = fit_dadvi(model=model, n_fixed_draws=200, **QUIET)
    result = check(fit, model)
    assert_finds(result, MEAN, SD)
    mean, log_sd = np.split(fit["optimizer_result"]["x"].values, 2)
    np.testing.assert_allclose(result["diagnostics"]["vi_mean"], mean)
    np.testing.assert_allclose(result["diagnostics"]["vi_sd"], np.exp(log_sd))


def test_pathfinder(model):
    fit = pmx.fit_pathfinder(model=model, num_paths=1, num_draws=200, **QUIET)
    result = check(fit, model)
    assert_finds(result, MEAN, SD)
    expected = np.log(fit["posterior"]["g"].values).mean()
    assert result["diagnostics"]["vi_mean"][0] == pytest.approx(expected)
