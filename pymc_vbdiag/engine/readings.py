"""Read the marginal and stepwise methods off a hierarchy, for all parameters at once."""

from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.problem import Settings
from pymc_vbdiag.maps.hierarchy import Hierarchy
from pymc_vbdiag.methods.structured import WholeReading, read_conditionals, read_marginals
from pymc_vbdiag.methods.survey import Survey

# The readings are only reported, so they get little of the budget.
READING_SHARE = 0.1
# A small hierarchy's scales are skewed, and need more nodes than a large one's.
HIERARCHY_NODES = 5


def read_structure(settings: Settings, hierarchy: Hierarchy | None) -> dict[str, WholeReading]:
    """Run the methods that were asked for on a large model."""
    if hierarchy is None:
        return {}
    solver, through, readings = hierarchy.solver, hierarchy.through, {}
    with suppress(BudgetExhausted), solver.target.limit(READING_SHARE * solver.target.remaining):
        if "marginal" in settings.methods:
            readings["marginal"] = read_marginals(
                solver, through, hierarchy.axes, hierarchy.profiles
            )
        if "stepwise" in settings.methods:
            readings["stepwise"] = read_conditionals(solver, through)
    return readings


def read_hierarchy(
    settings: Settings, survey: Survey, hierarchy: Hierarchy | None
) -> dict[str, WholeReading]:
    """Integrate over the hyperparameters where projections, which maximise over them, failed."""
    is_wanted = "marginal" in settings.methods and settings.coordinates is None
    if is_wanted and hierarchy and len(hierarchy.params) and np.isnan(survey.marginal.sd).any():
        with suppress(BudgetExhausted):
            reading = read_marginals(
                hierarchy.solver,
                hierarchy.through,
                hierarchy.axes,
                hierarchy.profiles,
                HIERARCHY_NODES,
            )
            return {"marginal": reading} if np.isfinite(reading.sd).all() else {}
    return {}
