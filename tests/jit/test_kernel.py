"""Programs against the same expressions in NumPy."""

import pickle
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from pymc_vbdiag.core.density import chunk_edges
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.jit import linalg as traced_linalg
from pymc_vbdiag.jit import products
from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.program import Program

RNG = np.random.default_rng(0)


def random_step(rng, arrays):
    """Return a function of the arrays so far that works on NumPy's and on traced ones alike."""
    i, j = rng.integers(len(arrays), size=2)
    shape, other = arrays[i].shape, arrays[j].shape
    axis = int(rng.integers(max(len(shape), 1)))
    constant = rng.normal(size=shape[axis:])
    steps = [
        lambda a: a[i] * constant + 0.5,
        lambda a: abs(-a[i]) / (1 + a[i] * a[i]),
        lambda a: a[i].sum() * 0.1 - a[j],
        lambda a: a[i].T,
        lambda a: (a[i] > 0) * a[i],
    ]
    if shape:
        picks = rng.integers(shape[0], size=rng.integers(1, 20))
        matrix = rng.normal(size=(shape[-1], rng.integers(1, 12)))
        steps += [
            lambda a: a[i].sum(axis),
            lambda a: a[i][picks],
            lambda a: a[i][shape[0] // 2 :] * 2,
            lambda a: a[i][::-1] - a[i],
            lambda a: a[i][-1],
        ]
        steps += [lambda a: a[i] @ matrix] * (len(shape) <= 2)
    if len(shape) == len(other) == 1:
        steps += [lambda a: a[i][:, None] * a[j]] * 3
    if len(shape) == 2:
        steps += [lambda a: a[i].T @ a[i], lambda a: a[i] @ a[i][0]]
    if shape == other:
        steps += [lambda a: a[i] * a[j]] * 2
    return steps[rng.integers(len(steps))]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 30))
def test_a_random_program_gives_what_numpy_does(seed, size):
    rng = np.random.default_rng(seed)
    plain, traced = [rng.normal(size=size)], [Program().empty([size])]
    for _ in range(25):
        step = random_step(rng, plain)
        plain.append(np.asarray(step(plain), dtype=float))
        traced.append(step(traced))
    chosen = rng.choice(len(plain), 6)
    found = Kernel.of(traced[:1], [traced[i] for i in chosen])(np.array([plain[0] + 1, plain[0]]))
    for i, values in zip(chosen, found, strict=True):
        np.testing.assert_allclose(values[1], plain[i], atol=1e-10 * np.abs(plain[i]).max() + 1e-10)


@pytest.mark.parametrize("columns", [2, 3, 4, 5, 8])
def test_slices_and_repeats_along_a_short_axis(columns):
    def expressions(x):
        return [x[:, -1] + 1, x[:, 1:] + 1, x * x[:, :1], x * x[-1], x[::-1] + 1, x.sum(1)]

    values, x = RNG.normal(size=(37, columns)), Program().empty([37, columns])
    found = Kernel.of([x], expressions(x))(values[None])
    for own, expected in zip(found, expressions(values), strict=True):
        np.testing.assert_allclose(own[0], expected, atol=1e-14)


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("is_transposed", [True, False])
@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_a_triangular_solve_reads_its_own_triangle(lower, is_transposed, columns):
    matrix, values = RNG.normal(size=(5, 5)) + 4 * np.eye(5), RNG.normal(size=(5, *columns))
    program = Program()
    a, b = program.empty([5, 5]), program.empty(values.shape)
    outputs = [
        traced_linalg.solve_triangular(program, one.T if is_transposed else one, b, lower=lower)
        for one in (a, matrix)
    ]
    expected = linalg.solve_triangular(matrix.T if is_transposed else matrix, values, lower=lower)
    for found in Kernel.of([a, b], outputs)(matrix[None], values[None]):
        np.testing.assert_allclose(found[0], expected)


def test_a_matrix_without_a_cholesky_factor_gives_nan_and_spoils_no_other():
    good = np.eye(4) + 0.5
    x = Program().empty([4, 4])
    (found,) = Kernel.of([x], [traced_linalg.cholesky(x)])(np.array([good - 1.2 * np.eye(4), good]))
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1], np.linalg.cholesky(good))


def test_a_sparse_product():
    matrix, values = sparse.random_array((9, 7), density=0.3, rng=0), RNG.normal(size=(7, 2))
    x = Program().empty([7, 2])
    outputs = [products.matmul(x.program, matrix, x), x.T @ matrix.T]
    left, right = Kernel.of([x], outputs)(values[None])
    np.testing.assert_allclose([left[0], right[0].T], [matrix @ values] * 2)


@pytest.fixture(scope="module")
def regression():
    matrix, x = RNG.normal(size=(6000, 50)), Program().empty([50])
    squares = (eta := matrix @ (2 * x)) * eta
    return matrix, Kernel.of([x], [squares.sum(), squares @ matrix])


@pytest.mark.parametrize("count", [0, 1, 7, 70])
@pytest.mark.parametrize("is_in_step", [False, True])
def test_rows_have_the_same_bits_on_threads_and_after_pickling(regression, count, is_in_step):
    (matrix, kernel), points = regression, RNG.normal(size=(count, 50))
    chunks = chunk_edges(count, kernel.chunk_size) if is_in_step else None
    total, product = kernel(points, chunks=chunks)
    squares = (2 * points @ matrix.T) ** 2
    np.testing.assert_allclose(total, squares.sum(axis=1))
    np.testing.assert_allclose(product, squares @ matrix, atol=1e-7)
    with closing(Threads(3)) as threads:
        for other in (kernel, pickle.loads(pickle.dumps(kernel))):
            np.testing.assert_array_equal(other(points, chunks=chunks, threads=threads)[1], product)


def test_rows_of_another_length_are_refused(regression):
    with pytest.raises(ValueError, match="shapes"):
        regression[1](np.zeros((1, 49)))
