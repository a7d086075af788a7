"""Estimate what an evaluation costs from the model's sizes, and derive the default budget.

No clock is read, so that a seed gives one result on any machine.
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_vbdiag.bridge.model.cache import is_plain
from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import USUAL_BUDGET, affordable_evals
from pymc_vbdiag.jit.lowering.ops import content_of, core_op

# Rough seconds for each step of a loop,
STEP_COST = 5e-6
# and for factoring a matrix of n rows, over n cubed.
MATRIX_COST = 1e-9


def data_size(model: pm.Model) -> int:
    """Count the numbers in the arrays that the likelihood reads."""
    return _count([*model.observed_RVs, *_observations(model), *model.potentials])


def default_budget(model: pm.Model, layout: Layout, terms: list[Any], point: Array) -> int:
    """Return the evaluations that a check may spend unless it is told otherwise."""
    nodes = {variable.owner for variable in ancestors(terms) if variable.owner}
    homes = {node: type(core_op(node.op)).__module__ for node in nodes}
    # Nothing is known of an Op that calls other code, such as a solver of differential equations.
    if not is_plain(terms):
        return USUAL_BUDGET
    steps = [node.inputs[0] for node in nodes if isinstance(node.op, Scan)]
    matrices = [node.inputs[0] for node, home in homes.items() if "linalg" in home]
    try:
        sizes = steps + [one.size * one.shape[-1] for one in matrices if one.ndim > 1]
        found = np.array(evaluate_once(model, layout, sizes, point) if sizes else [], dtype=float)
    except Exception as error:
        raise_unless_local(error)
        return USUAL_BUDGET
    rows = layout.dim + _count(_observations(model) + model.potentials)
    loops = STEP_COST * found[: len(steps)].sum() + MATRIX_COST * found[len(steps) :].sum()
    return affordable_evals(rows, _count(terms), loops)


def _observations(model: pm.Model) -> list[Any]:
    return [model.rvs_to_values[variable] for variable in model.observed_RVs]


def _count(outputs: list[Any]) -> int:
    stored = (content_of(one) for one in ancestors(outputs))
    return sum(data.size for data in stored if isinstance(data, np.ndarray))
