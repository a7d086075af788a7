import copy
from types import SimpleNamespace

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.wrappers import choice
from pymc_vbdiag.core.arviz_compat import get_group, make_container
from tests.checks import assert_finds, check, verdict
from tests.fits import full_rank, mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

RNG, ROWS = np.random.default_rng(0), 90
DATA = pd.DataFrame(
    {
        "x": RNG.normal(10, 1, ROWS),
        "kind": RNG.choice(list("uvw"), ROWS),
        "g": RNG.choice(list("abcd"), ROWS),
        "choice": RNG.choice(["red", "green", "blue"], ROWS),
    }
)
DATA["y"] = 2 + DATA["x"] + RNG.normal(size=ROWS)
WIDE = bambi.Prior("Normal", mu=0, sigma=30)


@pytest.fixture(scope="module")
def line():
    """A regression with a known noise, and the exact posterior of its centred parameters."""
    model = bambi.Model("y ~ x", DATA, priors={"Intercept": WIDE, "x": WIDE, "sigma": 1.0})
    model.build()
    design = np.c_[np.ones(ROWS), DATA["x"] - DATA["x"].mean()]
    cov = np.linalg.inv(design.T @ design + np.eye(2) / 900)
    return model, cov @ design.T @ DATA["y"], cov


def test_the_intercept_is_that_of_the_predictors_as_they_were_given(line):
    model, mean, cov = line
    result = check(full_rank(model.backend.model, mean, cov), model)
    convert = np.array([[1, -DATA["x"].mean()], [0, 1]])
    table, expected = pm_vbdiag.summary(result).loc[["Intercept", "x"]], convert @ cov @ convert.T
    assert verdict(result) == "The fit is ok for both variables."
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(expected)), rtol=0.03)
    assert (abs(table["mean"] - convert @ mean) < 0.05 * table["sd"]).all()
    found = pm_vbdiag.covariance(result, ["Intercept", "x"], space="user")
    np.testing.assert_allclose(found, expected, rtol=0.06)
    for route in (pm_vbdiag.corrected_approx, pm_vbdiag.nuts_kwargs):
        for given in (model, model.backend.model):
            with pytest.raises(ValueError, match=r"one of bambi's, .* centred predictors"):
                route(result, given)


def test_the_pymc_model_alone_is_refused(line):
    model, mean, cov = line
    approx = full_rank(model.backend.model, mean, cov)
    with pytest.raises(ValueError, match="bambi model itself"):
        check(approx)
    with pytest.raises(ValueError, match="bambi model itself"):
        pm_vbdiag.fit(model.backend.model)
    # Those draws are centred, and are known to be.
    assert verdict(check(approx.sample(4000, random_seed=0), model)).startswith("The fit is ok")


def test_an_unbuilt_model_stays_usable_and_apart_from_an_open_one():
    model = bambi.Model("y ~ x + (1|g)", DATA, center_predictors=False)
    with pm.Model() as other:
        result = pm_vbdiag.fit(model, random_seed=0, quiet=True, max_evals=300, draws=20)
    assert not other.named_vars and model.backend.model.parent is None
    assert result["diagnostics"].attrs["backend"] == "jit"


def test_the_rewritten_backend_converts_in_the_model(line):
    """It is not released yet, so a stand-in has its variables and lacks the same attribute."""
    model, mean, _ = line
    centre = DATA["x"].mean()
    with pm.Model(coords={"__obs__": DATA.index}) as inner:
        slope, level = pm.Normal("x", 0, 30), pm.Normal("Intercept_centered", 0, 30)
        pm.Deterministic("Intercept", level - centre * slope)
        mu = pm.Deterministic("mu", level + (pm.Data("x_data", DATA["x"]) - centre) * slope)
        pm.Normal("y", mu, 1, observed=DATA["y"])
    (model := copy.copy(model)).backend = SimpleNamespace(model=inner)
    result = pm_vbdiag.fit(model, random_seed=0, quiet=True)
    assert set(result["posterior"].data_vars) == {"x", "Intercept_centered", "Intercept"}
    better = pm_vbdiag.corrected_approx(result, model, random_seed=0).sample(2000, random_seed=0)
    for draws in (result, better):
        assert draws["posterior"]["Intercept"].mean() == pytest.approx(mean @ [1, -centre], abs=0.1)


