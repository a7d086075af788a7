import numpy as np
import pytest
from scipy import special

from pymc_vbdiag.core.arrays import no_indices
from pymc_vbdiag.core.target import TermTarget
from pymc_vbdiag.numerics.partition import Partition
from pymc_vbdiag.numerics.quadrature import Quadrature
from pymc_vbdiag.numerics.sparse.discovery import find_structure
from tests.numerics.designs import unit_gaussian

GROUPS = 40
COVARIATES = np.array([[1.0, -1.0], [1.0, 0.2], [1.0, 1.0]])
Y = np.random.default_rng(0).integers(2, size=(GROUPS, 3))


def binary_groups(size, scale):
    """An intercept, and `size` standard normal effects for each group of three binary rows."""
    covariates = scale * COVARIATES[:, :size]

    def terms(x, weights):
        effects, (priors, rows) = x[1:].reshape(size, -1), np.split(weights, [size * GROUPS])
        eta = x[0] + effects.T @ covariates.T
        slopes = rows.reshape(Y.shape) * (Y - special.expit(eta))
        values = np.r_[-(x[1:] ** 2) / 2, (Y * eta - np.logaddexp(0, eta)).ravel()]
        return values, np.r_[slopes.sum(), (slopes @ covariates).T.ravel() - priors * x[1:]]

    target, gaussian = TermTarget(terms, (size + 3) * GROUPS), unit_gaussian(1 + size * GROUPS)
    variables = np.split(np.arange(1, gaussian.dim), size)
    structure = find_structure(target, gaussian, variables, np.random.default_rng(0))
    quadrature = Quadrature(target, Partition(gaussian, no_indices(), structure), structure.groups)
    place = np.zeros(gaussian.dim), 0.4 * np.eye(gaussian.dim)[0], np.tile(np.eye(size), (GROUPS, 1, 1))
    return target, quadrature, place


def on_grid(size, scale, intercept):
    """The log integral, and the effects' means and sds, by the trapezoid rule."""
    grid = np.linspace(-7, 7, 113)[np.indices([113] * size).reshape(size, -1).T]
    eta = intercept + scale * grid @ COVARIATES[:, :size].T
    logp = Y @ eta.T - np.logaddexp(0, eta).sum(axis=1) - (grid**2).sum(axis=1) / 2
    shares, value = special.softmax(logp, axis=1), special.logsumexp(logp, axis=1, b=8.0**-size)
    return value.sum(), shares @ grid, np.sqrt(shares @ grid**2 - (shares @ grid) ** 2)


@pytest.mark.parametrize("size", [1, 2])
def test_all_groups_are_integrated_at_the_cost_of_one(size):
    target, quadrature, place = binary_groups(size, 1.2)
    quadrature.nodes, before = 12, target.evals
    found, (value, means, sds) = quadrature.integrate(*place), on_grid(size, 1.2, 0.4)
    assert target.evals - before <= 2 * 12**size
    assert found.value == pytest.approx(value, abs=0.02)
    np.testing.assert_allclose(found.means, means, atol=2e-3)
    np.testing.assert_allclose(np.linalg.norm(found.roots, axis=2), sds, atol=2e-3)
    slope = (on_grid(size, 1.2, 0.401)[0] - on_grid(size, 1.2, 0.399)[0]) / 0.002
    assert quadrature.gradient(*place[:2], found)[0] == pytest.approx(slope, abs=0.02)


def test_a_rule_knows_its_own_error_and_gets_more_nodes_where_it_is_large():
    chosen = []
    for scale in (0.3, 5.0):
        _, quadrature, place = binary_groups(1, scale)
        quadrature.choose([place], 0.02)
        chosen.append(quadrature.nodes)
        assert quadrature.integrate(*place).value == pytest.approx(
            on_grid(1, scale, 0.4)[0], abs=0.2
        )
    assert chosen[0] <= 5 < 9 <= chosen[1]

    _, quadrature, place = binary_groups(1, 2.0)
    quadrature.nodes = 3
    rough = quadrature.integrate(*place)
    measured = quadrature.errors(*place[:2], rough, np.random.default_rng(0))[0]
    assert measured == pytest.approx(on_grid(1, 2.0, 0.4)[0] - rough.value, rel=0.5)
