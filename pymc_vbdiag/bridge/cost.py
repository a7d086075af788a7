"""Estimate what an evaluation costs from the model's sizes, and derive the default budget.

No clock is read, so that a seed gives one result on any machine.
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

# Seconds for a call, for each parameter or observation, and for each other number in the data.
CALL_COST, ROW_COST, DATA_COST = 60e-6, 30e-9, 0.5e-9
# The default budget is what fits into this many seconds, within a range.
BUDGET_SECONDS = 300.0
MIN_BUDGET, MAX_BUDGET = 50_000, 2_000_000


def data_size(model: pm.Model) -> int:
    """Count the numbers in the arrays that the likelihood reads."""
    return _count([*model.observed_RVs, *_observations(model), *model.potentials])


def default_budget(model: pm.Model, dim: int) -> int:
    """Return the evaluations that a check may spend unless it is told otherwise."""
    rows = dim + _count(_observations(model) + model.potentials)
    cost = CALL_COST + ROW_COST * rows + DATA_COST * _count([*model.basic_RVs, *model.potentials])
    return int(np.clip(round(BUDGET_SECONDS / cost, -4), MIN_BUDGET, MAX_BUDGET))


def _observations(model: pm.Model) -> list[Any]:
    return [model.rvs_to_values[variable] for variable in model.observed_RVs]


def _count(outputs: list[Any]) -> int:
    stored = (
        getattr(getattr(leaf, "container", leaf), "data", None) for leaf in ancestors(outputs)
    )
    return sum(data.size for data in stored if isinstance(data, np.ndarray))
