"""Densities that fail in places, and checks that are interrupted."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import linalg, stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.comparison.fits import KHAT_DRAWS
from tests.checks import assert_finds, check, flags, verdict
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")


class Opaque(Op):
    """Applies a Python function to a scalar."""

    itypes = otypes = (pt.dscalar,)

    def __init__(self, function):
        self.function = function

    def make_node(self, x):
        return pytensor.graph.Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(self.function(inputs[0]), dtype=float)


class Identity(Opaque):
    """The same, for a function whose slope is 1."""

    def grad(self, inputs, gradients):
        return gradients


def through(op, mean=2.0, sd=0.5):
    """A fit to a standard normal, whose density passes through an Op."""
    with pm.Model() as model:
        pm.Potential("bell", -(op(pm.Flat("x")) ** 2) / 2)
    return mean_field(model, mean, sd)


def above(bound):
    def function(x):
        if x < bound:
            raise RuntimeError("solver failed")
        return x

    return Identity(function)


@pytest.mark.parametrize(
    ("op", "symptom"),
    [
        (lambda x: pt.switch(x > -1, x, np.inf), "is -inf"),
        (lambda x: x + pt.switch(x > -1, 0, np.nan), "is NaN"),
        (above(-1), "raises RuntimeError (solver failed)"),
    ],
)
def test_a_wall_is_respected_and_named(op, symptom):
    result, truth = check(through(op)), stats.truncnorm(-1, np.inf)
    assert f"the log density of bell {symptom}" in verdict(result)
    assert result["posterior"]["x"].min() > -1
    assert_finds(result, truth.mean(), truth.std())


def test_a_remote_wall_goes_unmentioned():
    result = check(through(above(-4.5)))
    assert_finds(result, 0, 1)
    assert "bell" not in verdict(result)


def test_a_fit_in_an_impossible_region_is_a_result():
    result = check(through(above(50)), max_evals=500)
    assert flags(result) == ["unknown"]
    assert "bell raises RuntimeError" in verdict(result)
    assert result["diagnostics"].attrs["evals"] <= 500


def test_a_missing_gradient_where_there_is_no_mass_does_no_harm():
    with pm.Model() as model:
        x = pm.Normal("x")
        kink = -1e-3 * pt.sqrt((x + 2.8 + abs(x + 2.8)) / 2)
        pm.Potential("cliff", kink + pt.switch(x < -2.8, -100.0, 0.0))
    result = check(mean_field(model, -2.0, 1.0), max_evals=8000)
    truth = stats.truncnorm(-2.8, np.inf)
    assert_finds(result, truth.mean(), truth.std())


def test_a_missing_gradient_does_not_pass_for_a_wall():
    with pm.Model() as model:
        pm.Normal("fine")
        x = pm.Normal("x")
        pm.Potential("kink", -0.01 * pt.sqrt((x + 1 + abs(x + 1)) / 2))
    result = check(mean_field(model, 1.0, 0.5), max_evals=8000)
    assert "the gradient for x is not finite" in verdict(result)
    assert not result["diagnostics"]["reliable"][1]


def test_a_deterministic_that_raises():
    with pm.Model() as model:
        partial = pm.Deterministic("partial", above(-1)(pm.Normal("x")))
        pm.Deterministic("series", pt.arange(pt.switch(partial > -9, 2, 3)))
    draws = check(mean_field(model, 0.0, 1.0))["posterior"]
    np.testing.assert_array_equal(draws["partial"], draws["x"].where(draws["x"] >= -1))
    result = check(mean_field(model, -2.0, 1.0))
    assert_finds(result, 0, 1)
    assert "leaves out series, which raises" in verdict(result)


def test_an_error_in_the_gradient_alone_is_quoted():
    class Unsteady(Identity):
        def grad(self, inputs, gradients):
            return [gradients[0] + 1e-9 * above(50)(inputs[0])]

    result = check(through(Unsteady(lambda x: x)), max_evals=200)
    assert "the model raises RuntimeError (solver failed)" in verdict(result)


def test_no_gradient_is_refused():
    with pytest.raises(ValueError, match="with a gradient, got one without"):
        check(through(Opaque(np.sin)))


def test_hidden_randomness_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="at the same point"):
        check(through(Identity(lambda x: x + rng.normal(0, 0.01))))


def test_warnings_neither_escape_nor_become_walls():
    def noisy(x):
        if x < 0:
            warnings.warn("ill-conditioned", linalg.LinAlgWarning, stacklevel=1)
        return x

    approx = through(Identity(noisy))
    with warnings.catch_warnings(action="error"):
        assert_finds(pm_vbdiag.check(approx, random_seed=0, quiet=True), 0, 1)


def test_ctrl_c_at_each_stage():
    calls, last = 0, np.inf

    def counted(x):
        nonlocal calls
        if (calls := calls + 1) == last:
            raise KeyboardInterrupt
        return x

    def state():
        values = [shared.get_value() for shared in approx.params]
        settings = pytensor.config.mode, pytensor.config.floatX, np.geterr(), warnings.filters[:]
        return values, settings, pm.Model.get_context(error_if_none=False)

    approx = through(Identity(counted))
    whole = check(approx)
    before, total, affine = state(), calls, whole["affine"].attrs["evals"]
    assert whole["diagnostics"].attrs["evals"] == total
    for last in (affine + 5, total - KHAT_DRAWS - 5):  # noqa: B007
        calls = 0
        result = check(approx, methods=["affine", "marginal", "stepwise"])
        assert "interrupted" in verdict(result)
        assert not result["diagnostics"]["reliable"].any()
        assert result["diagnostics"]["sd"].item() == pytest.approx(1, rel=0.02)
    calls, last = 0, total - 5
    late = check(approx)["diagnostics"]
    assert late["reliable"].all() and np.isnan(late.attrs["khat_vi"])
    calls, last = 0, 5
    with pytest.raises(KeyboardInterrupt):
        check(approx)
    np.testing.assert_equal(state(), before)


def test_ctrl_c_inside_numba_is_not_an_impossible_point():
    error = SystemError("returned a result with an exception set")
    error.__cause__ = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        raise_unless_local(error)


def test_compile_kwargs_choose_the_backend():
    class Compiled(Identity):
        """Halves its input, but only under Numba."""

        def grad(self, inputs, gradients):
            return [gradients[0] / 2]

    from pytensor.link.numba.dispatch import basic

    @basic.numba_funcify.register(Compiled)
    def _(op, **kwargs):
        return basic.numba_njit(lambda x: np.asarray(x / 2))

    approx = through(Compiled(lambda x: np.nan))
    assert_finds(check(approx, compile_kwargs={"mode": "NUMBA"}), 0, 2)
    with pytest.raises(TypeError, match="`compile_kwargs` to be a dict"):
        check(approx, compile_kwargs="NUMBA")


@pytest.mark.parametrize(("edge", "is_reliable"), [(-3.7, True), (-1.0, False)])
def test_chains_show_by_their_divergences_how_much_mass_lacks_a_gradient(edge, is_reliable):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("kink", -1e-9 * pt.sqrt((x - edge + abs(x - edge)) / 2))
        # These are tied together and far from normal, which leaves chains.
        rates = pm.Gamma("rates", 0.7, 1.0, shape=40)
        pm.Normal("y", pt.sum(rates**2) ** 0.5 + rates[:-1] @ rates[1:], 30.0, observed=25.0)
    result = check(mean_field(model, 0.0, 1.0), var_names="x", max_evals=150_000)
    assert pm_vbdiag.summary(result)["reliable"].item() == is_reliable
