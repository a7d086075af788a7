import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_vbdiag as pm_vbdiag
from tests.checks import compiled
from tests.fits import full_rank, mean_field

pytestmark = pytest.mark.usefixtures("interpreted")


def two_variables(order):
    with pm.Model() as model:
        for name in order:
            pm.Normal("a", [1.0, 2.0]) if name == "a" else pm.Exponential("b", 3.0)
    return model


def test_the_density_has_its_jacobian_and_gradient():
    target, _ = pm_vbdiag.flatten(mean_field(two_variables("ab"), 0.0, 1.0))
    value, gradient = target.at(np.array([0.5, 0.0, -1.0]))
    expected = stats.norm([1, 2]).logpdf([0.5, 0]).sum() + np.log(3) - 3 * np.exp(-1) - 1
    assert value == pytest.approx(expected)
    np.testing.assert_allclose(gradient, [0.5, 2.0, 1 - 3 * np.exp(-1)], atol=1e-6)
    assert target.evals == 1
    with pytest.raises(ValueError, match="length 3"):
        target.at(np.zeros(4))


def test_variables_are_matched_by_name():
    cov = np.array([[1.0, 0.3, 0.2], [0.3, 4.0, -0.5], [0.2, -0.5, 9.0]])
    approx = full_rank(two_variables("ab"), [1.0, 2.0, 3.0], cov)
    _, fit = pm_vbdiag.flatten(approx, two_variables("ba"))
    np.testing.assert_allclose(fit.mean, [3, 1, 2])
    np.testing.assert_allclose(fit.moments.cov, cov[np.ix_([2, 0, 1], [2, 0, 1])])


def test_transforms_are_undone_and_labelled():
    with pm.Model(coords={"k": list("xyz")}) as model:
        upper = pm.HalfNormal("upper")
        pm.Uniform("bounded", 0, upper)
        pm.Dirichlet("simplex", np.ones(3), dims="k")
        pm.HalfNormal("scale", dims="k")
    found = compiled(model)
    assert found.description.labels == [
        "upper_log__",
        "bounded_interval__",
        "simplex_simplex__[0]",
        "simplex_simplex__[1]",
        *(f"scale_log__[{k}]" for k in "xyz"),
    ]
    points = np.random.default_rng(0).normal(size=(300, 7))
    values = found.problem.expand(points, None)
    np.testing.assert_allclose(
        values["bounded"], np.exp(points[:, 0]) / (1 + np.exp(-points[:, 1]))
    )
    np.testing.assert_allclose(values["simplex"].sum(axis=1), 1)
    np.testing.assert_allclose(values["scale"], np.exp(points[:, 4:]))


def test_a_minibatch_model_is_evaluated_on_all_its_data():
    y = np.random.default_rng(0).normal(size=500)
    with pm.Model() as model:
        mu, sigma = pm.Flat("mu"), pm.HalfFlat("sigma", initval=2.0)
        pm.Normal("y", mu, sigma, observed=pm.Minibatch(y, batch_size=10), total_size=len(y))
    target, _ = pm_vbdiag.flatten(mean_field(model, 0.0, 1.0))
    expected = stats.norm(0.2, np.exp(0.5)).logpdf(y).sum() + 0.5
    assert target.at(np.array([0.2, 0.5]))[0] == pytest.approx(expected)


def test_the_graph_shows_the_scales():
    with pm.Model() as model:
        mu, log_tau = pm.Normal("mu"), pm.Normal("log_tau")
        pm.HalfNormal("noise")
        pm.LogNormal("effects", mu, pm.math.exp(log_tau), shape=20)
    hints = compiled(model).problem.hints
    assert (list(hints.governing), list(hints.bounded)) == ([1], [2])


def test_the_graph_shows_angles_and_shares():
    with pm.Model() as model:
        pm.VonMises("phase", 0, 1)
        pm.Dirichlet("shares", np.ones(3), shape=(2, 3))
        pm.Beta("chance", 1, 1)
    hints = compiled(model).problem.hints
    assert list(hints.circular) == [0]
    assert 0 not in hints.scales
    assert [rows.tolist() for rows in hints.simplexes] == [[[1, 2], [3, 4]], [[5]]]


def test_what_is_not_a_fit_of_this_model_is_refused():
    model = two_variables("ab")
    approx = mean_field(model, 0.0, 1.0)
    with pytest.raises(TypeError, match=r"result of pm\.fit, got dict"):
        pm_vbdiag.check({})
    with pytest.raises(TypeError, match="swapped"):
        pm_vbdiag.check(model, approx)
    with pytest.raises(ValueError, match="b_log__"):
        pm_vbdiag.check(approx, two_variables("a"))
    with pytest.raises(ValueError, match=r"NaN or infinity in \['b_log__'\]"):
        pm_vbdiag.flatten(mean_field(model, [0.0, 0.0, np.nan], 1.0))
    result = pm_vbdiag.check(mean_field(model, [0.0, 0.0, np.nan], 1.0), quiet=True)
    assert "the fit stopped on a NaN in b: " in result["diagnostics"].attrs["verdict"]
