import gc
import weakref

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import FunctionMaker

from pymc_vbdiag.bridge.model.reading import read_terms
from tests.checks import assert_finds, check
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

Y = np.random.default_rng(0).normal(2.0, 1.0, 40)


@pytest.fixture
def compilations(monkeypatch):
    made, original = [], FunctionMaker.__init__

    def counted(*arguments, **options):
        made.append(None)
        original(*arguments, **options)

    monkeypatch.setattr(FunctionMaker, "__init__", counted)
    return made


def normal_mean(batched=False):
    with pm.Model() as model:
        y, mu = pm.Data("y", Y), pm.Flat("mu")
        pm.Deterministic("twice", 2 * mu)
        if batched:
            pm.Normal("rows", mu, observed=pm.Minibatch(y, batch_size=10), total_size=len(Y))
        else:
            pm.Normal("rows", mu, observed=y)
    return mean_field(model, 1.0, 0.3)


@pytest.mark.parametrize("batched", [False, True])
def test_a_second_check_compiles_nothing_and_reads_the_present_data(batched, compilations):
    fit = normal_mean(batched)
    first = check(fit)
    assert compilations
    compilations.clear()
    np.testing.assert_array_equal(check(fit)["posterior"]["twice"], first["posterior"]["twice"])
    pm.set_data({"y": Y + 5}, model=fit.model)
    assert_finds(check(fit), Y.mean() + 5, len(Y) ** -0.5)
    assert not compilations


def test_data_of_another_length(compilations):
    check(fit := normal_mean())
    compilations.clear()
    pm.set_data({"y": Y[:9]}, model=fit.model)
    assert_finds(check(fit), Y[:9].mean(), 1 / 3)
    assert not compilations


def test_a_model_that_has_grown_is_compiled_again():
    check(fit := normal_mean())
    with fit.model:
        pm.Potential("tilt", 80 * fit.model["mu"])
    assert_finds(check(fit), Y.mean() + 80 / len(Y), len(Y) ** -0.5)


def test_a_density_whose_closure_changed_is_compiled_again():
    state = {"centre": 0.0}
    with pm.Model() as model:
        pm.CustomDist("x", logp=lambda value: -((value - state["centre"]) ** 2) / 2)
    assert_finds(check(fit := mean_field(model, 0.0, 1.0)), 0.0, 1.0)
    state["centre"] = 3.0
    assert_finds(check(fit), 3.0, 1.0)


def test_the_terms_are_derived_once_unless_the_definition_changes():
    model = normal_mean().model
    first = read_terms(model, {})
    assert read_terms(model, {}) == first
    model.rvs_to_transforms[model["mu"]] = pm.distributions.transforms.log
    assert read_terms(model, {})["mu"] is not first["mu"]


@pytest.mark.parametrize("kind", ["bounds", "component"])
def test_terms_that_call_a_users_function_are_derived_again(kind):
    state = {"shift": 0.0}
    with pm.Model() as model:
        if kind == "bounds":
            bounds = pm.distributions.transforms.Interval(
                bounds_fn=lambda *_: (state["shift"], None)
            )
            pm.Normal("x", default_transform=bounds)
        else:
            part = pm.CustomDist.dist(logp=lambda value: -((value - state["shift"]) ** 2))
            pm.Mixture("x", [0.5, 0.5], [part, pm.Normal.dist()])

    def density():
        return read_terms(model, {})["x"].eval({model.value_vars[0]: 0.0})

    before = density()
    state["shift"] = 3.0
    assert density() < before - 0.5


@pytest.mark.parametrize("batched", [False, True])
def test_the_cache_does_not_keep_a_model_alive(batched):
    check(fit := normal_mean(batched))
    model = weakref.ref(fit.model)
    del fit
    gc.collect()
    assert model() is None
