import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, special, stats

from examples import study_a_normal as study_a
from examples import study_b_weights as study_b
from examples import study_c_mixture as study_c
from examples import study_d_regimes as study_d
from examples.comparison import Figures
from pymc_vbdiag.methods import affine, marginal, stepwise

METHODS = [affine, marginal, stepwise]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", METHODS)
def test_study_a_matches_the_truth(method, seed):
    result = method(study_a.log_posterior, study_a.variational_fit(), random_seed=seed)
    np.testing.assert_allclose(result.variance_ratio, [2.2, 5.1, 6.9], rtol=0.03)
    np.testing.assert_allclose(result.corr[np.triu_indices(3, 1)], [0.51, 0.37, -0.3], atol=0.02)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", METHODS)
def test_study_b_matches_the_exact_posterior(method, seed):
    fit = study_b.variational_fit()
    exact = Figures.of(study_b.exact_covariance(), fit)
    result = method(study_b.log_posterior, fit, random_seed=seed)
    np.testing.assert_allclose(result.variance_ratio, exact.ratios, rtol=0.03)
    np.testing.assert_allclose(result.corr[0, 1], exact.correlations, atol=0.02)


def test_study_b_grid_agrees_with_integrating_the_variance_out():
    shape = 2 + 1033 / 2

    def scale(mu):
        return 440.64 + (1032 * 440.64 + 1033 * (mu - 201.689) ** 2) / 2

    def moments(mu):
        weight = stats.norm.pdf(mu, 221.86) * (scale(mu) / scale(208)) ** -shape
        var = scale(mu) / (shape - 1)
        square = var**2 * (shape - 1) / (shape - 2)
        return weight * np.array([1, mu, var, mu**2, mu * var, mu * var, square])

    totals = integrate.quad_vec(moments, 200, 216, epsrel=1e-12)[0]
    mean, second = totals[1:3] / totals[0], totals[3:].reshape(2, 2) / totals[0]
    np.testing.assert_allclose(study_b.exact_covariance(), second - np.outer(mean, mean), rtol=1e-5)


def component_prior(study, mean, variance):
    return (
        stats.norm.logpdf(mean, study.MEANS, np.sqrt(variance))
        + stats.invgamma.logpdf(variance, 2, scale=study.VARIANCES)
    ).sum()


def mixture_density(theta, data):
    share, mean, variance = theta[0], theta[1:3], theta[3:]
    densities = stats.norm.pdf(data[:, None], mean, np.sqrt(variance)) @ [share, 1 - share]
    prior = stats.beta.logpdf(share, 0.01, 0.01) + component_prior(study_c, mean, variance)
    return np.log(densities).sum() + prior


def every_path(theta, data):
    mean, variance, (a12, a21) = theta.reshape(2, 3).T
    paths = np.array(list(itertools.product([0, 1], repeat=len(data))))
    moves = np.log([[1 - a12, a12], [a21, 1 - a21]])[paths[:, :-1], paths[:, 1:]]
    emissions = stats.norm.logpdf(data, mean[paths], np.sqrt(variance[paths]))
    return paths, moves.sum(axis=1) + emissions.sum(axis=1)


def regime_density(theta, data):
    mean, variance, _ = theta.reshape(2, 3).T
    return special.logsumexp(every_path(theta, data)[1]) + component_prior(study_d, mean, variance)


MIXTURE_POINT = np.array([0.45, 1.2, 3.4, 1.1, 0.6])
REGIME_POINT = np.array([0.01, 0.001, 0.1, -0.02, 0.005, 0.3])


@pytest.mark.parametrize(
    ("study", "density", "point", "count"),
    [(study_c, mixture_density, MIXTURE_POINT, 400), (study_d, regime_density, REGIME_POINT, 9)],
)
def test_log_posterior_and_gradient_match_a_direct_computation(study, density, point, count):
    data, other = study.simulate()[:count], 0.8 * point
    value, gradient = study.log_posterior(point, data)
    rise = value - study.log_posterior(other, data)[0]
    assert rise == pytest.approx(density(point, data) - density(other, data))
    steps = 1e-5 * point
    rises = [density(point + move, data) - density(point - move, data) for move in np.diag(steps)]
    np.testing.assert_allclose(gradient, rises / (2 * steps), rtol=1e-5)
    assert study.log_posterior(-point, data)[0] == -np.inf


def test_sampled_paths_follow_the_enumerated_law():
    data, chains = np.array([0.02, -0.07, 0.06, -0.1]), 50_000
    mean, variance, switch = REGIME_POINT.reshape(2, 3).T
    scores = stats.norm.logpdf(data, mean[:, None], np.sqrt(variance)[:, None])
    drawn = study_d.draw_paths(
        np.tile(switch, (chains, 1)), np.tile(scores, (chains, 1, 1)), np.random.default_rng(0)
    )
    shares = np.bincount(drawn @ [8, 4, 2, 1], minlength=16) / chains
    np.testing.assert_allclose(
        shares, special.softmax(every_path(REGIME_POINT, data)[1]), atol=0.01
    )


@pytest.mark.parametrize("study", [study_c, study_d])
def test_gibbs_samples_the_log_posterior_and_the_fit_is_too_narrow(study):
    data = study.simulate()
    draws = study.reference_draws(data, chains=50, draws=120, tune=100)[:, ::8]
    draws = draws.reshape(-1, len(study.NAMES))
    gradients = np.array([study.log_posterior(draw, data)[1] for draw in draws])
    # Stein's identities: E[gradient] = 0 and E[gradient * (theta - mean)] = -1.
    for terms in (gradients, gradients * (draws - draws.mean(axis=0)) + 1):
        assert (np.abs(terms.mean(axis=0)) < 4 * stats.sem(terms)).all()
    fit = study.variational_fit(data)
    assert (np.abs(fit.mean - draws.mean(axis=0)) < 0.6 * draws.std(axis=0)).all()
    assert (fit.sd < draws.std(axis=0)).all()


def test_mixture_fit_is_the_posterior_when_the_labels_are_certain():
    rng = np.random.default_rng(0)
    data = np.r_[rng.normal(-2, 0.3, 150), rng.normal(6, 0.3, 250)]
    draws = study_c.reference_draws(data, chains=100, draws=100, tune=10).reshape(-1, 5)
    fit = study_c.variational_fit(data)
    np.testing.assert_allclose((fit.mean - draws.mean(axis=0)) / fit.sd, 0, atol=0.05)
    np.testing.assert_allclose(fit.sd, draws.std(axis=0), rtol=0.04)


@pytest.mark.exhaustive
def test_a_study_runs_as_a_script():
    run = subprocess.run([sys.executable, study_a.__file__], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    row = next(line for line in run.stdout.splitlines() if line.startswith("| stepwise "))
    ratios = [float(cell) for cell in row.split("|")[2:5]]
    np.testing.assert_allclose(ratios, [2.2, 5.1, 6.9], rtol=0.03)
