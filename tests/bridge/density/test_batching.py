import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special

from pymc_vbdiag.core.density import chunk_edges
from pymc_vbdiag.laplace.sparse.discovery import find_structure
from tests.checks import compiled, flatten
from tests.problems import standard

ROWS, COLUMNS = 20_000, 50
RNG = np.random.default_rng(0)
X, GROUP = RNG.standard_normal((ROWS, COLUMNS)), RNG.integers(3, size=ROWS)
Y = RNG.integers(2, size=ROWS)


def regression(predictor):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=predictor(pm.Normal("beta", shape=COLUMNS)), observed=Y)
    return model


def running_sum(beta):
    return pytensor.scan(lambda b, total: total + b, beta, beta[0], return_updates=False)


@pytest.mark.parametrize(
    ("predictor", "vectorised"),
    [
        (lambda beta: X @ beta, True),
        (lambda beta: pm.math.dot(beta, X.T), True),
        (lambda beta: pm.Data("X", X) @ beta, True),
        (lambda beta: X[:, :5] @ beta[:5], False),
        (lambda beta: (X * beta).sum(axis=1), False),
        (lambda beta: (X @ (beta[:, None] * np.ones(40))).sum(axis=1), False),
        (lambda beta: X @ running_sum(beta), True),
    ],
)
def test_only_large_products_with_a_vector_are_vectorised(predictor, vectorised):
    target = compiled(regression(predictor)).problem.target
    assert (target.density.chunk_size > 1) == vectorised


def test_a_chunk_gives_each_point_its_own_value():
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=COLUMNS)
        # Left unconstrained, so that a point can fail the parameter check.
        scale = pm.Flat("scale")
        effect = pm.Normal("effect", 0, scale, shape=3, initval=np.zeros(3))
        pm.Bernoulli("y", logit_p=X @ beta + effect[GROUP], observed=Y)
    target = compiled(model).problem.target
    assert target.density.chunk_size > 1
    points = np.random.default_rng(1).normal(0, 0.1, (12, COLUMNS + 4))
    points[:, COLUMNS] = np.where(np.arange(12) == 2, -1.0, 1.0)
    values, gradients = target(points)

    beta, effect = points[:, :COLUMNS], points[:, -3:]
    eta = beta @ X.T + effect[:, GROUP]
    priors = -((beta**2).sum(axis=1) + (effect**2).sum(axis=1) + 53 * np.log(2 * np.pi)) / 2
    possible = np.arange(12) != 2
    expected = priors + (Y * eta - np.logaddexp(0, eta)).sum(axis=1)
    np.testing.assert_allclose(values, np.where(possible, expected, -np.inf), rtol=1e-10)
    slopes = (Y - special.expit(eta)) @ X - beta
    np.testing.assert_allclose(gradients[:, :COLUMNS], slopes * possible[:, None], atol=1e-8)
    assert target.evals == 12


def test_a_hierarchy_is_seen_beside_a_vectorised_product():
    groups = np.arange(ROWS) % 200
    with pm.Model() as model:
        eta = X @ pm.Normal("beta", shape=COLUMNS) + pm.Normal("effect", shape=200)[groups]
        pm.Normal("y", eta, observed=Y)
    problem = compiled(model).problem
    assert problem.target.density.chunk_size > 1
    found = find_structure(problem.target, standard(problem.dim), problem.hints.variables, RNG)
    assert list(found.hubs) == list(range(COLUMNS))


def test_a_point_that_is_not_finite_spoils_no_other(exact_fit):
    target, fit = flatten(exact_fit)
    values, gradients = target(np.array([fit.mean, [np.nan, 0, 0], fit.mean]))
    assert values[0] == values[2] > values[1] == -np.inf
    assert not gradients[1].any()


@pytest.mark.parametrize("size", [1, 8, 32])
def test_chunks_cover_the_points_within_their_size(size):
    for count in range(100):
        edges = chunk_edges(count, size)
        assert (edges[0], edges[-1]) == (0, count)
        assert set(np.diff(edges)) <= set(range(1, size + 1))
