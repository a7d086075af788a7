"""Odd models: densities against SciPy's, and draws against the transforms' definitions."""

import datetime

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import find_rng_nodes
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.model.reading import read_layout
from tests.checks import BY_PYTENSOR, assert_finds, check, compiled, flags, verdict
from tests.fits import mean_field
from tests.problems import standard

pytestmark = pytest.mark.usefixtures("interpreted")

Y = np.array([0.3, -0.5, 1.0, 0.8])
TIMES = np.arange(4.0)
normal = stats.norm.logpdf


# Each case builds a model, and returns a function from a flat point to its log density, up to a
# constant, and the values of some variables.
def simplex():
    pm.Dirichlet("w", [2.0, 3.0, 4.0])

    def truth(x):
        w = special.softmax([*x, -x.sum()])
        return np.log(w) @ [2, 3, 4], {"w": w}

    return truth


def ordered():
    pm.Normal("c", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    return lambda x: (normal(c := x[0] + np.array([0, np.exp(x[1])])).sum() + x[1], {"c": c})


def zero_sum():
    z = pm.ZeroSumNormal("z", 2.0, shape=3)
    pm.Deterministic("moments", pt.stack([z.sum(), z @ z]))
    return lambda x: (normal(x, 0, 2).sum(), {"moments": [0, x @ x]})


def moving_bound():
    pm.Uniform("part", 0, pm.LogNormal("whole"))
    return lambda x: (
        normal(x[0]) + stats.logistic.logpdf(x[1]),
        {"part": np.exp(x[0]) * special.expit(x[1])},
    )


def lkj():
    pm.LKJCholeskyCov("L", n=2, eta=3, sd_dist=pm.LogNormal.dist(shape=2))

    def truth(x):
        second = np.hypot(x[1], np.exp(x[2]))
        rho = x[1] / second
        # From (log sd, log sd, rho) to x the Jacobian is (1 - rho^2) / second.
        value = normal([x[0], np.log(second)]).sum() + 3 * np.log1p(-(rho**2)) - np.log(second)
        return value, {"L_stds": [np.exp(x[0]), second], "L_corr": [[1, rho], [rho, 1]]}

    return truth


def imputed():
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pm.Flat("mu"), observed=np.r_[Y, np.nan])
    return lambda x: (normal(y := np.r_[Y, x[1]], x[0]).sum(), {"y": y})


def scan():
    rate = pm.Normal("rate")
    path, _ = pytensor.scan(
        lambda last, r: last * r, outputs_info=pt.ones(()), n_steps=4, non_sequences=rate
    )
    pm.Normal("y", pm.Deterministic("path", path), observed=Y)
    return lambda x: (normal(x[0]) + normal(Y, p := x[0] ** (TIMES + 1)).sum(), {"path": p})


def gaussian_process():
    kernel = pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("length"))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", TIMES[:, None], Y, 0.5, jitter=0)

    def truth(x):
        cov = np.exp(-((TIMES - TIMES[:, None]) ** 2) / 2 / np.exp(2 * x[0])) + np.eye(4) / 4
        return normal(x[0]) + stats.multivariate_normal(cov=cov).logpdf(Y), {"length": np.exp(x[0])}

    return truth


def censored():
    pm.Censored("y", pm.Normal.dist(pm.Flat("mu")), None, 1.0, observed=Y)
    return lambda x: (normal(Y[Y < 1], x[0]).sum() + stats.norm.logsf(1, x[0]), {"mu": x[0]})


def truncated():
    pm.Truncated("y", pm.Logistic.dist(pm.Flat("mu")), lower=-1, observed=Y)
    law = stats.logistic
    return lambda x: ((law.logpdf(Y, x[0]) - law.logsf(-1, x[0])).sum(), {"mu": x[0]})


def nested():
    top = pm.Normal("top")
    with pm.Model("sub"):
        pm.LogNormal("s", top)
    return lambda x: (normal(x[0]) + normal(x[1], x[0]), {"sub::s": np.exp(x[1])})


def with_dims():
    pm.modelcontext(None).add_coords({"row": range(2), "column": range(3)})
    grid = pmd.Normal("grid", dims=("row", "column"))
    scale = pmd.LogNormal("scale", dims="row")
    pmd.Deterministic("flipped", (grid * scale).transpose("column", "row"))
    return lambda x: (normal(x).sum(), {"flipped": x[:6].reshape(2, 3).T * np.exp(x[6:])})


CASES = [simplex, ordered, zero_sum, moving_bound, lkj, imputed, scan, gaussian_process]
CASES += [censored, truncated, nested, with_dims]


