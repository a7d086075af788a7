"""A series' noise and the size of its steps, either of which can explain the data."""

import numpy as np
import pytest
from scipy import special

from pymc_vbdiag.maps.ridge import Ridge
from tests.problems import assert_honest, run

SIZE = 30
# The variances of a walk with unit steps, along the eigenvectors of its covariance.
SPECTRUM = 0.25 / np.sin((2 * np.arange(SIZE) + 1) * np.pi / (4 * SIZE + 2)) ** 2


def test_a_ridge_is_followed_round_its_bend():
    ridge = Ridge(lambda t: -np.abs(t[:, 0]) - (t[:, 1] - t[:, 0] ** 2 / 4) ** 2, 2, 0, np.r_[1])
    places = np.linspace(-6, 6, 13)
    np.testing.assert_allclose(ridge(places), -np.abs(places), atol=1e-6)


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
