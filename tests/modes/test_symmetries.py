import numpy as np
import pytest

from benchmarks.symmetric import KINDS, compare_case, product
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.modes.symmetries import find_symmetries
from tests.problems import standard


def kinds(density, shapes, **hints):
    rng, sizes = np.random.default_rng(0), [int(np.prod(shape)) for shape in shapes]
    variables = tuple(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    hints = Hints(variables=variables, shapes=shapes, **hints)
    found = find_symmetries(Target(density, grad=True), hints, standard(sum(sizes)), rng)
    return {symmetry.kind for symmetry in found}


@pytest.mark.parametrize(
    ("kind", "expected"), [("sign", {"sign"}), ("rotation", {"sign", "rotation"})]
)
def test_a_products_symmetries_are_found_until_a_prior_breaks_them(kind, expected):
    case = KINDS[kind](np.random.default_rng(0))
    assert kinds(case.density, case.shapes) == expected
    assert not kinds(lambda x: (case.density(x)[0] + 0.01 * x[0], x), case.shapes)


def test_labels_are_swapped_together_with_their_shares():
    def mixture(x):
        shares = np.exp(np.r_[x[:2], -x[:2].sum()])
        return np.log(shares @ np.exp(-((x[2:] - 1) ** 2)) / shares.sum()), x

    assert kinds(mixture, ((2,), (3,)), simplexes=(np.array([[0, 1]]),)) == {"permutation"}
    assert not kinds(mixture, ((2,), (3,)))


@pytest.mark.exhaustive
def test_a_quantity_is_settled_although_its_parameters_are_not():
    case = product(rng := np.random.default_rng(1), 3, noise=0.2)
    found, compared = compare_case(case, rng, 500_000)
    comparison = compared.comparison
    reliable, (mean, sd) = found.correction.reliable, found.correction.moments.values
    assert not reliable.all()
    # A parameter that chains have rotated often enough must show the mean of zero that results.
    assert (np.abs(mean) < 0.3 * sd)[reliable].all()
    assert comparison.reliable.all()
    # Parameters that only drift along the symmetry do not prolong the warm-up.
    assert found.effort.evals < 200_000
    np.testing.assert_allclose(comparison.sd, case.sd, rtol=0.12)
    assert np.abs((comparison.mean - case.mean) / case.sd).max() < 0.2


def test_hidden_units_are_told_from_a_mixtures_components():
    def network(activation):
        return lambda x: (x[3:] @ activation(x[:3]), x)

    assert "hidden-unit" in kinds(network(np.tanh), ((3,), (3,)))
    assert kinds(network(np.exp), ((3,), (3,))) == {"permutation"}
