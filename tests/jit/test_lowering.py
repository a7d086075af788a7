"""Our machine code against PyTensor's own evaluation of the same model."""

import signal

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import sparse as pytensor_sparse
from pytensor.ifelse import ifelse
from pytensor.raise_op import Assert
from pytensor.tensor.signal import convolve1d
from scipy import sparse

from pymc_vbdiag.bridge.density.expansion import JitExpansion
from pymc_vbdiag.jit.lowering import foreign
from tests.checks import BY_PYTENSOR, compiled

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
INDEX, MATRIX = np.array([3, 0, 3, -1, 5]), RNG.normal(size=(4, 12))


def square(x):
    return x.reshape((3, 4)) @ x.reshape((3, 4)).T + np.eye(3)


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options, return_updates=False)


def batched_factors(x):
    stack = pt.stack([square(x), square(x[::-1])])
    return pt.linalg.solve_triangular(pt.linalg.cholesky(stack), x[:3], lower=True, b_ndim=1)


FUNCTIONS = {
    "indices": lambda x: [x[INDEX], x[::-3], x.reshape((3, 4))[[0, 2], [1, 1]], x[MATRIX[0] > 0]],
    "increments": lambda x: [
        x[INDEX].inc(x[:5]),
        x[2:5].set(x[0]),
        x.reshape((3, 4))[:, [1, 1]].inc(x[:2]),
        pt.inc_subtensor(x[INDEX], x[0], ignore_duplicates=True),
    ],
    "joins": lambda x: [
        pt.concatenate([x.reshape((3, 4)), np.ones((3, 1)), x[:3, None]], axis=1),
        pt.stack([x[0], 2.0, x[1]]),
        pt.repeat(x, 2),
        pt.tile(x[:2], 3),
        pt.diag(x[:3]),
        pt.tril(square(x)),
        pt.diff(x),
    ],
    "reductions": lambda x: [
        x.reshape((2, 6)).max(axis=1),
        x.min(),
        x.reshape((3, 2, 2)).mean(axis=(0, 2)),
        x.reshape((3, 4)).cumsum(axis=1),
        pt.cumprod(pt.exp(x / 4)),
        pt.any(x > 0.3) * x,
        pt.logsumexp(900 * x.reshape((3, 4)), axis=0) / 900,
    ],
    "softmax": lambda x: [
        pt.special.softmax(x.reshape((3, 4)), axis=-1),
        pt.special.log_softmax(900 * x, axis=0) / 900,
    ],
    "elementary": lambda x: [
        *(one(x) for one in (pt.sin, pt.tanh, pt.arctan, pt.expm1, pt.exp2, pt.sign, pt.floor)),
        *(one(900 * x) / 900 for one in (pt.sigmoid, pt.softplus)),
        *(one(1 + abs(x)) for one in (pt.log2, pt.log10, pt.sqrt)),
        pt.log1mexp(-abs(x) - 0.1),
        pt.clip(x, -0.2, x[0] ** 2),
        x % 0.3,
        (3 * x).astype("int64") * x,
    ],
    "powers": lambda x: [x**3, (2 + x**2) ** -2, 10**x, (1 + x**2) ** x[0], (1 + x**2) ** 1.5],
    "special": lambda x: [pt.erf(x), pt.erfcx(x), pt.gammaln(x + 4), pt.i0(x), pt.log(pt.erfc(x))],
    "products": lambda x: [MATRIX @ x, x[:4] @ MATRIX, x @ x, square(x), pt.outer(x[:2], x)],
    "sparse": lambda x: [
        pytensor_sparse.structured_dot(
            pytensor_sparse.as_sparse_variable(sparse.csr_matrix(MATRIX.clip(0))), x[:, None]
        )
    ],
    "factors": lambda x: [
        pt.linalg.cholesky(square(x), lower=False),
        pt.linalg.solve(square(x), x[:3], assume_a="pos"),
        pt.linalg.solve(square(x) + x[:3], x[:6].reshape((3, 2))),
        pt.linalg.inv(square(x) + x[:3]),
        batched_factors(x),
        x.reshape((2, 3, 2)) @ x.reshape((2, 2, 3)),
    ],
    "convolutions": lambda x: [convolve1d(x, x[:3], mode) for mode in ("full", "valid")],
    "branches": lambda x: [ifelse(x[0] > 0, x, x**2), pt.switch(x > 0, pt.log(x), x)],
    "recurrence": lambda x: [scan(lambda a, last, b: a + b * pt.tanh(last), x, x[0], x[1])],
    "last step": lambda x: [scan(lambda a, last: pt.sin(a + last[::-1]), x, x[:2])[-1]],
    "lags": lambda x: scan(
        lambda a, far, near: [a + far * near / 4, pt.cos(a * far)],
        x,
        [{"initial": x[:3], "taps": [-3, -1]}, None],
    ),
    "indices by the step": lambda x: [
        scan(
            lambda t, last, x: last * x[t] + x[-t] * x.reshape((3, 4))[t % 3, ::2].sum(),
            pt.arange(1, 9),
            x[0],
            x,
        )
    ],
    "indices that vary": lambda x: [
        x[pt.argmax(x)],
        x.reshape((3, 4))[:, pt.argsort(x[:4])[::2]],
        x.reshape((3, 2, 2))[pt.argsort(x[:3]), :, pt.argmin(x[:2])],
        x[pt.argsort(x)[:3]].inc(x[:3]),
        x[x > 0].set(0.5),
    ],
    "blocks": lambda x: [pt.linalg.block_diag(square(x), MATRIX, x.reshape((6, 2)))],
    "series": lambda x: [
        pt.betainc(pt.exp(x[:11]), pt.exp(x[11]), 0.3),
        pt.gammainc(pt.exp(x[0]), 1.3),
        pt.hyp2f1(pt.exp(x[:3]), 1.5, 2 + pt.exp(x[3]), 0.4),
    ],
    "Ops without a rule": lambda x: [
        pt.sort(x),
        pt.linalg.det(square(x)),
        pt.linalg.eigh(square(x))[0],
    ],
    "assertion": lambda x: [Assert("positive")(x, x[0] > 0)],
}


