import numpy as np
import pytest

from pymc_vbdiag.rows.discrepancy import measure
from pymc_vbdiag.rows.subsample import Candidates, Sampling


def test_priority_sampling_is_unbiased_and_keeps_what_matters():
    values = np.sort(np.random.default_rng(0).lognormal(0, 2, 2000))
    totals = []
    for seed in range(300):
        parts = [
            Candidates.among({"v": part}, np.sqrt(part), Sampling(200, seed), (key,))
            for key, part in enumerate(np.split(values, 2))
        ]
        columns, weights = parts[0].merged(parts[1]).subsample()
        assert len(weights) == 200 and weights[columns["v"] == values[-1]] == 1
        totals.append([weights.sum(), weights @ columns["v"]])
    errors = np.std(totals, axis=0) / 300**0.5
    assert (np.abs(np.mean(totals, axis=0) - [2000, values.sum()]) < 3.5 * errors).all()


def test_the_discrepancy_is_the_shift_that_the_gaps_cause():
    z, far = np.random.default_rng(0).normal(size=(4000, 2)), np.zeros((2, 1))
    # A gap of 0.1 z moves that parameter's mean by 0.1 sds, and adds 0.005 to the log evidence.
    found = measure(np.array([0.1 * z[:, 0], np.zeros(4000)]), far, [z])
    np.testing.assert_allclose(found, [0.005, 0.1, 0.1 / 4000**0.5, 0.095], atol=0.005)
    assert measure(np.array([0.1 * z[:, 0], np.zeros(4000)]), far, [z[:, 1:]]).bias == 0


@pytest.mark.parametrize(
    ("exact", "surrogate", "agrees"),
    [(-3, -3.1, True), (-5, -3, False), (-np.inf, -3, False), (-90, -60, True)],
)
def test_a_tail_counts_unless_it_has_no_mass(exact, surrogate, agrees):
    z = np.random.default_rng(0).normal(size=(24, 1))
    levels = np.array([-(z[:, 0] ** 2) / 2 + 0.01 * z[:, 0] ** 3, -(z[:, 0] ** 2) / 2])
    assert np.isfinite(measure(levels, np.array([[exact], [surrogate]]), [z]).spread) == agrees
