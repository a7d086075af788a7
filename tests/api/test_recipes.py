"""The recipes that go through other libraries."""

import arviz as az
import numpy as np
import pymc as pm
import pymc_extras as pmx
import pytest
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag


def test_a_discrete_variable_is_summed_out_and_recovered():
    with pm.Model() as model:
        component = pm.Bernoulli("component", 0.3)
        pm.Normal("y", pm.Normal("level") + 2 * component, 1, observed=1.5)
    marginal = pmx.marginalize(model, ["component"])
    result = pm_vbdiag.fit(marginal, random_seed=0, quiet=True)
    recover = pmx.recover_marginals if pm.__version__.startswith("5.") else pmx.marginal.recover
    result = recover(result, model=marginal, random_seed=0)
    row = pm_vbdiag.summary(result, "component").iloc[0]
    chance = special.softmax(np.log([0.7, 0.3]) + stats.norm([0, 2], 2**0.5).logpdf(1.5))[1]
    assert row["reliable"] and abs(row["mean"] - chance) < 3 * row["mcse_mean"]


@pytest.mark.skipif(not hasattr(az, "psense_summary"), reason="needs ArviZ 1")
def test_power_scaling_finds_the_prior_that_matters():
    with pm.Model() as model:
        levels = pm.math.stack([pm.Normal("tight", 0, 0.3), pm.Normal("vague", 0, 30)])
        pm.Normal("y", levels, 1, observed=np.full((10, 2), 2.0))
    result = pm_vbdiag.fit(model, log_prior=True, log_likelihood=True, random_seed=0, quiet=True)
    sensitivity = az.psense_summary(result)["prior"]
    assert sensitivity["tight"] > 0.2 > 0.05 > sensitivity["vague"]
