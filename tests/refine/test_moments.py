import numpy as np
import pytest
from scipy import special, stats

from pymc_vbdiag.refine.sample import Controls, Sample, estimate_moments, resample
from pymc_vbdiag.refine.weights import smooth


def with_controls(points, gradients):
    plain, controls = Sample.independent(points), (1 + points * gradients, 0 * points[0])
    return Sample(points, plain.weights, plain.groups, Controls(gradients, *controls))


def test_control_variates_shrink_the_errors_and_keep_them_honest():
    # Each column is an independent repetition.
    points = np.log(np.random.default_rng(0).gamma(8.0, size=(1000, 400)))
    plain, controlled = estimate_moments(with_controls(points, 8.0 - np.exp(points)))
    assert controlled.mcse_sd.mean() < plain.mcse_sd.mean() / 2
    for moments in (plain, controlled):
        mean_errors = (moments.mean - special.digamma(8)) / moments.mcse_mean
        sd_errors = (moments.sd - special.polygamma(1, 8) ** 0.5) / moments.mcse_sd
        assert 0.92 < np.mean(np.abs(np.r_[mean_errors, sd_errors]) < 2) < 0.995


def test_pareto_k_has_the_right_sign_on_this_arviz():
    log_weights = 0.8 * np.random.default_rng(0).exponential(size=20_000)
    weights, khat = smooth(log_weights)
    assert khat == pytest.approx(0.8, abs=0.15)
    assert stats.spearmanr(weights, log_weights).statistic > 0.99
    assert smooth(np.zeros(100))[1] == 0


def test_resampling_repeats_no_more_than_it_must():
    indices = resample(np.array([0.5, 0.0, 0.3, 0.2]), 10, np.random.default_rng(0))
    assert list(np.bincount(indices)) == [5, 0, 3, 2]
