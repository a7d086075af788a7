"""A series' noise and the size of its steps, either of which can explain the data."""

import numpy as np
import pytest
from scipy import special

from pymc_vbdiag.maps.ridge import Ridge
from pymc_vbdiag.maps.tracing import _ridged_scales
from pymc_vbdiag.numerics.profile import trace_profile
from tests.problems import assert_honest, run

SIZE = 30
# The variances of a walk with unit steps, along the eigenvectors of its covariance.
SPECTRUM = 0.25 / np.sin((2 * np.arange(SIZE) + 1) * np.pi / (4 * SIZE + 2)) ** 2


def test_a_ridge_is_followed_round_its_bend():
    ridge = Ridge(lambda t: -np.abs(t[:, 0]) - (t[:, 1] - t[:, 0] ** 2 / 4) ** 2, 2, 0, np.r_[1])
    places = np.linspace(-6, 6, 13)
    np.testing.assert_allclose(ridge(places), -np.abs(places) + np.log(0.5**0.5), atol=1e-6)


def test_a_skewed_ridge_that_narrows_is_integrated_across():
    def log_density(t):
        # Across the ridge this is a log-exponential density, whose integral is its width.
        across = (t[:, 1] - 2 * np.tanh(t[:, 0])) / np.exp(-np.abs(t[:, 0]) / 3)
        return across - np.exp(across)

    places = np.linspace(-8, 8, 17)
    heights = Ridge(log_density, 2, 0, np.r_[1])(places)
    np.testing.assert_allclose(heights - heights[8], -np.abs(places) / 3, atol=0.5)


@pytest.mark.parametrize(("likeness", "expected"), [(0.25, [0, 1]), (1.0, [])])
def test_a_closely_known_noise_gets_a_ridge_if_large_effects_could_replace_it(likeness, expected):
    # The effects of 240 animals in families of four, along the eigenvectors of their kinship.
    spectrum = np.repeat([1 + 3 * likeness, 1 - likeness], [60, 180])
    squares, centre, units = 0.05 * spectrum + 1, np.log([0.2, 1.0]), np.array([0.35, 0.05])

    def log_marginal(positions):
        effects, noise = np.exp(2 * (logs := centre + units * positions)).T
        variances = np.outer(effects, spectrum) + noise[:, None]
        prior = logs.sum(axis=1) - (effects + noise) / 2
        return prior - (np.log(variances) + squares / variances).sum(axis=1) / 2

    lines = [trace_profile(lambda t, a=axis: log_marginal(np.outer(t, a))) for axis in np.eye(2)]
    assert _ridged_scales(log_marginal, lines, np.r_[0, 1], loose=np.r_[0]).tolist() == expected


@pytest.mark.parametrize("step", [0.35, 0.6])
@pytest.mark.exhaustive
def test_the_arm_in_which_the_noise_vanishes_is_found(step):
    squares = 1 + step**2 * SPECTRUM

    def log_density(log_step, log_noise):
        variances = np.exp(2 * log_step)[..., None] * SPECTRUM + np.exp(2 * log_noise)[..., None]
        prior = log_step + log_noise - (np.exp(2 * log_step) + np.exp(2 * log_noise)) / 8
        return prior - (np.log(variances) + squares / variances).sum(axis=-1) / 2

    def density(x):
        values = log_density(*(x + 1e-5 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])).T)
        return values[0], (values[1:3] - values[3:]) / 2e-5

    grid = np.array(np.meshgrid(*[np.linspace(-16, 2.5, 400)] * 2)).reshape(2, -1)
    mean = grid @ (weights := special.softmax(log_density(*grid)))
    sd = np.sqrt((grid - mean[:, None]) ** 2 @ weights)
    found = run(density, 2, bounded=(0, 1), methods=()).correction
    for index in (0, 1):
        assert_honest(found, index, mean[index], sd[index])
