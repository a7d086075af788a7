"""The elementwise functions against NumPy's, in vector loops and on single numbers."""

import numpy as np
import pytest
from scipy import special

from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.program import Program
from pymc_vbdiag.jit.statements import Unsupported

RNG = np.random.default_rng(0)
EDGES = [0.0, 5e-324, 1e-310, 1e-17, 0.5, 1.0, 2.0, 709.7, 709.9, 745.0, 746.5, 1.7e308, np.inf]
SIZES = np.r_[EDGES, 10.0 ** RNG.uniform(-320, 308, 3000), RNG.exponential(5, 3000), np.nan]
VALUES = np.r_[SIZES, -SIZES, 1 + RNG.normal(0, 1e-6, 99)]


def applied(name, values, size):
    x = Program().empty([size])
    rows = np.resize(values, (-(-len(values) // size), size))
    return Kernel.of([x], [x.apply(name)])(rows)[0].ravel()[: len(values)]


@pytest.mark.parametrize("size", [1, 2, 3, 8, 21])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sqrt", "tanh", "floor", "rint"])
def test_a_function_is_numpys_within_a_few_roundings(name, size):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(VALUES)
    np.testing.assert_allclose(applied(name, VALUES, size), expected, rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("size", [1, 3, 21])
@pytest.mark.parametrize("name", ["gammaln", "psi", "erfcx"])
def test_a_special_function_is_scipys(name, size):
    expected = getattr(special, name)(VALUES)
    np.testing.assert_allclose(applied(name, VALUES, size), expected, rtol=1e-14, atol=2e-14)


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_an_extreme_passes_a_nan_on(name):
    pairs = np.array([[np.nan, 1, 2, -np.inf], [1, np.nan, 3, 0]])
    x = Program().empty([2, 4])
    apart, reduced = Kernel.of([x], [x[0].apply(name, x[1]), x.reduce(name)])(pairs[None])
    np.testing.assert_array_equal(apart[0], getattr(np, name)(*pairs))
    assert np.isnan(reduced[0])


def test_an_unknown_function_is_unsupported():
    with pytest.raises(Unsupported, match="nonesuch"):
        applied("nonesuch", np.ones(1), 1)
