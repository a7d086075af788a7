"""Several modes, where the estimate rests on a subsample."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag
from tests.checks import check, verdict
from tests.fits import mean_field

ROWS = 400_000


def test_two_modes_that_only_the_prior_tells_apart_get_their_shares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    y = rng.normal(x)
    with pm.Model() as model:
        root = pm.Normal("root", 0.5, 1)
        pm.Normal("y", root**2 * pm.Data("x", x), 1, observed=y)
    result = check(mean_field(model, -1.0, 0.01))
    size = np.sqrt(x @ y / (x @ x))
    shares = special.softmax(stats.norm.logpdf([-size, size], 0.5))
    np.testing.assert_allclose(result["modes"]["mass"], shares, atol=0.01)
    assert result["diagnostics"]["reliable"].all(), verdict(result)
    assert result["diagnostics"].attrs["evals"] < 1000


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_fit_at_the_weaker_of_two_peaks_is_moved_to_the_stronger(is_streamed):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, ROWS)
    y = rng.normal(0.7 * np.exp(-((x - 2) ** 2)) + np.exp(-((x - 7) ** 2)), 0.5)
    held = slice(500 if is_streamed else None)
    with pm.Model() as model:
        curve = pm.math.exp(-((pm.Data("x", x[held]) - pm.Normal("place", 5, 3)) ** 2))
        size = {"total_size": ROWS} if is_streamed else {}
        pm.Normal("y", curve, 0.5, observed=pm.Data("seen", y[held]), **size)
    batches = [{"x": a, "seen": b} for a, b in zip(np.split(x, 8), np.split(y, 8), strict=True)]
    result = check(mean_field(model, 2.0, 0.01), data=batches if is_streamed else None)
    grid = np.linspace(6.98, 7.02, 81)
    weights = special.softmax([-2 * ((y - np.exp(-((x - one) ** 2))) ** 2).sum() for one in grid])
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    found = pm_vbdiag.summary(result).loc["place"]
    assert found["reliable"], verdict(result)
    assert abs(found["mean"] - mean) < 0.1 * sd
    assert "the main one is at place 7.0" in verdict(result) or "place 6.99" in verdict(result)
