"""Every kind of fit, to one posterior that is normal in unconstrained space."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.variational.opvi import Approximation, Group

from pymc_vbdiag.core import memory
from pymc_vbdiag.core.arviz_compat import make_container
from tests.checks import assert_finds, check, flags, flatten, verdict
from tests.fits import full_rank, inverse_softplus, mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

MEAN, SD = np.array([1.0, -2.0, 0.3]), np.array([0.5, 3.0, 0.8])
QUIET = {"random_seed": 0, "progressbar": False}


def build():
    with pm.Model(coords={"k": ["b", "a"]}) as model:
        pm.Normal("x", MEAN[:2], SD[:2], dims="k")
        pm.LogNormal("s", MEAN[2], SD[2])
    return model


@pytest.fixture(scope="module")
def model():
    return build()


def as_draws(points):
    points = points.reshape(2, -1, 3)
    x, s = points[..., :2], np.exp(points[..., 2])
    variables = {"x": (("chain", "draw", "k"), x), "s": (("chain", "draw"), s)}
    return xr.Dataset(variables, {"k": ["b", "a"]})


def test_an_inference_object_with_no_history_and_after_one_step(model):
    inference = pm.ADVI(model=model, random_seed=0)
    np.testing.assert_allclose(check(inference)["diagnostics"]["vi_sd"], np.log(2))
    inference.fit(1, score=False, progressbar=False)
    result = check(inference)
    assert_finds(result, MEAN, SD)
    np.testing.assert_allclose(result["diagnostics"]["vi_mean"], inference.approx.mean.eval())


def test_several_groups_out_of_order(model):
    with model:
        dense, rest = Group([model["s"]], vfam="fr"), Group(None, vfam="mf")
        approx = Approximation([dense, rest])
    dense.params_dict["mu"].set_value(MEAN[2:])
    dense.params_dict["L_tril"].set_value(inverse_softplus(SD[2:] / 2))
    rest.params_dict["mu"].set_value(MEAN[:2])
    rest.params_dict["rho"].set_value(inverse_softplus(SD[:2]))
    result = check(approx)
    assert_finds(result, MEAN, SD)
    assert flags(result) == ["ok", "ok", "too_narrow"]


@pytest.mark.parametrize("count", [2, 30])
def test_svgd(model, count):
    approx = pm.SVGD(n_particles=count, model=model, random_seed=0).approx
    result, particles = check(approx), approx.histogram.eval()
    assert_finds(result, MEAN, SD)
    np.testing.assert_allclose(result["diagnostics"]["vi_sd"], particles.std(axis=0))
    assert np.isin(result["approximation"]["x"], particles).all()
    assert np.isnan(result["diagnostics"].attrs["khat_vi"])


def test_a_reloaded_fit_beside_a_rebuilt_model(model):
    approx = cloudpickle.loads(cloudpickle.dumps(full_rank(model, MEAN, np.diag(SD**2))))
    result = check(approx, build())
    assert_finds(result, MEAN, SD)
    assert verdict(result) == "The fit is ok for both variables."


def test_arviz_draws_are_matched_by_dims_and_coords(model):
    points = np.random.default_rng(0).normal(MEAN, SD * [1, 0.5, 1], (600, 3))
    draws = as_draws(points).sortby("k").transpose("k", "draw", "chain")
    with model:
        result = check(make_container({"posterior": draws}))
    assert_finds(result, MEAN, SD)
    np.testing.assert_allclose(result["diagnostics"]["vi_mean"], points.mean(axis=0))
    np.testing.assert_allclose(result["diagnostics"]["vi_sd"], points.std(axis=0))
    assert flags(result) == ["ok", "too_narrow", "ok"]


def test_draws_with_a_bound_that_depends_on_another_variable():
    with pm.Model() as model:
        pm.Uniform("part", 0, pm.HalfNormal("whole"))
        pm.Dirichlet("shares", np.ones(2))
    columns = {"whole": [2.0, 4.0], "part": [1.0, 3.0]}
    draws = xr.Dataset({name: ("draw", values) for name, values in columns.items()})
    draws["shares"] = ("draw", "k"), [[0.5, 0.5], [0.2, 0.8]]
    _, fit = flatten(draws, model)
    np.testing.assert_allclose(fit.mean, np.log([8, 3, 0.5]) / 2)


def test_draws_that_collapsed_are_a_result(model):
    result = check(as_draws(np.tile(MEAN, (10, 1))), model)
    assert_finds(result, MEAN, SD)
    assert flags(result) == ["too_narrow"] * 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda draws: draws.drop_vars("s"), "got none of s"),
        (lambda draws: draws.isel(k=[0]).drop_vars("k"), "suit the model's variables"),
        (lambda draws: draws.assign(s=-draws["s"]), r"NaN or infinity in \['s_log__'\]"),
        (lambda draws: draws.mean(("chain", "draw")), "chain and draw"),
    ],
)
def test_unsuitable_draws_are_refused(model, spoil, message):
    draws = as_draws(np.random.default_rng(0).normal(size=(10, 3)))
    with pytest.raises(ValueError, match=message):
        check(spoil(draws), model)


def test_draws_need_a_model(model):
    draws = make_container({"posterior": as_draws(np.zeros((10, 3)))})
    with pytest.raises(TypeError, match="a model beside the draws"):
        check(draws)
    with pytest.raises(TypeError, match="swapped"):
        check(model, draws)
    with pytest.raises(TypeError, match="to be a PyMC model"):
        check(draws, "model")


def test_discrete_variables_are_refused(model):
    with build() as other:
        pm.Poisson("count", 3)
    with pytest.raises(ValueError, match=r"discrete \['count'\]. Marginalise"):
        check(mean_field(model, MEAN, SD), other)


def test_what_exceeds_the_memory_is_refused(model, monkeypatch):
    with pytest.raises(ValueError, match="Ask for fewer `draws`"):
        check(mean_field(model, MEAN, SD), draws=10**14)
    monkeypatch.setattr(memory, "total_memory", lambda: 500)
    with pytest.raises(ValueError, match="full-rank fit of 3 parameters"):
        check(full_rank(model, MEAN, np.eye(3)), draws=1)
    assert_finds(check(mean_field(model, MEAN, SD), draws=1), MEAN, SD)
