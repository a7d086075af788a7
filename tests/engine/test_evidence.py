"""The log evidence, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag
from tests.checks import INTERPRETED

ORDERED = pm.distributions.transforms.ordered


def evidence(model, **options):
    options = {"methods": "affine", "compile_kwargs": INTERPRETED} | options
    attrs = pm_vbdiag.fit(model, random_seed=0, quiet=True, **options)["diagnostics"].attrs
    return attrs["log_evidence"], attrs["mcse_log_evidence"]


def assert_close(found, truth):
    assert abs(found[0] - truth) < min(0.1, 3 * found[1])


def test_a_regression_with_unknown_noise():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(15, 3)) * [1, 10, 0.1], rng.normal(size=15)
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 3, 2) ** 0.5
        pm.Normal("y", X @ pm.Normal("beta", 0, sd, shape=3), sd, observed=y)
    truth = stats.multivariate_t(np.zeros(15), 2 / 3 * (np.eye(15) + X @ X.T), df=6).logpdf(y)
    assert_close(evidence(model), truth)


def test_shares():
    counts, alpha = np.array([30, 12, 20, 8]), np.array([1.0, 2.0, 3.0, 1.5])
    with pm.Model() as model:
        pm.Multinomial("y", 70, pm.Dirichlet("p", alpha), observed=counts)
    truth = stats.dirichlet_multinomial(alpha, 70).logpmf(counts)
    assert_close(evidence(model, compile_kwargs=None), truth)


@pytest.mark.parametrize("groups", [8, 1000])
def test_a_centred_hierarchy(groups):
    y, log_tau = np.random.default_rng(1).normal(0, 2, groups), np.linspace(-8, 4, 6001)
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.LogNormal("tau", 0, 1), shape=groups)
        pm.Normal("y", theta, 1, observed=y)
    given_tau = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(log_tau))[:, None]).sum(axis=1)
    truth = special.logsumexp(given_tau + stats.norm.logpdf(log_tau), b=np.diff(log_tau)[0])
    assert_close(evidence(model), truth)


def test_a_thousand_rates_that_are_integrated_out():
    y = stats.nbinom(2, 0.5).rvs(1000, random_state=2)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=1000), observed=y)
    assert_close(evidence(model, compile_kwargs=None), stats.nbinom(2, 0.5).logpmf(y).sum())


def flat():
    pm.Normal("y", pm.Flat("mu"), observed=[0.0, 1.0])


def ordered():
    pm.Normal("x", pm.Normal("m") * [-3, 3], transform=ORDERED, initval=[-3.0, 3.0])


def cut_by_a_potential():
    pm.Potential("positive", pm.math.switch(pm.Normal("x", 1, initval=1) > 0, 0, -np.inf))


def cut_by_a_transform():
    interval = pm.distributions.transforms.Interval(0, 3)
    pm.TruncatedNormal("x", lower=-3, upper=3, default_transform=interval, initval=1)


def written():
    pm.CustomDist("x", logp=lambda value: -(value**2) / 2)


CAUSES = {
    flat: "mu may not integrate to one",
    ordered: "x may not",
    cut_by_a_potential: "positive may not",
    cut_by_a_transform: "x may not",
    written: "x may not",
}


@pytest.mark.parametrize("build", CAUSES)
def test_it_is_nan_where_the_integral_is_not_the_evidence_and_says_why(build):
    with pm.Model() as model:
        build()
    attrs = pm_vbdiag.fit(model, random_seed=0, quiet=True)["diagnostics"].attrs
    assert np.isnan([attrs["log_evidence"], attrs["mcse_log_evidence"]]).all()
    assert CAUSES[build] in attrs["why_no_evidence"]
    if build is written:
        assert attrs["log_integral"] == pytest.approx(np.log(2 * np.pi) / 2, abs=0.01)


def test_a_prior_with_its_own_bounds_integrates_to_one():
    with pm.Model() as model:
        pm.TruncatedNormal("x", lower=-1, upper=pm.Uniform("top", 1, 3))
    assert_close(evidence(model), 0)


def test_both_signs_are_counted():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 10, initval=8.0) ** 2, 1, observed=100.0)
    x, step = np.linspace(-12, 12, 24_001, retstep=True)
    levels = stats.norm.logpdf(x, 0, 10) + stats.norm.logpdf(100, x**2)
    assert_close(evidence(model), special.logsumexp(levels, b=step))


PRIORS = {
    "identical": lambda: pm.Normal(
        "x", pm.Normal("m"), shape=4, transform=ORDERED, initval=np.arange(4.0)
    ),
    "spaced": lambda: pm.Normal("x", [1, 0, 1], [1, 2, 1], transform=ORDERED, initval=[0, 1, 2]),
    "positive": lambda: pm.Gamma("x", [[5, 3], [3, 4]], 1, transform=ORDERED, initval=[[1, 2]] * 2),
    "lkj": lambda: pm.LKJCholeskyCov("x", n=3, eta=4, sd_dist=pm.Gamma.dist(9, 9)),
    "uniform_lkj": lambda: pm.LKJCholeskyCov("x", n=2, eta=1, sd_dist=pm.Gamma.dist(9, 9)),
    "correlation": lambda: pm.LKJCorr("x", n=2, eta=3),
}


@pytest.mark.parametrize("name", PRIORS)
def test_ordered_and_lkj_priors_are_normalised(name):
    with pm.Model() as model:
        PRIORS[name]()
    assert_close(evidence(model, compile_kwargs=None), 0)


def test_a_larger_correlation_is_normalised_where_its_density_is_that_of_lkj():
    with pm.Model() as model:
        x = pm.LKJCorr("x", n=3, eta=12)
    found = evidence(model, compile_kwargs=None)
    assert np.isnan(found[0]) if x.ndim == 2 else abs(found[0]) < 3 * found[1]
