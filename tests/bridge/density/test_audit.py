"""Our compiler is exact where it must be, and is caught where it is not."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_vbdiag as pm_vbdiag
from benchmarks import fuzz
from pymc_vbdiag.jit import kernel
from pymc_vbdiag.jit.lowering import scalars
from tests.checks import assert_finds, verdict

pytestmark = pytest.mark.usefixtures("interpreted")


def fit(model, **options):
    return pm_vbdiag.fit(model, methods="affine", random_seed=0, quiet=True, **options)


def backend(result):
    return result["diagnostics"].attrs["backend"]


def test_random_graphs_agree_with_pytensor():
    outcomes = list(fuzz.run(range(60)).values())
    assert set(outcomes) <= {fuzz.SAME, fuzz.REFUSED, fuzz.INVALID}
    assert outcomes.count(fuzz.SAME) > 30


INT8 = np.int8
QUANTITIES = {
    "power": (lambda x, np: 3 ** (x > 0).sum(-1), int),
    "float_power": (lambda x, np: np.floor(10.0 ** (x[..., :5] > 0).sum(-1)), float),
    "digits": (lambda x, np: np.floor(np.log10(1000 * (x[..., 0] < 9).astype("float64"))), float),
    "is_top": (lambda x, np: (np.exp(x) / np.exp(x).max(-1, keepdims=True) >= 1).sum(-1), int),
    "running": (lambda x, np: np.cumsum(x > -1, axis=-1), int),
    "late": (lambda x, np: np.cumsum(x > -1, axis=-1) > 130, bool),
    "wrapped": (lambda x, np: (x > 0).astype("int8") * INT8(100) * INT8(2), "int8"),
    "remainder": (lambda x, np: (x * 0 + 1) // 0.1, float),
}


def test_whole_numbers_are_numpys():
    with pm.Model() as model:
        x = pm.Normal("x", shape=160)
        for name, (function, _) in QUANTITIES.items():
            pm.Deterministic(name, function(x[:20] if name == "power" else x, pt))
    result = fit(model, refine=False, draws=200, max_evals=500)
    x = result["posterior"]["x"].values
    assert backend(result) == "jit"
    for name, (function, dtype) in QUANTITIES.items():
        expected = function(x[..., :20] if name == "power" else x, np).astype(dtype)
        np.testing.assert_array_equal(result["posterior"][name].values, expected, name, strict=True)


def test_a_float_among_integers_loses_its_fraction():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Deterministic("doses", pm.Data("given", np.arange(4))[2].set(x) / 2)
    draws = fit(model)["posterior"]
    np.testing.assert_array_equal(draws["doses"][..., 2], np.trunc(draws["x"]) / 2)


@pytest.mark.parametrize("name", ["1|g", "float32", "b", "a, b", "{x}"])
def test_no_name_turns_the_compiler_off(name):
    with pm.Model() as model:
        pm.Normal(name, shape=2)
    assert backend(fit(model)) == "jit"


def corrupted(monkeypatch, name, formula):
    monkeypatch.delitem(scalars.FUNCTIONS, name, raising=False)
    monkeypatch.setitem(scalars.FORMULAS, name, formula)


FAULTS = {
    "the log density": ("Sin", lambda x: 1.1 * x.apply("sin")),
    "the log density, in its slope": ("Cos", lambda x: 1.1 * x.apply("cos")),
    "the log density, in one region": (
        "Sin",
        lambda x: (x > 1).apply("where", np.nan, x.apply("sin")),
    ),
    "bent": ("Tanh", lambda x: x),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_corrupted_kernel_is_caught_and_replaced(fault, monkeypatch):
    corrupted(monkeypatch, *FAULTS[fault])
    with pm.Model() as model:
        pm.Potential("tilt", pt.sin(x := pm.Normal("x")))
        pm.Deterministic("bent", pt.tanh(x))
    result, grid = fit(model), np.linspace(-8, 8, 1601)
    assert backend(result) == "pytensor"
    assert f"our compiler's code for {fault.partition(',')[0]} differed" in verdict(result)
    weights = special.softmax(np.sin(grid) - grid**2 / 2)
    assert_finds(result, mean := weights @ grid, np.sqrt(weights @ (grid - mean) ** 2))
    np.testing.assert_allclose(result["posterior"]["bent"], np.tanh(result["posterior"]["x"]))


def test_a_graph_that_overflows_as_written_is_no_fault():
    with pm.Model() as model:
        pm.Potential("steep", -pt.log(1 + pt.exp(pm.Normal("x", 1000, 1))))
    assert_finds(result := fit(model), 999, 1)
    assert backend(result) == "jit"


def banana():
    with pm.Model() as model:
        turn = stats.ortho_group.rvs(10, random_state=0)
        pm.Normal("y", turn @ pm.Normal("x", shape=10) ** 2 / 2, 1)
    return model


def test_chains_run_without_llvm(monkeypatch):
    def forbidden(*_):
        raise RuntimeError("no executable memory")

    monkeypatch.setattr(kernel.Code, "__init__", forbidden)
    result = fit(banana(), max_evals=100_000)
    assert (backend(result), result["diagnostics"].attrs["source"]) == ("pytensor", "chains")
    table = pm_vbdiag.summary(result, "x")
    assert table["reliable"].mean() > 0.5
    np.testing.assert_allclose(table["sd"], 1, rtol=0.12)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.exhaustive
def test_chains_run_in_little_address_space():
    script = """
import resource, psutil
from tests.bridge.density.test_audit import banana, fit
fit(model := banana(), refine=False, cores=1)
resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 5 * 10**8] * 2)
assert fit(model, max_evals=30_000, cores=1)["diagnostics"].attrs["source"] == "chains"
"""
    pytest.importorskip("psutil")
    subprocess.run([sys.executable, "-c", script], check=True)
