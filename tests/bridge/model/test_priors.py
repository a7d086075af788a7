"""Every continuous distribution can be checked as a prior, and with imputed values."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
from tests.bridge.model.test_likelihoods import EYE, LIKELIHOODS, LINKED, given, sweep
from tests.checks import assert_finds, check, compiled, verdict
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

DISCRETE = set(
    "Bernoulli BetaBinomial Binomial Categorical DiracDelta DirichletMultinomial DiscreteUniform "
    "DiscreteWeibull Geometric HurdleNegativeBinomial HurdlePoisson HyperGeometric Multinomial "
    "NegativeBinomial OrderedLogistic OrderedMultinomial OrderedProbit Poisson "
    "ZeroInflatedBinomial ZeroInflatedNegativeBinomial ZeroInflatedPoisson".split()
)
# PyMC has no gradient for its value.
WITHOUT_GRADIENT = {"PolyaGamma"}
# The other elements fix a missing one, so PyMC gives it no density.
DETERMINED = {"StickBreakingWeights", "ZeroSumNormal"}
WITH_ROWS = {k: v for k, v in LIKELIHOODS.items() if k not in DISCRETE | WITHOUT_GRADIENT}
PRIORS = WITH_ROWS | {
    "Flat": lambda p: given(shape=2),
    "HalfFlat": lambda p: given(shape=2),
    "ICAR": lambda p: given(W=LINKED.astype(int), sigma=p[0]),
    "Interpolated": lambda p: given(np.linspace(0, 1, 9), np.linspace(1, 2, 9)),
    "LKJCholeskyCov": lambda p: given(eta=2, n=3, sd_dist=pm.Exponential.dist(p[0])),
    "LKJCorr": lambda p: given(eta=2, n=3),
    "MatrixNormal": lambda p: given(p[0] * np.ones((3, 3)), rowcov=EYE, colcov=EYE),
}


def build(name, observed=None):
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        p = np.array([0.3, 0.5, 0.7]) * pm.math.sigmoid(pm.Normal("b"))
        arguments, keywords = PRIORS[name](p)
        keywords |= {} if observed is None else {"observed": observed}
        getattr(pm, name)("y", *arguments, **keywords)
    return model


def assert_is_checked(model):
    """Compare the density with PyMC's, and go through a check from end to end."""
    start, density = model.initial_point() | {"b": 0.5}, model.compile_logp()
    if not np.isfinite(density(start)):
        # PyMC's own start is impossible.
        start = {
            name: np.full(np.shape(v), 0.1 if name != "b" else 0.5) for name, v in start.items()
        }
    point = np.concatenate([np.ravel(start[value.name]) for value in model.value_vars])
    logp = density(start)
    assert np.isfinite(logp)
    assert compiled(model).problem.target.at(point)[0] == pytest.approx(logp, rel=1e-6)
    result = check(mean_field(model, point, 0.01), max_evals=60, draws=10)
    assert set(result["posterior"]) == {one.name for one in model.unobserved_RVs}


@pytest.mark.parametrize("name", sweep(PRIORS))
def test_as_a_prior(name):
    assert_is_checked(build(name))


@pytest.mark.parametrize("name", sweep(WITH_ROWS.keys() - DETERMINED))
def test_with_imputed_values(name):
    y = pm.draw(pm.do(build(name), {"b": 0.5})["y"], random_seed=0).astype(float)
    y.flat[1] = np.nan
    assert_is_checked(build(name, y))


def test_an_imputed_element_has_its_conditional_distribution():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.MvNormal("y", np.zeros(2), [[1, 0.8], [0.8, 1]], observed=[1.5, np.nan])
    assert_finds(check(mean_field(model, 0.0, 1.0)), [1.2], [0.6])


@pytest.mark.parametrize("centre", [0.0, 6.0])
def test_a_truncated_prior(centre):
    # The transform knows only the upper bound, so the second fit lies where x is negative.
    with pm.Model() as model:
        pm.Truncated("x", pm.Exponential.dist(1), upper=1)
    result = check(mean_field(model, centre - 1, 1.0))
    row = pm_vbdiag.summary(result).loc["x"]
    assert ("drifted to impossible values" in verdict(result)) == bool(centre)
    mean, square = (np.e - 2) / (np.e - 1), (2 * np.e - 5) / (np.e - 1)
    assert row["reliable"]
    np.testing.assert_allclose(
        row[["mean", "sd"]].astype(float), [mean, (square - mean**2) ** 0.5], 0.04
    )


@pytest.mark.exhaustive
# PyMC's own start for the censored prior is impossible.
@pytest.mark.parametrize("name", sorted(PRIORS.keys() - {"Censored"}))
def test_a_prior_alone_has_an_evidence_of_one_or_none(name):
    result = pm_vbdiag.fit(build(name), random_seed=0, quiet=True, max_evals=10_000)
    assert not abs(result["diagnostics"].attrs["log_evidence"]) > 0.15
