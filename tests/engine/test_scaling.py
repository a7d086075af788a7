import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
from benchmarks.large import binary, tall, walk, wide
from pymc_vbdiag.core.gaussian import correlation
from tests.checks import verdict
from tests.fits import mean_field


def assert_right(found, case):
    assert found["reliable"].all()
    np.testing.assert_allclose(found["sd"], case.sd, rtol=0.05)
    assert np.abs((found["mean"].values - case.mean) / case.sd).max() < 0.1


def test_a_wide_model_needs_no_dense_matrix():
    case = wide(2100, np.random.default_rng(0))
    result = pm_vbdiag.check(mean_field(case.model, 0.0, 0.7), draws=100, random_seed=0, quiet=True)
    assert_right(result["diagnostics"], case)
    # Among so many normal effects, some look skewed by chance.
    assert "skewed" not in verdict(result)
    for group in ("diagnostics", "affine", "marginal", "stepwise"):
        assert "param_bis" not in result[group].dims
    assert result["marginal"]["sd"][1] == pytest.approx(case.sd[1], rel=0.02)

    cov = pm_vbdiag.covariance(result, ["theta[0]", "mu"])
    np.testing.assert_allclose(np.diag(cov), result["diagnostics"]["sd"][[2, 0]] ** 2)
    # An effect follows the grand mean by its pooling factor.
    noise = np.random.default_rng(0).uniform(0.5, 1.5)
    pooling = noise**2 / (noise**2 + np.exp(2 * case.mean[1]))
    assert cov.values[0, 1] == pytest.approx(pooling * case.sd[0] ** 2, rel=0.1)


def test_a_wide_covariance_keeps_the_correlations_within_groups(tmp_path):
    groups, x = 700, np.array([0.0, 0.5, 1.0, 2.0, 3.0])
    design = np.column_stack([np.ones(5), x, x**2 / 3])
    y = np.random.default_rng(0).normal(size=(groups, 5))
    with pm.Model() as model:
        effects = pm.Normal("effects", shape=(groups, 3))
        pm.Normal("y", effects @ design.T, pm.HalfNormal("sigma"), observed=y)
    result = pm_vbdiag.check(mean_field(model, 0.0, 0.3), draws=50, random_seed=0, quiet=True)
    assert result["diagnostics"].attrs["source"] == "nested_laplace"
    assert result["diagnostics"]["reliable"].all()

    # So many groups all but fix sigma, and given it each is a conjugate regression.
    variance = np.exp(2 * float(result["diagnostics"]["mean"][-1]))
    block = np.linalg.inv(np.eye(3) + design.T @ design / variance)
    result.to_netcdf(path := str(tmp_path / "wide.nc"))
    names = [f"effects[{group}, {j}]" for group in (4, 9) for j in range(3)]
    cov = pm_vbdiag.covariance(az.from_netcdf(path), names)
    np.testing.assert_allclose(cov, np.kron(np.eye(2), block), atol=0.01)


def test_tall_data_takes_few_evaluations():
    case = tall(50_000, np.random.default_rng(0))
    result = pm_vbdiag.check(mean_field(case.model, 0.0, 0.1), random_seed=0, quiet=True)
    assert_right(result["diagnostics"], case)
    # Each of the 1,000 returned draws takes one evaluation.
    assert result["diagnostics"].attrs["evals"] < 1500 + 1000


def test_the_covariance_of_chosen_variables(regression, regression_result):
    cov = pm_vbdiag.covariance(regression_result, ["sigma", "beta"])
    assert list(cov["param"].values[:2]) == ["sigma_log__", "beta[intercept]"]
    assert cov.values[1, 2] == pytest.approx(regression.cov[0, 1], rel=0.03)
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        pm_vbdiag.covariance(regression_result, "betta")


@pytest.mark.parametrize(("build", "size"), [(binary, 3000), (walk, 2100)])
def test_sparse_groups_and_series_need_no_chains(build, size, tmp_path):
    case = build(size, np.random.default_rng(0))
    result = pm_vbdiag.check(mean_field(case.model, 0.0, 0.5), draws=50, random_seed=0, quiet=True)
    assert_right(found := result["diagnostics"], case)
    assert found.attrs["source"] == "nested_laplace"
    assert found.attrs["evals"] < 10_000
    np.testing.assert_allclose(result["marginal"]["sd"], case.sd, rtol=0.06)
    np.testing.assert_allclose(result["stepwise"]["sd"][2:], case.sd[2:], rtol=0.15)
    for group in ("marginal", "stepwise"):
        assert np.isfinite(result[group]["fit_acceptance_rate"]).all()
    if build is walk:
        # Far from the ends, a path given its scales is an autoregression.
        step, noise = np.exp(2 * case.mean[:2])
        persistence = np.exp(-np.arccosh(1 + step / noise / 2))
        result.to_netcdf(path := str(tmp_path / "walk.nc"))
        cov = pm_vbdiag.covariance(az.from_netcdf(path), [f"path[{900 + t}]" for t in range(4)])
        np.testing.assert_allclose(
            correlation(cov.values)[0], persistence ** np.arange(4), atol=0.03
        )
        given_all = (2 / step + 1 / noise) ** -0.5
        np.testing.assert_allclose(result["stepwise"]["conditional_sd"][3:-1], given_all, rtol=0.03)
