import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_vbdiag.bridge.model.cost import default_budget
from pymc_vbdiag.bridge.model.hints import find_hints
from pymc_vbdiag.bridge.model.reading import read_layout, read_terms


def budget(model):
    layout = read_layout(model)
    return default_budget(model, layout, [*read_terms(model, {}).values()], np.zeros(layout.dim))


def regression(rows):
    with pm.Model() as model:
        pm.Normal("y", np.ones((rows, 10)) @ pm.Normal("beta", shape=10), observed=np.zeros(rows))
    return model


def process(size):
    with pm.Model() as model:
        pm.MvNormal("y", cov=pm.HalfNormal("scale") + pt.eye(size), observed=np.zeros(size))
    return model


def test_the_default_budget_falls_with_the_data_and_with_factorisations():
    assert budget(regression(100)) > 1_000_000 > budget(regression(20_000)) > 50_000
    assert budget(process(10)) > 1_000_000
    assert budget(regression(300_000)) == budget(process(500)) == 50_000


def test_an_op_of_unknown_cost_keeps_the_smallest_budget():
    class Square(pt.Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(inputs[0] ** 2)

    with pm.Model() as model:
        pm.Potential("penalty", -Square()(pm.Normal("x")))
    assert budget(model) == 50_000


def test_a_truncated_scale_is_read_like_any_other():
    with pm.Model() as model:
        scale = pm.Truncated("scale", pm.StudentT.dist(3), lower=0, initval=1.0)
        pm.Normal("effects", 0, scale, shape=3)
    assert list(find_hints(model, read_layout(model)).governing) == [0]
