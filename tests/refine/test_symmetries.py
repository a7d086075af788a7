import numpy as np
import pytest

from benchmarks.symmetric import KINDS, diagnose_case, product
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.refine.derived import Standing, derive
from pymc_vbdiag.refine.sample import Sample
from pymc_vbdiag.refine.probes.symmetries import find_symmetries


def kinds(density, shapes, **hints):
    rng, sizes = np.random.default_rng(0), [int(np.prod(shape)) for shape in shapes]
    variables = tuple(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    hints = Hints(variables=variables, shapes=shapes, **hints)
    found = find_symmetries(Target(density, grad=True), hints, rng.normal(size=sum(sizes)), rng)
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


def test_a_quantity_is_settled_although_its_parameters_are_not():
    case = product(rng := np.random.default_rng(1), 3, noise=0.2)
    found = diagnose_case(case, rng, 30_000)
    comparison = found.quantities["quantity"].comparison
    assert not found.correction.reliable.any()
    assert comparison.reliable.mean() > 0.8
    np.testing.assert_allclose(comparison.sd, case.sd, rtol=0.12)
    assert np.abs((comparison.mean - case.mean) / case.sd).max() < 0.2


def test_a_quantity_inherits_a_bias_as_far_as_it_moves_with_it():
    points = np.random.default_rng(0).standard_normal((4000, 2))
    standing = Standing(np.array([[0, 0], [0.2, 0]]), 0, [])
    found = derive(
        Variable(np.arange(2), size=2), 2 * points, Sample.independent(points), standing, None
    )
    np.testing.assert_allclose(found.bias[1], [0.2, 0.02])


def test_a_quantity_has_its_own_rhat():
    points = np.random.default_rng(0).standard_normal((4000, 2))
    points[:1000, 0] += 1
    standing = Standing(np.zeros((2, 2)), 4, [])
    found = derive(
        Variable(np.arange(2), size=2), points, Sample.independent(points), standing, None
    )
    assert list(found.rhat < 1.05) == list(found.moments.noise < 0.045) == [False, True]
