"""Every distribution keeps its density when minibatches are undone, and in our machine code."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.model.full_data import on_full_data
from tests.checks import compiled

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS, BATCH = 12, 5
X, EYE = np.linspace(0.2, 0.8, ROWS), np.eye(3)
LINKED, NORMAL = 1 - EYE, pm.Normal.dist


def shares(p):
    return pt.stack([p / 2, p / 2, 1 - p], axis=-1)


def scalar(names, *arguments):
    """Distributions whose last parameter is `p`, one number between 0 and 1 per row."""
    return {name: lambda p, arguments=arguments: ((*arguments, p), {}) for name in names.split()}


def given(*arguments, **keywords):
    return arguments, keywords


LIKELIHOODS = {
    **scalar("Bernoulli ChiSquared Exponential Geometric HalfCauchy HalfNormal Poisson"),
    **scalar("Beta Binomial Cauchy Gamma Gumbel HalfStudentT InverseGamma Kumaraswamy Laplace", 3),
    **scalar("Logistic LogitNormal LogNormal Lognormal Moyal NegativeBinomial Normal Pareto", 3),
    **scalar("PolyaGamma Rice VonMises Wald Weibull", 3),
    **scalar("DiscreteWeibull HurdlePoisson Uniform ZeroInflatedPoisson", 0.1),
    **scalar("AsymmetricLaplace SkewNormal", 4, 2),
    **scalar("HurdleGamma HurdleLogNormal HurdleNegativeBinomial Triangular", 0.1, 2),
    **scalar("ZeroInflatedBinomial ZeroInflatedNegativeBinomial", 0.6, 4),
    "AR": lambda p: given(p[:, None], init_dist=NORMAL(), steps=3, ar_order=1),
    "BetaBinomial": lambda p: given(p, 2, n=5),
    "CAR": lambda p: given(shares(p), LINKED, 0.5, 1.0),
    "Categorical": lambda p: given(shares(p)),
    "Censored": lambda p: given(pm.Weibull.dist(2, p), None, 0.6),
    "CustomDist": lambda p: given(p, dist=lambda p, size: pt.exp(NORMAL(p, size=size))),
    "DensityDist": lambda p: given(
        p, logp=lambda y, p: -((y - p) ** 2), random=lambda p, rng, size: rng.normal(p, size=size)
    ),
    "DiracDelta": lambda p: given(0 * p),
    "Dirichlet": lambda p: given(3 * shares(p)),
    "DirichletMultinomial": lambda p: given(5, shares(p)),
    "DiscreteUniform": lambda p: given(0, pt.ceil(9 * p)),
    "EulerMaruyama": lambda p: given(
        0.1, lambda x, p: (-p * x, 1.0), (p,), init_dist=NORMAL(), steps=3
    ),
    "ExGaussian": lambda p: given(p, 1, nu=2),
    "GARCH11": lambda p: given(p, 0.2, 0.2, 1.0, steps=3),
    "GaussianRandomWalk": lambda p: given(p, init_dist=NORMAL(), steps=3),
    "HyperGeometric": lambda p: given(20, pt.cast(9 * p + 1, "int64"), 5),
    "KroneckerNormal": lambda p: given(shares(p), covs=[EYE, np.eye(1)]),
    "Mixture": lambda p: given(shares(p), [NORMAL(p), NORMAL(2), pm.Laplace.dist(0, p)]),
    "Multinomial": lambda p: given(5, shares(p)),
    "MvGaussianRandomWalk": lambda p: given(
        shares(p), cov=EYE, init_dist=pm.MvNormal.dist(np.zeros(3), EYE), steps=2
    ),
    "MvNormal": lambda p: given(shares(p), EYE),
    "MvStudentT": lambda p: given(4, mu=shares(p), scale=EYE),
    "MvStudentTRandomWalk": lambda p: given(
        nu=4, mu=shares(p), scale=EYE, init_dist=pm.MvNormal.dist(np.zeros(3), EYE), steps=2
    ),
    "NormalMixture": lambda p: given([0.2, 0.3, 0.5], shares(p), 1.0),
    "OrderedLogistic": lambda p: given(p, [0.0, 1.0]),
    "OrderedMultinomial": lambda p: given(p, [0.0, 1.0], 5),
    "OrderedProbit": lambda p: given(p, [0.0, 1.0]),
    "RandomWalk": lambda p: given(init_dist=NORMAL(), innovation_dist=NORMAL(p), steps=3),
    "SkewStudentT": lambda p: given(2, 3, mu=p),
    "StickBreakingWeights": lambda p: given(3 * p, 2),
    "StudentT": lambda p: given(4, mu=p),
    "Truncated": lambda p: given(pm.Gamma.dist(2, p), 0.5, 6.0),
    "TruncatedNormal": lambda p: given(p, lower=0, upper=2),
    "ZeroSumNormal": lambda p: given(p[:, None], support_shape=(3,)),
}
# These take no rows of observations, or draw random numbers in their log density.
WITHOUT_ROWS = set(
    "Continuous Discrete Distribution Flat HalfFlat ICAR Interpolated LKJCholeskyCov LKJCorr "
    "MatrixNormal Simulator SymbolicRandomVariable Wishart WishartBartlett".split()
)
# Its gradient runs a loop until that converges.
WITHOUT_KERNEL = {"HurdleNegativeBinomial"}


# One of each way in which PyMC builds a distribution.
SAMPLE = set(
    "AR Bernoulli Censored CustomDist Dirichlet Gamma Mixture MvNormal OrderedLogistic Truncated "
    "Weibull ZeroInflatedPoisson".split()
)


def sweep(names):
    return [
        pytest.param(name, marks=() if name in SAMPLE else pytest.mark.exhaustive)
        for name in sorted(names)
    ]


def build(name, y=None, batched=False):
    with pm.Model() as model:
        x, rows = pm.Minibatch(X, y, batch_size=BATCH) if batched else (pt.as_tensor(X), y)
        arguments, keywords = LIKELIHOODS[name](x * pm.math.sigmoid(pm.Normal("b")))
        total_size = ROWS if batched else None
        getattr(pm, name)("y", *arguments, **keywords, observed=rows, total_size=total_size)
    return model


def simulate(name):
    if name == "PolyaGamma":
        pytest.importorskip("polyagamma")
    return pm.draw(pm.do(build(name), {"b": 0.5})["y"], random_seed=0).astype(float)


@pytest.mark.parametrize("name", sweep(LIKELIHOODS))
def test_the_full_data_model_has_the_full_datas_density(name):
    y = simulate(name)
    full, written = on_full_data(build(name, y, batched=True)), build(name, y)
    found, expected = (m.compile_logp(m["y"], sum=False)({"b": 0.5})[0] for m in (full, written))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected)
    assert pm.draw(full["y"], random_seed=0).shape == y.shape


@pytest.mark.parametrize("name", sweep(LIKELIHOODS.keys() - WITHOUT_KERNEL))
def test_our_machine_code_has_pymcs_density_and_its_slope(name):
    model = build(name, simulate(name))
    target, logp = compiled(model).problem.target, model.compile_logp()
    assert target.density.kernel is not None
    value, gradient = target.at(np.array([0.5]))
    assert value == pytest.approx(logp({"b": 0.5}), rel=1e-7)
    slope = (logp({"b": 0.5 + 1e-5}) - logp({"b": 0.5 - 1e-5})) / 2e-5
    assert gradient[0] == pytest.approx(slope, rel=1e-4, abs=1e-6)


def test_no_distribution_is_left_out():
    exported = {n for n in pm.distributions.__all__ if inspect.isclass(getattr(pm, n))}
    assert exported - WITHOUT_ROWS <= set(LIKELIHOODS)


@pytest.mark.parametrize("name", sweep(LIKELIHOODS))
def test_no_distribution_is_taken_to_couple_its_rows(name):
    y = simulate(name)
    with pm.Model() as model:
        x, rows = pm.Data("x", X[:BATCH]), pm.Data("rows", y[:BATCH])
        arguments, keywords = LIKELIHOODS[name](x * pm.math.sigmoid(pm.Normal("b")))
        getattr(pm, name)("y", *arguments, **keywords, observed=rows)
    options = {"max_evals": 10, "draws": 5, "quiet": True}
    result = pm_vbdiag.fit(model, data={"x": X, "rows": y}, **options)
    assert result["diagnostics"].attrs["rows"] == ROWS
