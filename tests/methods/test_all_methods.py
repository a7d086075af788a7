import numpy as np
import pytest
from scipy import stats

from pymc_vbdiag.methods import Fit, Target, affine, marginal, stepwise

each_method = pytest.mark.parametrize("method", [affine, marginal, stepwise])
each_reader = pytest.mark.parametrize("method", [marginal, stepwise])

MEAN = np.array([0.3, 0.4, 2.0])
SD = np.array([0.05, 0.02, 0.7])
CORRELATION = np.array([[1, -0.6, 0.2], [-0.6, 1, 0.3], [0.2, 0.3, 1]])
COV = CORRELATION * np.outer(SD, SD)
PRECISION = np.linalg.inv(COV)
FIT = Fit.normal(MEAN + SD, SD / 2)


def logp(x):
    return -(x - MEAN) @ PRECISION @ (x - MEAN) / 2


def grad(x):
    return PRECISION @ (MEAN - x)


def assert_truth(result):
    np.testing.assert_allclose(result.sd, SD, rtol=0.01)
    np.testing.assert_allclose(result.corr, CORRELATION, atol=0.01)


@each_method
def test_a_plain_log_density_is_enough(method):
    result = method(logp, FIT, random_seed=0)
    assert_truth(result)
    np.testing.assert_allclose(result.variance_ratio, 4, rtol=0.02)


FAMILIES = {
    "beta, t, inverse gamma": [stats.beta(20, 50), stats.t(6, 0.4, 0.01), stats.invgamma(9, 0, 15)],
    "dirichlet": [stats.dirichlet([30, 40, 30]), stats.gamma(4)],
    "multivariate normal": stats.multivariate_normal(MEAN, np.diag(SD**2) / 3),
    "sampler": lambda count, rng: MEAN + SD * rng.laplace(size=(count, 3)).cumsum(axis=1),
}


@each_method
@pytest.mark.parametrize("fit", FAMILIES.values(), ids=FAMILIES)
def test_the_fit_need_not_be_normal(method, fit):
    assert_truth(method(Target(logp, grad=grad), fit, random_seed=0))


@each_method
def test_a_bounded_target_with_its_own_family_as_the_fit(method):
    alpha = np.array([30.0, 60.0, 90.0])

    def bounded(x):
        shares = np.r_[x, 1 - x.sum()]
        return (alpha - 1) @ np.log(shares), ((alpha - 1) / shares) @ [[1, 0], [0, 1], [-1, -1]]

    result = method(Target(bounded, grad=True), stats.dirichlet(3 * alpha), random_seed=0)
    np.testing.assert_allclose(result.cov, stats.dirichlet(alpha).cov()[:2, :2], rtol=0.05)


@each_method
def test_one_parameter(method):
    result = method(lambda x: -((x[0] - 7) ** 2) / 18, stats.norm(0, 1), random_seed=0)
    np.testing.assert_allclose(result.variance_ratio, [9], rtol=0.01)


@each_reader
def test_wrong_coordinates_do_not_leak_into_the_answer(method):
    other = stats.multivariate_normal(MEAN - SD, (0.5 + 0.5 * np.eye(3)) * np.outer(SD, SD) * 4)
    wrong = affine(other.logpdf, FIT, random_seed=0)
    assert (wrong.sd > 1.9 * SD).all() and wrong.corr[0, 1] > 0
    assert_truth(method(Target(logp, grad=grad), FIT, coordinates=wrong, random_seed=0))


@each_method
@pytest.mark.parametrize("seed", range(3))
def test_extreme_correlation_bad_scaling_and_a_distant_fit(method, seed):
    mean, sd = np.array([5.0, -3e4, 0.0]), np.array([1e-3, 1e3, 1.0])
    correlation = np.array([[1, -0.99999, 0.3], [-0.99999, 1, -0.3], [0.3, -0.3, 1]])
    inverse = np.linalg.inv(correlation)

    def ridge(x):
        z = (x - mean) / sd
        return -z @ inverse @ z / 2, -inverse @ z / sd

    fit = Fit.normal(mean + sd * [300, 100, -50], sd * [100, 0.001, 1])
    result = method(Target(ridge, grad=True), fit, random_seed=seed)
    np.testing.assert_allclose(result.sd, sd, rtol=0.01)
    np.testing.assert_allclose(result.corr, correlation, atol=0.01)
    assert 1 + result.corr[0, 1] == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (affine, {}),
        (affine, {"structure": "diagonal"}),
        (affine, {"structure": "banded", "bandwidth": 1}),
        (marginal, {}),
        (marginal, {"coordinates": "fit"}),
        (stepwise, {}),
        (stepwise, {"coordinates": "fit"}),
    ],
)
@pytest.mark.parametrize("gradient", [grad, None])
def test_a_budget_is_never_exceeded(method, options, gradient):
    calls = []

    def counted(x):
        calls.append(x)
        return logp(x)

    for budget in (0, 1, 9, 30, 100, 400):
        calls.clear()
        target = Target(counted, grad=gradient, max_evals=budget)
        method(target, FIT, random_seed=0, **options)
        assert len(calls) == target.evals <= budget
    assert calls


def test_running_out_of_budget_is_visible():
    assert not affine(Target(logp, grad=grad, max_evals=20), FIT, random_seed=0).converged
    for method in (marginal, stepwise):
        assert np.isnan(method(Target(logp, grad=grad, max_evals=3), FIT, random_seed=0).cov).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [(affine, {}), (marginal, {"reading": "vbaimh"}), (stepwise, {"reading": "vbaimh"})],
)
def test_the_seed_fixes_the_result(method, options):
    target = Target(lambda x: (5 * x - np.exp(x)).sum(), grad=lambda x: 5 - np.exp(x))
    fit = Fit.normal([1, 1], [1, 1])
    seeds = (1, np.random.default_rng(1), 2)
    first, again, other = (method(target, fit, random_seed=s, **options).cov for s in seeds)
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@each_method
def test_a_bad_target_or_fit_is_named(method):
    with pytest.raises(TypeError, match="callable log density"):
        method(3.0, FIT)
    with pytest.raises(TypeError, match="Expected a Fit"):
        method(logp, {"mean": MEAN})


@each_reader
@pytest.mark.parametrize(
    "options",
    [
        {"params": []},
        {"params": [3]},
        {"params": [-1]},
        {"params": [0, 0]},
        {"params": [0.5]},
        {"params": ["mu"]},
        {"coordinates": "natural"},
        {"reading": "exact"},
    ],
    ids=str,
)
def test_a_bad_option_is_named_before_any_evaluation(method, options):
    target = Target(logp)
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        method(target, FIT, **options)
    assert target.evals == 0


@each_reader
def test_coordinates_of_another_size_are_refused(method):
    smaller = affine(lambda x: -x @ x, stats.norm(), random_seed=0)
    with pytest.raises(ValueError, match="3 parameters"):
        method(logp, FIT, coordinates=smaller)