@pytest.mark.parametrize("case", CASES)
def test_the_density_its_gradient_and_the_draws(case):
    with pm.Model() as model:
        truth = case()
    approx = mean_field(model, 0.0, 0.5)
    rngs = find_rng_nodes(model.basic_RVs)
    states = [rng.get_value().bit_generator.state for rng in rngs]
    problem = compiled(approx.model, compiler=BY_PYTENSOR).problem
    points = standard(problem.dim).draw(3, np.random.default_rng(0))
    values, gradients = problem.target(points)
    expected, variables = zip(*map(truth, points), strict=True)
    np.testing.assert_allclose(np.diff(values), np.diff(expected), atol=1e-6)
    steps = 1e-5 * np.eye(problem.dim)
    slopes = [(truth(points[0] + h)[0] - truth(points[0] - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradients[0], slopes, atol=1e-5)
    draws = problem.expand(points, None)
    for name in variables[0]:
        np.testing.assert_allclose(draws[name], [own[name] for own in variables], atol=1e-7)

    result = check(approx, max_evals=100, draws=5)
    assert len(pm_vbdiag.summary(result)) == sum(values[0].size for values in draws.values())
    assert [rng.get_value().bit_generator.state for rng in rngs] == states


def test_shapes_follow_the_data_and_not_old_initial_values():
    with pm.Model() as model:
        data = pm.Data("data", np.ones(3))
        pm.HalfFlat("x", shape=data.shape, initval=np.ones(3))
    approx = mean_field(model, 0.0, 1.0)
    pm.set_data({"data": np.ones(1_000_000)}, model=model)
    assert read_layout(model).shapes == {"x_log__": (1_000_000,)}
    with pytest.raises(ValueError, match=r"the fit has \{'x_log__': \(3,\)\}"):
        check(approx)


def test_odd_names_and_coords_survive_saving(tmp_path):
    coords = {
        "day": pd.date_range("2024-01-01", periods=2),
        "date": [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)],
        "zoned": pd.date_range("2024-01-01", periods=2, tz="UTC"),
        "pair": [("a", 1), ("b", 2)],
        "year": [2020, 1999],
        "twice": ["a", "a"],
        "param": ["Zürich", "東京"],
    }
    names = ["1|g", "a::b", "$c$", "d", "e", "f", "g"]
    with pm.Model(coords=coords) as model:
        for i, (name, dim) in enumerate(zip(names, coords, strict=True)):
            pm.Normal(name, [i, -i], dims=dim)
    mean = np.outer(range(7), [1, -1]).ravel()
    result = check(mean_field(model, mean, 1.0))
    assert_finds(result, mean, 1.0)
    labels = {"1|g[2024-01-02]", "a::b[2024-01-02]", "e[1999]", "f[1]", "g[東京]"}
    assert labels <= set(result["diagnostics"]["param"].values)
    assert list(result["posterior"]["date"].values) == coords["date"]
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    table = pm_vbdiag.summary(az.from_netcdf(tmp_path / "result.nc", engine="h5netcdf"))
    pd.testing.assert_frame_equal(table, pm_vbdiag.summary(result))
    assert table.loc["g[東京]", "mean"] == pytest.approx(-6, abs=0.05)


def test_one_parameter_named_param():
    with pm.Model() as model:
        pm.Normal("param", 3, 2)
        pm.Deterministic("fixed", pt.ones(2))
    result = check(mean_field(model, 3.0, 1.0))
    assert_finds(result, 3, 2)
    assert result["flags"]["param"].item() == "too_narrow"
    assert_finds(check(mean_field(model, 3.0, 1.0), var_names="fixed"), 3, 2)


def test_a_random_deterministic_leaves_its_generator_alone():
    with pm.Model() as model:
        noisy = pm.Deterministic("noisy", pm.Normal("x") + (noise := pm.Normal.dist(0, 3)))
    (rng,) = find_rng_nodes([noise])
    state = rng.get_value().bit_generator.state
    result = check(mean_field(model, 0.0, 1.0))
    assert result["posterior"][noisy.name].std() == pytest.approx(10**0.5, rel=0.1)
    assert rng.get_value().bit_generator.state == state


def test_a_large_deterministic_comes_back_on_request():
    x = np.linspace(1, 2, 30_000)
    with pm.Model() as model:
        mu = pm.Deterministic("mu", pm.Normal("slope", 1, 2) * x)
        pm.Deterministic("average", mu.mean())
    approx = mean_field(model, 1.0, 1.0)
    result = check(approx)
    assert list(result["posterior"].data_vars) == ["slope", "average"]
    assert result["diagnostics"].attrs["omitted"] == "mu"
    assert "leaves out mu as too large" in verdict(result) and "var_names='mu'" in verdict(result)
    result = check(approx, var_names=["slope", "mu"], draws=5)
    np.testing.assert_allclose(
        result["posterior"]["mu"][0], np.outer(result["posterior"]["slope"], x)
    )
    assert (result["flags"]["mu"] == "too_narrow").all()


def test_changed_data_is_flagged_and_changes_the_fingerprint():
    def build(data):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("mu"), observed=data())
        return model

    model = build(lambda: pm.Data("data", Y))
    approx = mean_field(model, Y.mean(), 0.5)
    results = [check(approx)]
    assert verdict(results[0]) == "The fit is ok."
    for data, flag in ((Y + 1, "shifted"), (Y.mean() + np.zeros(1), "too_narrow")):
        pm.set_data({"data": data}, model=model)
        results.append(result := check(approx))
        assert_finds(result, data.mean(), len(data) ** -0.5)
        assert flags(result) == [flag]
        assert "data changed after the fit" in verdict(result)
    pm.set_data({"data": Y}, model=model)
    prints = [
        result["diagnostics"].attrs["data_fingerprint"] for result in (*results, check(approx))
    ]
    assert len(set(prints)) == 3
    assert prints[0] == prints[-1]

    fixed = mean_field(build(lambda: Y), 3.0, 0.5)
    assert "data changed" not in verdict(check(fixed, build(lambda: Y)))
    assert "data changed" in verdict(check(fixed, build(lambda: Y + 1)))


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Gamma("g", 0.5, 1)
            pm.Normal("x", pm.Data("centre", np.float32(3)), 0.1)
        result = check(mean_field(model, 0.0, 1.0))
        assert_finds(result, [special.digamma(0.5), 3], [special.polygamma(1, 0.5) ** 0.5, 0.1])
        assert result["diagnostics"]["cov"].dtype == np.float64
        assert "precision" not in verdict(result)

        pm.set_data({"centre": np.float32(1e6)}, model=model)
        result = check(mean_field(model, [0.0, 1e6], 1.0), max_evals=6000)
    assert "precision limits this verdict" in verdict(result)
    assert not result["diagnostics"]["reliable"][1]
