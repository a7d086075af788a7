import numpy as np
import pytest
from scipy import special

from benchmarks.generated.posterior import term_target
from pymc_vbdiag.core.arrays import no_indices
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.quadrature import Quadrature
from pymc_vbdiag.laplace.sparse.discovery import find_structure
from tests.laplace.designs import unit_gaussian

GROUPS = 40
COVARIATES = np.array([[1.0, -1.0], [1.0, 0.2], [1.0, 1.0]])
Y = np.random.default_rng(0).integers(2, size=(GROUPS, 3))


def binary_groups(size, scale, nodes):
    """An intercept, and `size` standard normal effects for each group of three binary rows."""
    covariates = scale * COVARIATES[:, :size]

    def terms(x, weights):
        effects, (priors, rows) = x[1:].reshape(size, -1), np.split(weights, [size * GROUPS])
        eta = x[0] + effects.T @ covariates.T
        slopes = rows.reshape(Y.shape) * (Y - special.expit(eta))
        values = np.r_[-(x[1:] ** 2) / 2, (Y * eta - np.logaddexp(0, eta)).ravel()]
        return values, np.r_[slopes.sum(), (slopes @ covariates).T.ravel() - priors * x[1:]]

    target, gaussian = term_target(terms, (size + 3) * GROUPS), unit_gaussian(1 + size * GROUPS)
    variables = np.split(np.arange(1, gaussian.dim), size)
    structure = find_structure(target, gaussian, variables, np.random.default_rng(0))
    quadrature = Quadrature(
        target, Partition(gaussian, no_indices(), structure), structure.groups, 12, nodes
    )
    place = (
        np.zeros(gaussian.dim),
        0.4 * np.eye(gaussian.dim)[0],
        np.tile(np.eye(size), (GROUPS, 1, 1)),
    )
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
    target, quadrature, place = binary_groups(size, 1.2, 0)
    before = target.evals
    found, (value, means, sds) = quadrature.integrate(*place), on_grid(size, 1.2, 0.4)
    assert target.evals - before <= 2 * 12**size
    assert found.value == pytest.approx(value, abs=0.02)
    np.testing.assert_allclose(found.means, means, atol=2e-3)
    np.testing.assert_allclose(np.linalg.norm(found.roots, axis=2), sds, atol=2e-3)
    slope = (on_grid(size, 1.2, 0.401)[0] - on_grid(size, 1.2, 0.399)[0]) / 0.002
    assert quadrature.gradient(*place[:2], found)[0] == pytest.approx(slope, abs=0.02)


@pytest.mark.parametrize(("size", "nodes"), [(1, 4), (2, 13)])
def test_even_the_coarsest_sampled_rule_gives_exact_weighted_draws(size, nodes):
    _, quadrature, (origin, latent, roots) = binary_groups(size, 1.2, nodes)
    rng, (value, means, sds) = np.random.default_rng(0), on_grid(size, 1.2, 0.4)
    centred = quadrature.integrate(origin, latent, roots)
    latent[quadrature.groups] = centred.means
    integrals = [quadrature.sample(origin, latent, centred.roots, rng) for _ in range(1500)]
    weights = np.exp([one.value - value for one in integrals])
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / len(weights) ** 0.5)
    noise = np.mean([quadrature.noise(origin, latent, centred.roots, rng) for _ in range(20)])
    assert noise == pytest.approx(np.log(weights).std(), rel=0.2)

    points = np.array([quadrature.complete(origin, latent, one, 4, rng)[0] for one in integrals])
    z = (points[..., quadrature.params] - means) / sds
    np.testing.assert_allclose(np.average(z.mean(axis=1), 0, weights), 0, atol=0.06)
    np.testing.assert_allclose(np.average((z**2).mean(axis=1), 0, weights), 1, atol=0.1)


def test_groups_that_touch_after_all_are_noticed():
    target, quadrature, place = binary_groups(1, 1.2, 8)
    rng, separate = np.random.default_rng(0), target.density._function

    def touching(x, weights):
        terms, gradient = separate(x, weights)
        return terms + np.eye(len(terms))[0] * x[1] * x[2:].sum(), gradient

    for target.density._function, expected in ((separate, True), (touching, False)):
        (point,), (value,) = quadrature.complete(*place[:2], quadrature.sample(*place, rng), 1, rng)
        assert quadrature.confirms(point, value) == expected
