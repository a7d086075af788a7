import numpy as np
import pytest
from scipy import stats

from benchmarks.generated.posterior import term_target
from pymc_vbdiag.core.arrays import no_indices
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.discovery import find_structure, holds
from pymc_vbdiag.laplace.sparse.hessian import Curvature
from pymc_vbdiag.laplace.sparse.structure import HUB, Structure
from tests.laplace.designs import DESIGNS, design, normal, unit_gaussian


def block_precision(hubs, sizes):
    """Make a shuffled precision in which blocks of these sizes touch only the hubs."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.r_[np.full(hubs, -1), np.repeat(range(len(sizes)), sizes)])
    touching = (labels[:, None] == labels) | (labels[:, None] < 0) | (labels < 0)
    entries = rng.normal(size=touching.shape)
    precision = (entries + entries.T) * touching
    return precision + (1 - np.linalg.eigvalsh(precision)[0]) * np.eye(len(labels))


def find(target, dim, variables=()):
    return find_structure(target, unit_gaussian(dim), variables, np.random.default_rng(0))


def measure_root(target, structure, point, gradient):
    curvature = Curvature(target, Partition(unit_gaussian(len(point)), no_indices(), structure))
    return curvature.factor(curvature.measure(point[None], gradient[None]))


def assert_inverts(target, structure, precision):
    dim, cov, before = len(precision), np.linalg.inv(precision), target.evals
    point, identity = np.linspace(-1, 1, dim), np.eye(dim)[None]
    root = measure_root(target, structure, point, -precision @ point)
    (factor,) = root.push(identity).mT
    assert root.definite.all()
    assert target.evals - before == structure.cost
    np.testing.assert_allclose(factor @ factor.T, cov, atol=1e-6)
    np.testing.assert_allclose(root.pull(identity)[0], factor, atol=1e-12)
    np.testing.assert_allclose(root.variances[0], np.diag(cov), rtol=1e-6)
    np.testing.assert_allclose(root.newton_step(precision[None]), identity, atol=1e-5)
    np.testing.assert_allclose(root.solve(factor.T[None]), identity, atol=1e-10)
    assert root.log_det[0] == pytest.approx(np.linalg.slogdet(cov)[1] / 2)


@pytest.mark.parametrize("name", DESIGNS)
def test_terms_give_the_dense_hessians_inverse_in_a_few_evaluations(name):
    case = DESIGNS[name]
    target, dim = case.target(), len(case.precision)
    structure = find(target, dim, case.variables)
    assert target.evals < 120
    assert structure.cost <= 16
    assert_inverts(target, structure, case.precision)


def test_a_dense_hessian_gives_the_same_inverse():
    precision = block_precision(2, [3, 1, 2, 3, 2, 3])
    assert_inverts(normal(precision), Structure.dense(len(precision)), precision)


def test_a_dense_target_has_no_structure():
    assert find(normal(block_precision(12, [1])), 13) is None
    dense = design([40], np.tile(np.arange(40), (30, 1)))
    assert find(dense.target(), 41, dense.variables) is None


def test_a_structure_that_misses_one_link_is_refused():
    case, rng = DESIGNS["groups"], np.random.default_rng(0)
    structure = find(case.target(), 82, case.variables)

    def linked(x, weights):
        terms, gradient = case.target().weighted_terms(x[None], weights)
        terms[0, 10] += x[10] * x[20] / 2
        gradient[0, [10, 20]] += weights[10] * x[[20, 10]] / 2
        return terms[0], gradient[0]

    assert holds(structure, case.target(), unit_gaussian(82), rng)
    assert not holds(structure, term_target(linked, case.matrix.shape[0]), unit_gaussian(82), rng)


def test_a_saddle_is_flagged_and_still_gives_an_uphill_step():
    precision, point = np.array([[1.0, 2.0], [2.0, 1.0]]), np.array([1.0, -0.8])
    gradient = -precision @ point
    for structure in (Structure.dense(2), Structure(np.arange(2), np.array([[0], [1]]))):
        root = measure_root(normal(precision), structure, point, gradient)
        assert not root.definite.any()
        assert root.newton_step(gradient[None, None])[0, 0] @ gradient > 0


def test_there_is_no_conditional_at_the_edge_of_the_support():
    target = Target(lambda x: (-x @ x / 2 if x[0] <= 0 else -np.inf, -x), grad=True)
    solver = ConditionalSolver(target, Partition(unit_gaussian(2), no_indices()))
    assert not np.isfinite(solver.at(np.empty(0)).log_marginal[0])


@pytest.mark.parametrize("is_sparse", [True, False])
def test_conditionals_give_a_normals_conditional_and_marginal(is_sparse):
    case = DESIGNS["groups"]
    precision = case.precision
    dim, cov = len(precision), np.linalg.inv(precision)
    structure = find(case.target(), dim, case.variables) if is_sparse else None
    gaussian = Gaussian(np.zeros(dim), np.linalg.cholesky(0.1 * np.eye(dim) + 0.05))
    for index in (0, 1, 2, dim - 1):
        partition = Partition(gaussian, np.array([index]), structure)
        solver = ConditionalSolver(normal(precision), partition)
        centre, moved = solver.at(np.zeros(1)), solver.at(np.ones(1))
        value, slope = gaussian.sd[index], cov[index] / cov[index, index]
        mode = partition.origin(np.ones(1)) + partition.lift(moved.modes[0])
        np.testing.assert_allclose(mode, slope * value, atol=1e-6)
        variances = solver.variances(moved)[0]
        np.testing.assert_allclose(variances, np.diag(cov) - slope * cov[index], atol=1e-6)
        fall = centre.log_marginal[0] - moved.log_marginal[0]
        assert fall == pytest.approx(value**2 / (2 * cov[index, index]), abs=1e-6)


def test_rows_solved_together_give_a_funnels_marginal_and_are_remembered():
    y = np.linspace(-1, 2.3, 6)

    def hierarchy(x):
        pulls = x[1:] * np.exp(-2 * x[0])
        value = -(pulls @ x[1:] + (y - x[1:]) @ (y - x[1:])) / 2 - len(y) * x[0]
        return value, np.r_[pulls @ x[1:] - len(y), y - x[1:] - pulls]

    target, log_taus = Target(hierarchy, grad=True), np.array([0, -3, 1, -3, -0.5, 2, -6.0])
    solver = ConditionalSolver(target, Partition(unit_gaussian(7), np.array([0])))
    found, evals = solver.log_marginal(log_taus[:, None]), target.evals
    exact = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(log_taus))[:, None]).sum(axis=1)
    np.testing.assert_allclose(found - found[0], exact - exact[0], atol=1e-4)
    np.testing.assert_array_equal(solver.log_marginal(log_taus[::-1, None]), found[::-1])
    assert target.evals == evals


@pytest.mark.parametrize("log_tau", [-5.0, -12.0, -14.0])
def test_a_hubs_curvature_survives_deep_in_a_funnel(log_tau):
    y = np.linspace(-1, 2.3, 30)

    def hierarchy(x):
        pulls = (x[2:] - x[1]) * np.exp(-2 * x[0])
        value = -(pulls @ (x[2:] - x[1]) + (y - x[2:]) @ (y - x[2:])) / 2
        return value, np.r_[0.0, pulls.sum(), y - x[2:] - pulls]

    gaussian = Gaussian(np.r_[log_tau, np.full(31, 0.65)], np.linspace(0.2, 0.7, 32))
    structure = Structure(np.r_[HUB, HUB, np.zeros(30, dtype=int)])
    partition = Partition(gaussian, np.array([0]), structure, sheared=False)
    solver = ConditionalSolver(Target(hierarchy, grad=True), partition)
    assert solver.variances(solver.at(np.zeros(1)))[0, 1] == pytest.approx(1 / 30, rel=0.01)