def targets(function):
    """Return the target of a function of twelve normals, by our code and by PyTensor's."""
    with pm.Model() as model:
        for i, values in enumerate(function(pm.Normal("x", shape=12))):
            pm.Potential(f"term{i}", pt.sin(values.ravel() + pt.arange(values.size)))
    return [compiled(model, compiler=options).problem.target for options in (None, BY_PYTENSOR)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_pytensors(name):
    native, reference = targets(FUNCTIONS[name])
    assert native.density.kernel is not None and reference.density.kernel is None
    points = np.random.default_rng(1).normal(0, 0.6, (6, 12))
    with np.errstate(all="ignore"):
        expected = reference(points)
    assert np.isfinite(expected[0]).any()
    for found, wanted in zip(native(points), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-10)


def test_an_unknown_op_costs_only_itself_and_passes_a_ctrl_c_on(monkeypatch):
    native, _ = targets(lambda x: [pt.sort(x)])
    assert native.density.kernel.runs_python
    assert not targets(lambda x: [x])[0].density.kernel.runs_python
    point, copied = (
        np.linspace(-1, 1, 12),
        cloudpickle.loads(cloudpickle.dumps(native.density.kernel)),
    )
    assert copied(point[None])[0] == native.at(point)[0]
    monkeypatch.setattr(foreign, "perform", lambda *_: 1 / 0)
    assert native.at(point)[0] == -np.inf
    monkeypatch.setattr(foreign, "perform", lambda *_: signal.raise_signal(signal.SIGINT))
    # A background job ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        native.at(point)
    signal.signal(signal.SIGINT, handler)


def test_an_index_that_strays_beyond_its_array_makes_a_point_impossible():
    native, _ = targets(lambda x: [x[:3].cumsum()[pt.argmax(x)]])
    assert np.isfinite(native(np.eye(12)[[2, 3]])[0]).tolist() == [True, False]


def test_a_shape_that_varies_is_left_to_pytensor():
    found, reference = targets(lambda x: [x[x > 0]])
    assert found.density.kernel is None
    point = np.linspace(-1, 1, 12)
    assert found.at(point)[0] == pytest.approx(reference.at(point)[0])


@pytest.mark.parametrize("options", [None, BY_PYTENSOR], ids=["ours", "PyTensor's"])
def test_variables_have_their_values_and_their_dtypes(options):
    with pm.Model() as model:
        x, scale = pm.Normal("x", shape=12), pm.HalfNormal("scale")
        pm.Deterministic("scaled", x.reshape((3, 4)).T / scale)
        pm.Deterministic("is_positive", x > 0)
        pm.Deterministic("count", (x > 0).sum())
        pm.Deterministic("largest", pt.argmax(x))
        pm.Deterministic("fixed", pt.as_tensor(MATRIX))
    points = np.random.default_rng(1).normal(size=(5, 13))
    x, scale = points[:, :12], np.exp(points[:, 12])
    expected = {
        "x": x,
        "scale": scale,
        "scaled": x.reshape(5, 3, 4).mT / scale[:, None, None],
        "is_positive": x > 0,
        "count": (x > 0).sum(axis=1),
        "largest": x.argmax(axis=1),
        "fixed": np.array([MATRIX] * 5),
    }
    found = compiled(model, compiler=options).problem.expand(points, None)
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-14, strict=True)


def test_a_variable_is_nan_where_its_assertion_fails_and_is_still_compiled():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Deterministic("root", pt.sqrt(Assert("positive")(x + 1, x[0] > 0)))
    points = np.array([[3.0, 8.0], [-0.5, 3.0]])
    for compiler in (None, BY_PYTENSOR):
        expand = compiled(model, compiler=compiler).problem.expand
        np.testing.assert_array_equal(expand(points, ["root"])["root"], [[2, 3], [np.nan] * 2])
        assert isinstance(expand.__self__._expansions["root"], JitExpansion) == (compiler is None)


def test_new_data_is_read_also_where_it_has_another_length():
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("u", shape=3)[pm.Data("group", [0, 1])], observed=pm.Data("y_", [1.0, 2])
        )
    for group, y in (([0, 1], [1.0, 2]), ([0, 1], [5.0, 2]), ([2, 2, 0], [1.0, 2, 4])):
        pm.set_data({"group": group, "y_": y}, model=model)
        target = compiled(model).problem.target
        assert target.density.kernel is not None
        np.testing.assert_allclose(target.at(np.zeros(3))[1], np.bincount(group, y, 3))
