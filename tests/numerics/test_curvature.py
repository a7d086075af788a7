import numpy as np
import pytest
from scipy import sparse

from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.arrow import Arrow
from pymc_vbdiag.numerics.conditional import ConditionalSolver
from pymc_vbdiag.numerics.curvature import root_from_differences
from pymc_vbdiag.numerics.partition import Partition
from pymc_vbdiag.numerics.sparsity import find_arrow


def arrow_precision(hubs, sizes):
    """Make a shuffled precision in which blocks of these sizes touch only the hubs."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.r_[np.full(hubs, -1), np.repeat(range(len(sizes)), sizes)])
    touching = (labels[:, None] == labels) | (labels[:, None] < 0) | (labels < 0)
    entries = rng.normal(size=touching.shape)
    precision = (entries + entries.T) * touching
    return precision + (1 - np.linalg.eigvalsh(precision)[0]) * np.eye(len(labels))


def normal(precision):
    return Target(lambda x: (-x @ precision @ x / 2, -precision @ x), grad=True)


def measure_root(target, point, gradient, arrow, step):
    values, gradients = target(point + step * arrow.probes)
    return root_from_differences(values, (gradient - gradients) / step, arrow)


def unit_frame(dim):
    return Gaussian(np.zeros(dim), np.ones(dim))


@pytest.mark.parametrize(
    ("hubs", "sizes"), [(1, [1] * 12), (2, [3, 1, 2, 3, 2, 3]), (0, [2] * 6), (3, [2] * 10)]
)
def test_an_arrow_hessian_equals_the_dense_one_for_less(hubs, sizes):
    precision = arrow_precision(hubs, sizes)
    dim, cov = len(precision), np.linalg.inv(precision)
    found = find_arrow(normal(precision), unit_frame(dim), np.random.default_rng(0))
    point = np.linspace(-1, 1, dim)
    for arrow, cost in ((found, hubs + max(sizes)), (Arrow.dense(dim), dim)):
        target = normal(precision)
        root = measure_root(target, point, -precision @ point, arrow, 1e-4)
        factor = root.push(np.eye(dim)).T
        assert root.definite
        assert target.evals == cost
        np.testing.assert_allclose(factor @ factor.T, cov, atol=1e-8)
        np.testing.assert_allclose(root.pull(np.eye(dim)), factor, atol=1e-12)
        np.testing.assert_allclose(root.variances, np.diag(cov), rtol=1e-7)
        np.testing.assert_allclose(root.newton_step(-precision @ point), -point, atol=1e-7)
        np.testing.assert_allclose(root.solve(factor.T), np.eye(dim), atol=1e-10)
        other = measure_root(target, point, -precision @ point - 1e-5 * point, arrow, 1e-4)
        relative = other.relative_to(root).push(np.eye(dim))
        np.testing.assert_allclose(root.push(relative), other.push(np.eye(dim)), atol=1e-10)
        assert root.log_det == pytest.approx(np.linalg.slogdet(cov)[1] / 2)


def test_a_dense_target_has_no_arrow():
    target = normal(arrow_precision(12, [1]))
    assert find_arrow(target, unit_frame(13), np.random.default_rng(0)) is None


def test_a_saddle_is_flagged_and_still_gives_an_uphill_step():
    precision, point = np.array([[1.0, 2.0], [2.0, 1.0]]), np.array([1.0, -0.8])
    gradient = -precision @ point
    root = measure_root(normal(precision), point, gradient, Arrow.dense(2), 1e-4)
    assert not root.definite
    assert root.newton_step(gradient) @ gradient > 0


def test_there_is_no_hessian_at_the_edge_of_the_support():
    target = Target(lambda x: (0.0 if x[0] <= 0 else -np.inf, -x), grad=True)
    assert measure_root(target, np.zeros(2), np.zeros(2), Arrow.dense(2), 1e-4) is None


@pytest.mark.parametrize("use_arrow", [True, False])
def test_conditionals_give_a_normals_conditional_and_marginal(use_arrow):
    precision = arrow_precision(2, [3, 1, 2, 3])
    dim, cov = len(precision), np.linalg.inv(precision)
    arrow = Arrow.from_pattern(sparse.csr_array(precision != 0)) if use_arrow else None
    frame = Gaussian(np.zeros(dim), np.linalg.cholesky(0.1 * np.eye(dim) + 0.05))
    for index in range(dim):
        partition = Partition(frame, np.array([index]), arrow)
        solver = ConditionalSolver(normal(precision), partition)
        centre, moved = solver.explore(np.array([[0.0], [1.0]]))
        value, slope = frame.sd[index], cov[index] / cov[index, index]
        mode = partition.origin(np.ones(1)) + partition.lift(moved.mode)
        np.testing.assert_allclose(mode, slope * value, atol=1e-6)
        variances = partition.variances(moved.root)
        np.testing.assert_allclose(variances, np.diag(cov) - slope * cov[index], atol=1e-6)
        fall = centre.log_marginal - moved.log_marginal
        assert fall == pytest.approx(value**2 / (2 * cov[index, index]), abs=1e-6)


@pytest.mark.parametrize("log_tau", [-5.0, -12.0, -14.0])
def test_a_hubs_curvature_survives_deep_in_a_funnel(log_tau):
    y = np.linspace(-1, 2.3, 30)

    def hierarchy(x):
        pulls = (x[2:] - x[1]) * np.exp(-2 * x[0])
        value = -(pulls @ (x[2:] - x[1]) + (y - x[2:]) @ (y - x[2:])) / 2
        return value, np.r_[0.0, pulls.sum(), y - x[2:] - pulls]

    frame = Gaussian(np.r_[log_tau, np.full(31, 0.65)], np.linspace(0.2, 0.7, 32))
    arrow = Arrow(32, np.arange(2), np.arange(2, 32)[:, None])
    partition = Partition(frame, np.array([0]), arrow, sheared=False)
    solver = ConditionalSolver(Target(hierarchy, grad=True), partition)
    root = solver.solve(np.zeros((1, 1)), 1e-3)[0].root
    assert partition.variances(root)[1] == pytest.approx(1 / 30, rel=0.01)
