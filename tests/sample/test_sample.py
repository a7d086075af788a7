import numpy as np
import pytest
from scipy import special

from pymc_vbdiag.sample.pareto import pareto_k
from pymc_vbdiag.sample.weighted import Sample

SHAPE = 8.0
TRUTH = np.array([[special.digamma(SHAPE)], [special.polygamma(1, SHAPE) ** 0.5]])


def coverage(moments):
    return np.mean([np.abs(one.values - TRUTH) < 2 * one.errors for one in moments])


def weighted(rng, count=600):
    """Draws of a log-gamma variable from a wider normal; also their standard coordinates."""
    z = rng.standard_normal((count, 1))
    points = TRUTH[0] + 1.3 * TRUTH[1] * z
    return Sample(points, special.softmax((SHAPE * points - np.exp(points) + z**2 / 2)[:, 0])), z


def test_calibration_shrinks_the_errors_and_keeps_them_honest():
    rng, plain, calibrated = np.random.default_rng(0), [], []
    for _ in range(300):
        sample, z = weighted(rng)
        ratio, x = 1.3 * np.exp((1 - 1.3**2) * z**2 / 2), 1.3 * z
        better = sample.calibrated(np.hstack([ratio - 1, ratio * x, ratio * (x**2 - 1)]))
        assert better.points is sample.points
        assert better.weights.min() > 0
        plain.append(sample.moments(sample.points))
        calibrated.append(better.moments(sample.points))
    assert np.mean([one.errors for one in calibrated]) < 0.6 * np.mean(
        [one.errors for one in plain]
    )
    assert 0.92 < coverage(plain) < 0.99
    assert 0.92 < coverage(calibrated) < 0.99


def test_copies_within_a_cluster_add_nothing():
    # Each column is an independent repetition.
    points = np.log(np.random.default_rng(0).gamma(SHAPE, size=(200, 500))).repeat(8, axis=0)
    sample = Sample(points, np.full(1600, 1 / 1600), np.arange(200).repeat(8))
    assert 0.92 < coverage([sample.moments(points)]) < 0.98


def test_the_errors_of_chains_follow_their_autocorrelation():
    points = np.log(np.random.default_rng(0).gamma(SHAPE, size=(400, 500))).repeat(8, axis=0)
    assert 0.92 < coverage([Sample.unweighted(points, chains=4).moments(points)]) < 0.98
    assert coverage([Sample.unweighted(points).moments(points)]) < 0.7


def test_pareto_k_has_the_right_sign_on_this_arviz():
    assert pareto_k(0.8 * np.random.default_rng(0).exponential(size=20_000)) == pytest.approx(
        0.8, abs=0.15
    )
    assert pareto_k(np.zeros(100)) == 0


def test_resampling_repeats_no_more_than_it_must():
    sample = Sample(np.zeros((4, 1)), np.array([0.5, 0.0, 0.3, 0.2]))
    assert list(np.bincount(sample.resample(10, np.random.default_rng(0)))) == [5, 0, 3, 2]
