"""Quick checks of tiny models, and comparisons with known moments."""

import warnings
from contextlib import ExitStack

import numpy as np

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.compiled import Request, Subject, compile_model
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.wrappers.choice import wrap

INTERPRETED = {"mode": "FAST_COMPILE"}
BY_PYTENSOR = Compiler(uses_jit=False, options=INTERPRETED)


def check(fit, model=None, **options):
    """Check by the affine method, and fail on any warning."""
    options = {"random_seed": 0, "quiet": True} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = pm_vbdiag.check(fit, model, **{"methods": "affine"} | options)
    assert not caught
    return result


def compiled(model, compiler=None, **request):
    subject = Subject.of(wrap(model))
    with ExitStack() as stack:
        return compile_model(subject, None, Request(**request), compiler or Compiler(), stack)


def flatten(fit, model=None):
    return pm_vbdiag.flatten(fit, model, compile_kwargs=INTERPRETED)


def verdict(result):
    return result["diagnostics"].attrs["verdict"]


def flags(result):
    return list(result["diagnostics"]["flag"].values)


def assert_finds(result, mean, sd):
    found = result["diagnostics"]
    assert found["reliable"].all(), verdict(result)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.06)
    assert np.abs((found["mean"].values - mean) / sd).max() < 0.1
