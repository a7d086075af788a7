import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.laplace.sparse.discovery import find_structure
from tests.checks import INTERPRETED, compiled

pytestmark = pytest.mark.usefixtures("interpreted")

SIZE = 48
PATH = sparse.diags_array([np.ones(SIZE - 1)] * 2, offsets=[1, -1]).toarray().astype(int)


def penalised(penalty):
    def build(scale):
        pm.Potential("penalty", penalty(pt.diff(x := pm.Normal("x", shape=SIZE)), scale))
        return x

    return build


@pytest.mark.parametrize(
    ("prior", "lags"),
    [
        (lambda s: pm.Normal("x", 0, s, shape=SIZE), 0),
        (lambda s: pm.GaussianRandomWalk("x", 0, s, init_dist=pm.Normal.dist(), shape=SIZE), 1),
        (lambda s: pm.AR("x", [0.5, 0.2], s, init_dist=pm.Normal.dist(), shape=SIZE), 2),
        (lambda s: s * pm.ICAR("x", PATH), 1),
        (penalised(lambda steps, s: 3 - (steps**2).sum() / s), 1),
        (penalised(lambda steps, s: -s * pt.dot(steps, steps)), 1),
    ],
    ids=["independent", "walk", "AR", "ICAR", "sum", "dot"],
)
@pytest.mark.parametrize("backend", [None, INTERPRETED], ids=["native", "PyTensor"])
def test_terms_add_up_to_the_density_and_show_its_structure(prior, lags, backend):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(prior(pm.HalfNormal("scale"))), observed=np.arange(SIZE) % 4)
    options = {
        "var_names": None,
        "max_evals": None,
        "draws": 1,
        "compiler": Compiler(not backend, backend or {}),
    }
    problem = compiled(model, **options).problem
    target, rng = problem.target, np.random.default_rng(0)
    point, weights = rng.normal(0, 0.1, SIZE + 1), rng.random(target.density.term_count)
    named = {"scale_log__": point[0], "x": point[1:]}
    assert target.terms(point[None])[0].sum() == pytest.approx(model.compile_logp()(named))

    step = 1e-6 * rng.standard_normal(SIZE + 1)
    points = np.array([point - step, point, point + step])
    terms, gradients = target.weighted_terms(points, weights)
    assert gradients[1] @ step == pytest.approx((terms[2] - terms[0]) @ weights / 2, rel=1e-5)

    variables = problem.hints.variables
    found = find_structure(
        target, Gaussian(np.zeros(problem.dim), np.full(problem.dim, 0.3)), variables, rng
    )
    expected = [(i, i + lag) for lag in range(1, lags + 1) for i in range(1, SIZE + 1 - lag)]
    assert list(found.hubs) == [0]
    assert sorted(map(tuple, np.sort(found.edges.T).tolist())) == sorted(expected)
