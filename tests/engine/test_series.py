"""A series with noise, whose scales trade off along a ridge that leads to no noise at all."""

import numpy as np
import pymc as pm
import pytest
from scipy import signal, special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.maps import tracing

RNG, LENGTH = np.random.default_rng(3), 2000
Y = signal.lfilter([0.15], [1, -0.65], RNG.normal(size=LENGTH)) + RNG.normal(0, 0.23, LENGTH)


@pytest.fixture(scope="module")
def exact():
    """The noise's mean and sd, by the Kalman filter on a grid."""
    grids = np.linspace(0.15, 0.8, 30), np.linspace(0.1, 0.32, 45), np.arange(0.004, 0.27, 0.008)
    rho, step, noise = np.meshgrid(*grids)
    mean, variance, level = 0.0, 1.0, -(step**2 + noise**2) / 2
    for value in Y:
        gain = variance / (total := variance + noise**2)
        level = level - (np.log(total) + (value - mean) ** 2 / total) / 2
        mean, variance = (
            rho * (mean + gain * (value - mean)),
            rho**2 * variance * (1 - gain) + step**2,
        )
    weights = special.softmax(level)
    return (centre := (weights * noise).sum()), np.sqrt((weights * (noise - centre) ** 2).sum())


def fitted_noise(max_evals):
    with pm.Model():
        rho, step = pm.Uniform("rho", -1, 1), pm.HalfNormal("step")
        x = pm.AR("x", rho[None], step, init_dist=pm.Normal.dist(), ar_order=1, shape=LENGTH)
        pm.Normal("y", x, pm.HalfNormal("noise"), observed=Y)
        result = pm_vbdiag.fit(random_seed=2, quiet=True, max_evals=max_evals, draws=200)
    return pm_vbdiag.summary(result, "noise").iloc[0]


@pytest.mark.exhaustive
def test_the_ridge_is_followed_although_the_scales_are_narrow_at_the_mode(exact):
    # Without the 2% of the mass that lies on the ridge, the sd is a third too small.
    np.testing.assert_allclose(fitted_noise(20_000)[["mean", "sd"]].astype(float), exact, rtol=0.2)


@pytest.mark.exhaustive
def test_a_search_that_stalls_on_the_ridge_is_not_trusted_unless_it_is_right(exact, monkeypatch):
    def stalled(log_marginal, through, axes, longest):
        monkeypatch.undo()
        partition, lagged = log_marginal.__self__.partition, Y[1:] @ Y[:-1] / (Y @ Y)
        point = np.r_[2 * np.arctanh(lagged), np.log(Y.std()) - 0.05, np.zeros(LENGTH), -2.8]
        through = (point - partition.gaussian.mean)[partition.hyper] / partition.scale
        return through, np.diag(np.where(partition.hyper > LENGTH, 0.2, 0.03) / partition.scale)

    monkeypatch.setattr(tracing, "find_mode", stalled)
    # The stalled search is at 0.06, which is four standard deviations off.
    found = fitted_noise(40_000)
    assert not found["reliable"] or found["mean"] == pytest.approx(exact[0], abs=0.3 * exact[1])
