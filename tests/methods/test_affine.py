import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

from pymc_vbdiag.methods import Fit, Target, affine

DIM = 5
MEAN = np.array([1.0, -2.0, 0.5, 30.0, 0.0])
SD = np.array([0.5, 2.0, 1.0, 10.0, 0.1])
LAGS = np.subtract.outer(np.arange(DIM), np.arange(DIM))
COV = (0.3 + 0.7 * 0.5 ** np.abs(LAGS)) * np.outer(SD, SD)
PRECISION = np.linalg.inv(COV)
FITS = {
    "mean-field": Fit.normal(MEAN + SD, SD * [0.5, 0.7, 2.0, 0.4, 1.0]),
    "full-rank": Fit.normal(MEAN - SD, cov=0.5 * (-0.4) ** np.abs(LAGS) * np.outer(SD, SD)),
}
GIVEN = np.zeros((DIM, DIM), dtype=bool)
GIVEN[[2, 4, 4], [0, 0, 3]] = True
STRUCTURES = {
    "lower": ({}, LAGS >= 0),
    "diagonal": ({"structure": "diagonal"}, LAGS == 0),
    "band 0": ({"structure": "banded", "bandwidth": 0}, LAGS == 0),
    "band 2": ({"structure": "banded", "bandwidth": 2}, (LAGS >= 0) & (LAGS <= 2)),
    "band too wide": ({"structure": "banded", "bandwidth": 9}, LAGS >= 0),
    "given": ({"structure": GIVEN}, GIVEN | (LAGS == 0)),
    "given sparse": ({"structure": sparse.csr_array(GIVEN)}, GIVEN | (LAGS == 0)),
}


def normal(mean=MEAN, precision=PRECISION):
    def logp(x):
        gradient = precision @ (mean - x)
        return gradient @ (x - mean) / 2, gradient

    return Target(logp, grad=True)


def best_map(fit, free):
    """Maximise the objective's closed form, -tr(P A C A') / 2 + log det A, with SciPy."""
    units = np.outer(SD, 1 / fit.sd)

    def unpack(entries):
        matrix = np.zeros((DIM, DIM))
        matrix[free] = entries
        np.fill_diagonal(matrix, np.exp(np.diag(matrix)))
        return matrix * units

    def loss(entries):
        A = unpack(entries)
        return np.trace(PRECISION @ A @ fit.moments.cov @ A.T) / 2 - np.log(np.diag(A)).sum()

    return unpack(optimize.minimize(loss, np.zeros(free.sum())).x), units


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize(("options", "free"), STRUCTURES.values(), ids=STRUCTURES)
def test_the_map_has_the_pattern_and_is_the_maximiser(fit, options, free):
    result = affine(normal(), fit, draws=40, random_seed=0, **options)
    best, units = best_map(fit, free)
    assert result.converged
    np.testing.assert_allclose((result.A / units)[~free], 0, atol=1e-10)
    np.testing.assert_allclose(result.A / units, best / units, atol=0.03)
    np.testing.assert_allclose((result.mean - MEAN) / SD, 0, atol=0.03)
    np.testing.assert_allclose(result.A @ fit.mean + result.B, result.mean, atol=1e-9)
    np.testing.assert_allclose(result.A @ fit.moments.cov @ result.A.T, result.cov, atol=1e-9)


def test_a_diagonal_map_finds_the_conditional_variances():
    result = affine(normal(), FITS["mean-field"], structure="diagonal", random_seed=0)
    np.testing.assert_allclose(result.sd, np.diag(PRECISION) ** -0.5, rtol=0.02)


def test_an_exact_fit_is_left_alone():
    result = affine(normal(), Fit.normal(MEAN, cov=COV), random_seed=0)
    np.testing.assert_allclose(result.A, np.eye(DIM), atol=1e-6)
    np.testing.assert_allclose(result.B, 0, atol=1e-6)


def test_a_skewed_target_gives_the_closest_normal():
    # For log p = a x - exp(x) the maximiser has variance 1 / a and mean log a - 1 / (2 a).
    shape = 2.0
    target = Target(lambda x: shape * x[0] - np.exp(x[0]), grad=lambda x: shape - np.exp(x))
    result = affine(target, Fit.normal(3.0, 0.1), draws=2000, random_seed=0)
    assert result.cov[0, 0] == pytest.approx(1 / shape, rel=0.04)
    assert result.mean[0] == pytest.approx(np.log(shape) - 0.5 / shape, abs=0.02)
    assert result.cov[0, 0] < 0.85 * special.polygamma(1, shape)


def test_a_skewed_fit_is_mapped_onto_a_target_of_its_own_shape():
    target = Target(lambda x: 2 * x[0] / 3 - np.exp(x[0] / 3))
    result = affine(target, stats.loggamma(2), draws=3000, random_seed=0)
    assert result.A[0, 0] == pytest.approx(3, rel=0.03)
    assert result.B[0] == pytest.approx(0, abs=0.1)


def test_forty_parameters():
    rng = np.random.default_rng(0)
    root = np.exp(rng.normal(size=(40, 1))) * rng.normal(size=(40, 60))
    mean, cov = 20 * rng.normal(size=40), root @ root.T
    fit = Fit.normal(np.zeros(40), np.ones(40))
    result = affine(normal(mean, np.linalg.inv(cov)), fit, random_seed=0)
    np.testing.assert_allclose(result.sd, np.sqrt(np.diag(cov)), rtol=0.01)
    np.testing.assert_allclose((result.mean - mean) / result.sd, 0, atol=0.02)


def test_an_impossible_target_does_not_converge():
    assert not affine(lambda x: -np.inf, FITS["mean-field"], random_seed=0).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "upper"}, "`structure`"),
        ({"structure": "banded"}, "`bandwidth`"),
        ({"bandwidth": 1}, "`bandwidth`"),
        ({"structure": "banded", "bandwidth": -1}, "`bandwidth`"),
        ({"structure": "banded", "bandwidth": 1.5}, "`bandwidth`"),
        ({"structure": GIVEN.T}, "lower-triangular"),
        ({"structure": np.eye(3, dtype=bool)}, "shape"),
        ({"draws": DIM}, "`draws`"),
        ({"draws": 100.0}, "`draws`"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        affine(normal(), FITS["mean-field"], **options)


def test_a_wide_posterior_far_from_the_fit_is_not_taken_for_a_flat_one():
    # A normal's mean and log sd under flat priors. The data's scale makes the first slopes so steep
    # that the start is shrunk a millionfold, and the mean's sd then has to grow by over 1e10.
    count, centre, spread = 1000, 3e6, 2e6

    def logp_and_gradient(point):
        mean, log_sd = point
        precision, squares = np.exp(-2 * log_sd), spread**2 + (mean - centre) ** 2
        value = -count * (log_sd + precision * squares / 2)
        return value, count * np.array([precision * (centre - mean), precision * squares - 1])

    target = Target(logp_and_gradient, grad=True)
    found = affine(target, Fit.normal(np.zeros(2), np.full(2, 0.7)), random_seed=0)
    assert not found.unbounded.any()
    np.testing.assert_allclose(found.sd, [spread / count**0.5, (2 * count) ** -0.5], rtol=0.05)