MODELS = {
    "slopes and a spline": lambda: bambi.Model("y ~ bs(x, df=4) + kind + (1 + kind|g)", DATA),
    "centred groups": lambda: bambi.Model("y ~ x + (0 + kind|g)", DATA, noncentered=False),
    "categorical": lambda: bambi.Model("choice ~ x + kind + (1|g)", DATA, family="categorical"),
    "distributional": lambda: bambi.Model(bambi.Formula("y ~ x", "sigma ~ x"), DATA),
    "uncentred": lambda: bambi.Model("y ~ x", DATA, center_predictors=False),
    "aliased": lambda: aliased(bambi.Model("y ~ x + (1|g)", DATA)),
}


def aliased(model):
    model.set_alias({"Intercept": "a", "x": "b", "1|g": "u"})
    return model


@pytest.mark.parametrize("name", MODELS)
def test_there_and_back(name, monkeypatch):
    (model := MODELS[name]()).build()
    inner = model.backend.model
    approx, options = mean_field(inner, 0.1, 0.1), {"draws": 100, "max_evals": 300}
    result = check(approx, model, **options)
    ours = get_group(result, "posterior")

    # The PyMC model's own draws, converted by bambi as those of its sampler would be.
    assert choice.has_centred_predictors(inner) == (name != "uncentred")
    monkeypatch.setattr(choice, "has_centred_predictors", lambda model: False)
    raw = check(approx, **options)
    parameters = [one for one in model.family.likelihood.params if one in inner.named_vars]
    predicted = get_group(model.predict(result, inplace=False), "posterior")
    for one in parameters:
        np.testing.assert_allclose(predicted[one], raw["posterior"][one], rtol=1e-6, atol=1e-9)
    plain = get_group(raw, "posterior")
    plain = plain.drop_vars([one for one in parameters if inner[one] in inner.deterministics])
    converted = model.backend._clean_results(make_container({"posterior": plain}), True, False)
    theirs = get_group(converted, "posterior")
    assert set(ours) == set(theirs)
    for one in theirs:
        assert ours[one].dims == theirs[one].dims
        np.testing.assert_allclose(ours[one], theirs[one], rtol=1e-6, atol=1e-9)

    back, direct = (pm_vbdiag.flatten(*one)[1] for one in ((converted, model), (raw, inner)))
    np.testing.assert_allclose([back.mean, back.sd], [direct.mean, direct.sd], atol=1e-8)


def test_group_effects_count_as_free_variables():
    model = bambi.Model("y ~ x + (1|g)", DATA)
    result = pm_vbdiag.fit(model, random_seed=0, quiet=True, max_evals=50)
    assert "not reliable for 5 of 5 variables" in verdict(result)


def test_without_an_intercept_the_pymc_model_will_do():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30), "g": list("abc") * 10, "y": rng.normal(size=30)})
    normal = bambi.Prior("Normal", mu=0, sigma=1)
    priors = {"x": normal, "1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("LogNormal"))}
    priors["1|g"].args["sigma"].update(mu=0, sigma=1e-3)
    model = bambi.Model("y ~ 0 + x + (1|g)", data, priors=priors | {"sigma": 1.0})
    result = check(model.fit(inference_method="vi", n=5, random_seed=0, progressbar=False))
    # With its scale pinned at 1, this is a ridge regression.
    design = np.column_stack([data["x"], pd.get_dummies(data["g"])]).astype(float)
    cov = np.linalg.inv(design.T @ design + np.eye(4))
    mean, sd = cov @ design.T @ data["y"], np.sqrt(np.diag(cov))
    assert_finds(result, np.insert(mean, 1, 0), np.insert(sd, 1, 1e-3))
    assert "1|g_offset[a]" in result["diagnostics"]["param"]
