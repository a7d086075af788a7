"""Posteriors that look normal where a sample lands, with exact answers."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_vbdiag.core.hints import Hints
from tests.problems import (
    assert_honest,
    beside,
    funnel,
    normal,
    run,
    scale_mixture,
)


def on_grid(grid, logp):
    weights = special.softmax(logp)
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.parametrize("shape", [(0.02, 0, 20), (0.25, -8, 1.2), (0.1, 18, 0.8)])
@pytest.mark.parametrize(
    ("rest", "dim", "governing"), [(normal, 3, ()), (funnel, 7, (1,)), (normal, 150, ())]
)
def test_a_second_component_is_found_and_sampled(shape, rest, dim, governing):
    density, mean, sd = scale_mixture(*shape)
    found = run(beside(density, 1, rest), dim, governing=governing, methods=()).correction
    assert found.drawn.source != "chains"
    assert_honest(found, 0, mean, sd)


@pytest.mark.parametrize("shape", [(0.004, 0, 28), (0.1, 11, 0.7)])
def test_a_second_component_on_no_parameters_line_is_found_and_sampled(shape):
    trap, mean, sd = scale_mixture(*shape)
    turn = stats.ortho_group.rvs(30, random_state=1)

    def density(x):
        value, gradient = beside(trap, 1)(x @ turn)
        return value, turn @ gradient

    found = run(density, 30, methods=()).correction
    for index, share in enumerate(turn[:, 0]):
        assert_honest(found, index, share * mean, np.sqrt(1 + share**2 * (sd**2 - 1)))


def test_a_spike_within_a_fit_that_covers_its_slab_is_not_taken_for_the_whole():
    spike, mean, sd = scale_mixture(0.4, 0, 15)
    options = {"governing": (1,), "sd": np.r_[15, np.full(6, 0.7)], "methods": ()}
    runs = [run(beside(spike, 1, funnel), 7, seed=seed, **options).correction for seed in range(3)]
    assert sum(found.reliable[0] for found in runs) >= 2
    for found in runs:
        if found.reliable[0]:
            assert_honest(found, 0, mean, sd)


def test_student_tails_with_three_degrees_of_freedom():
    student = beside(lambda x: (-2 * np.log1p(x @ x / 3), -4 * x / (3 + x @ x)), 1)
    assert_honest(run(student, 4).correction, 0, 0, np.sqrt(3))


@pytest.mark.parametrize("prior_sd", [6, 15])
def test_a_plateau_under_a_vague_prior(prior_sd):
    y = np.resize([-2.0, 2.0], 15)

    def density(x):
        z = x[1:] * np.exp(-x[0])
        value = -((x[0] / prior_sd) ** 2 + z @ z + (y - x[1:]) @ (y - x[1:])) / 2 - 15 * x[0]
        return value, np.r_[z @ z - 15 - x[0] / prior_sd**2, y - x[1:] - z * np.exp(-x[0])]

    u = np.linspace(-100, 6, 50_000)
    variance = 1 + np.exp(2 * u)
    truth = on_grid(u, -((u / prior_sd) ** 2 + 15 * (np.log(variance) + 4 / variance)) / 2)
    assert_honest(run(density, 16, governing=(0,)).correction, 0, *truth)


@pytest.mark.parametrize(("threshold", "jump"), [(0.3, 0.15), (-1.0, 1.0), (2.0, 2.5)])
def test_a_step_is_not_erased_by_the_gradients(threshold, jump):
    grid = np.linspace(-8, 8, 160_000)
    truth = on_grid(grid, jump * (grid > threshold) - grid**2 / 2)

    def density(x):
        return jump * (x[0] > threshold) - x @ x / 2, -x

    assert_honest(run(density, 4, hints=Hints(stepping=np.array([0]))).correction, 0, *truth)
    # An Op of the user's can hide the step from the graph.
    if (hidden := run(density, 4, max_evals=30_000).correction).reliable[0] or jump <= 1:
        assert_honest(hidden, 0, *truth)


def test_a_wrong_gradient_does_not_bias_the_moments():
    found = run(lambda x: (-x @ x / 2, 0.1 - x), 2).correction
    assert_honest(found, 0, 0.0, 1.0)


@pytest.mark.parametrize(("mode", "concentration"), [(0.0, 0.7), (2.8, 3.0), (-3.0, 40.0)])
def test_an_angle_is_integrated_over_the_period_around_its_mode(mode, concentration):
    def density(x):
        return concentration * np.cos(x[0] - mode), -concentration * np.sin(x - mode)

    found = run(beside(density, 1), 3, hints=Hints(circular=np.array([0]))).correction
    assert_honest(found, 0, mode, stats.vonmises(concentration).expect(lambda t: t**2) ** 0.5)
