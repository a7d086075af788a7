import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.gaussian import correlation
from tests.checks import check
from tests.fits import mean_field

COV = 0.1 * np.array([[1.0, 0.7], [0.7, 2.0]])
Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
NOISE = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@pytest.fixture(scope="module")
def lognormal():
    """log(s) and x are jointly normal."""
    with pm.Model() as model:
        s = pm.LogNormal("s", 0, COV[0, 0] ** 0.5)
        slope = COV[0, 1] / COV[0, 0]
        x = pm.Normal("x", slope * pm.math.log(s), (COV[1, 1] - slope * COV[0, 1]) ** 0.5)
        pm.Deterministic("twice", 2 * x)
    return check(mean_field(model, 0.0, 0.3))


def test_constrained_variables_and_deterministics(lognormal, tmp_path):
    lognormal.to_netcdf(path := str(tmp_path / "result.nc"))
    cov = pm_vbdiag.covariance(az.from_netcdf(path), ["s", "x", "twice"], space="user")
    mean = np.exp(COV[0, 0] / 2)
    pair = [[mean**2 * np.expm1(COV[0, 0]), mean * COV[0, 1]], [mean * COV[0, 1], COV[1, 1]]]
    linear = np.array([[1, 0], [0, 1], [0, 2]])
    assert list(cov["param"].values) == ["s", "x", "twice"]
    np.testing.assert_allclose(cov, linear @ pair @ linear.T, rtol=0.06)
    assert np.linalg.eigvalsh(cov).min() > -1e-12


def test_the_users_scale_agrees_with_the_summary(lognormal):
    cov, table = pm_vbdiag.covariance(lognormal, space="user"), pm_vbdiag.summary(lognormal)
    np.testing.assert_allclose(np.diag(cov) ** 0.5, table.loc[cov["param"].values, "sd"])


def test_an_unknown_space_or_name(lognormal):
    with pytest.raises(ValueError, match="'unconstrained' or 'user', got 'users'"):
        pm_vbdiag.covariance(lognormal, space="users")
    with pytest.raises(ValueError, match="Did you mean 'twice'"):
        pm_vbdiag.covariance(lognormal, "twise", space="user")


@pytest.fixture(scope="module")
def schools():
    """The centred eight schools, and the covariance of (mu, log tau, theta) by quadrature."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.LogNormal("tau", 1, 1), shape=8)
        pm.Normal("y", theta, NOISE, observed=Y)
    heights, means, covs = [], [], []
    for log_tau in np.linspace(-5, 6, 221):
        prior = 25.0 + np.diag(np.r_[0, np.full(8, np.exp(2 * log_tau))])
        total = prior[1:, 1:] + np.diag(NOISE**2)
        gain = prior[:, 1:] @ np.linalg.inv(total)
        misfit = np.linalg.slogdet(total)[1] + Y @ np.linalg.solve(total, Y)
        heights.append(-(misfit + (log_tau - 1) ** 2) / 2)
        means.append(np.insert(gain @ Y, 1, log_tau))
        covs.append(np.insert(np.insert(prior - gain @ prior[1:], 1, 0, axis=0), 1, 0, axis=1))
    shares = special.softmax(heights)
    cov = np.tensordot(shares, covs, 1) + np.cov(np.transpose(means), aweights=shares, ddof=0)
    return pm_vbdiag.check(mean_field(model, 1.0, 0.5), random_seed=0, quiet=True), cov


def test_a_hierarchys_correlations_are_within_their_errors(schools):
    found, truth = schools[0]["diagnostics"], correlation(schools[1])
    gaps = np.abs(correlation(found["cov"].values) - truth)
    assert gaps.max() < 0.04
    assert (gaps <= 3 * found["mcse_corr"].values + 1e-12).mean() > 0.9
    assert found["mcse_corr"].max() < 0.03


def test_the_marginal_method_reads_a_whole_hierarchy(schools):
    result, cov = schools
    np.testing.assert_allclose(result["marginal"]["sd"], np.diag(cov) ** 0.5, rtol=0.08)
    assert not result["marginal"]["refuted"].any()


def test_a_reading_that_the_estimate_refutes_is_marked(schools):
    result, cov = schools
    factors = np.exp(np.abs(np.log(result["affine"]["sd"].values / np.diag(cov) ** 0.5)))
    assert (factors > 1.35).any()
    assert result["affine"]["refuted"][factors > 1.35].all()
    assert not result["affine"]["refuted"][factors < 1.15].any()


def test_a_sparse_model_below_the_dense_limit_has_its_whole_exact_covariance():
    size, y = 600, np.sin(np.arange(600) / 20)
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=0.2, init_dist=pm.Normal.dist(), shape=size)
        pm.Normal("y", level + pm.Normal("offset"), observed=y)
    steps = (np.eye(size, size + 1) - np.eye(size, size + 1, -1)) / np.c_[[1] + [0.2] * (size - 1)]
    rows = np.column_stack([np.eye(size), np.ones(size)])
    exact = np.linalg.inv(steps.T @ steps + rows.T @ rows + np.diag(np.arange(size + 1) == size))
    found = pm_vbdiag.fit(model, random_seed=0, quiet=True)["diagnostics"]["cov"].values
    np.testing.assert_allclose(np.diag(found), np.diag(exact), rtol=0.1)
    np.testing.assert_allclose(correlation(found), correlation(exact), atol=0.02)
