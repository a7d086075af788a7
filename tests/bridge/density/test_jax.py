import importlib.util
import subprocess
import sys

import pytest

# JAX starts threads, after which the other tests could not safely fork.
SCRIPT = """
import numpy as np
import pymc as pm
import pytensor
import pymc_vbdiag as pm_vbdiag
from benchmarks.large import wide
from tests.checks import INTERPRETED
from tests.fits import mean_field

# Enough effects for the density to be read term by term.
case = wide(40, np.random.default_rng(0))
fit, options = mean_field(case.model, 0.0, 0.5), {"compile_kwargs": {"mode": "JAX"}}
assert not pm_vbdiag.flatten(fit, **options)[0].density.can_fork
result = pm_vbdiag.check(fit, random_seed=0, quiet=True, **options)
found = result["diagnostics"]
assert found["reliable"].all()
np.testing.assert_allclose(found["sd"][2:], case.sd[2:], rtol=0.06)
assert np.abs((found["mean"].values - case.mean) / case.sd).max() < 0.1

with pm.Model() as model:
    effects = pm.Normal("effects", shape=40)[pm.Data("group", np.arange(40))]
    pm.Normal("y", effects, observed=pm.Data("rows", np.zeros(40)))
fit = mean_field(model, 0.0, 0.5)
found = pm_vbdiag.check(fit, methods="affine", random_seed=0, quiet=True, **options)["diagnostics"]
assert found["reliable"].all()
np.testing.assert_allclose(found["sd"], 0.5**0.5, rtol=0.03)

# A wrapped function is the user's code, and JAX's threads do not survive a fork.
with pm.Model() as model:
    pm.Potential("bell", pytensor.wrap_jax(lambda x: -(x**2).sum() / 2)(pm.Flat("x", shape=2)))
target = pm_vbdiag.flatten(mean_field(model, 0.0, 1.0), compile_kwargs=INTERPRETED)[0]
assert target.at(np.ones(2))[0] == -1
assert not target.density.can_fork
"""


@pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="needs JAX")
@pytest.mark.exhaustive
def test_a_hierarchy_on_the_jax_backend(pytestconfig):
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
