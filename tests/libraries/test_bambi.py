import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.arviz_compat import get_group, make_container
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
    better = pm_vbdiag.corrected_approx(result, model)
    np.testing.assert_allclose(better.mean.eval(), mean, atol=0.02)
    start = pm.draw(pm_vbdiag.nuts_kwargs(result, model)["initvals"]["Intercept"], random_seed=0)
    assert start == pytest.approx(mean[0], abs=5 * cov[0, 0] ** 0.5)


def test_the_pymc_model_alone_never_passes_in_silence(line):
    model, mean, cov = line
    approx = full_rank(model.backend.model, mean, cov)
    with pytest.warns(UserWarning, match="Pass the bambi model"):
        result = pm_vbdiag.check(approx, random_seed=0, quiet=True)
    assert "bambi's predict would be wrong" in verdict(result)
    assert_finds(result, mean, np.sqrt(np.diag(cov)))
    # Those draws are centred, and are known to be.
    assert verdict(check(result, model)) == "The fit is ok for both variables."
    with pytest.raises(ValueError, match="bambi model itself"):
        check(check(approx, model), model.backend.model)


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
def test_there_and_back(name):
    (model := MODELS[name]()).build()
    inner = model.backend.model
    approx, options = mean_field(inner, 0.1, 0.1), {"draws": 100, "max_evals": 300}
    result = check(approx, model, **options)
    ours = get_group(result, "posterior")

    # The PyMC model's own draws, converted by bambi as those of its sampler would be.
    with pytest.warns() if name != "uncentred" else np.errstate():
        raw = pm_vbdiag.check(approx, methods="affine", random_seed=0, quiet=True, **options)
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
    result = check(model.fit(inference_method="vi", n=5, progressbar=False))
    # With its scale pinned at 1, this is a ridge regression.
    design = np.column_stack([data["x"], pd.get_dummies(data["g"])]).astype(float)
    cov = np.linalg.inv(design.T @ design + np.eye(4))
    mean, sd = cov @ design.T @ data["y"], np.sqrt(np.diag(cov))
    assert_finds(result, np.insert(mean, 1, 0), np.insert(sd, 1, 1e-3))
    assert "1|g_offset[a]" in result["diagnostics"]["param"]
