import numpy as np
import pytest
from scipy import signal, stats

from pymc_vbdiag.core.intervals import levels_of
from pymc_vbdiag.sample.quantiles import Part, quantiles_with_errors
from pymc_vbdiag.sample.weighted import Sample

LEVELS, RUNS = levels_of(0.8, 0.95), 400


def weighted(rng):
    """Every run has the same weights, so that each can be a column."""
    weights = rng.exponential(size=2000)
    values = rng.standard_normal((2000, RUNS))
    return [Part(Sample(values, weights / weights.sum()))], values, stats.norm.ppf(LEVELS)


def in_chains(rng):
    values = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((4, 1100, RUNS)), axis=1)
    values = np.exp(values[:, 100:].reshape(-1, RUNS))
    return [Part(Sample.unweighted(values, 4))], values, np.exp(stats.norm.ppf(LEVELS))


def in_clusters(rng):
    values = rng.standard_normal((800, RUNS)).repeat(4, axis=0)
    sample = Sample(values, np.full(3200, 1 / 3200), np.arange(800).repeat(4))
    return [Part(sample)], values, stats.norm.ppf(LEVELS)


@pytest.mark.parametrize("make", [weighted, in_chains, in_clusters])
def test_about_95_in_100_quantiles_lie_within_two_errors(make):
    parts, values, truth = make(np.random.default_rng(0))
    found, errors = quantiles_with_errors(parts, values, LEVELS)
    coverage = (np.abs(found - truth[:, None]) < 2 * errors).mean(axis=1)
    assert ((0.92 < coverage) & (coverage < 0.995)).all(), coverage


def test_a_median_near_the_gap_between_two_modes_has_the_gap_for_its_error():
    rng = np.random.default_rng(0)
    left, right = (Sample.unweighted(rng.normal(mean, 1, (4000, 1))) for mean in (0, 100))
    values = np.vstack([left.points, right.points])
    for error, (least, most) in {0.001: (0, 0.2), 0.2: (40, 60)}.items():
        parts = [Part(left, 0.53, error), Part(right, 0.47, error)]
        median, mcse = quantiles_with_errors(parts, values, np.array([0.5])).ravel()
        assert median == pytest.approx(stats.norm.ppf(0.5 / 0.53), abs=0.1)
        assert least < mcse < most


def test_a_quantile_beyond_the_draws_has_no_finite_error():
    sample = Sample.unweighted(np.random.default_rng(0).normal(size=(200, 1)))
    errors = quantiles_with_errors([Part(sample)], sample.points, levels_of(0.999))[1]
    assert np.isinf(errors).ravel().tolist() == [True, False, True]
