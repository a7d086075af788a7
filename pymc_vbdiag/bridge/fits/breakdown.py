"""Find out why a fit stops on a NaN: which term gives it, and which variable's draws lead there."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.model.hints import inputs_of
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Breakdown
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# ADVI's own first standard deviation, softplus(0).
FIRST_SD = np.log(2)
# Each variable is put back at the centre in this many of the failed draws,
TESTED_FAILURES = 4
# for at most so many variables.
MAX_TESTED_VARIABLES = 50
# A smaller budget is kept for the estimate.
MIN_BUDGET_TO_BLAME = 1000


def find_breakdown(
    model: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    target: Target,
    impossible: ImpossiblePoints,
    fit: Gaussian,
    draws: int,
) -> Breakdown | None:
    """Return what is NaN at some of a fit's draws, or None if nothing is."""
    if target.remaining < MIN_BUDGET_TO_BLAME:
        return None
    points = fit.draw(draws, np.random.default_rng(0))
    if not len(failed := points[~np.isfinite(target(points)[0])][:TESTED_FAILURES]):
        return None
    symptoms = impossible.symptoms(failed[0])
    named = [name for name, symptom in symptoms.items() if symptom == "is NaN"]
    # PyMC's fit carries on after an infinite loss.
    if symptoms and not named:
        return None
    return _blame(model, layout, terms, target, failed, fit.mean, named)


def _blame(
    model: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    target: Target,
    failed: Array,
    centre: Array,
    named: list[str],
) -> Breakdown:
    """Find the variables behind some `named` terms that are NaN; with none, a gradient is."""
    owners = {model.rvs_to_values[one].name: one.name for one in model.free_RVs}
    reads = {name: inputs_of(term, model.value_vars) for name, term in terms.items()}
    suspects = list(dict.fromkeys(value for name in named or terms for value in reads[name]))
    values = _culprits(layout, target, failed, centre, suspects[:MAX_TESTED_VARIABLES])
    variables = [owners[value] for value in values]
    if is_gradient := not named:
        readers = [name for name in terms if set(values).intersection(reads[name])]
        named = [name for name in readers if name not in variables] or readers
    return Breakdown(named, variables, {v: layout.indices(v) for v in values}, is_gradient)


def _culprits(
    layout: Layout, target: Target, failed: Array, centre: Array, suspects: list[str]
) -> list[str]:
    """Return the variables that mend the most points when they alone are put back at the centre."""
    mended = {}
    for name in suspects:
        points, part = failed.copy(), layout.slices[name]
        points[:, part] = centre[part]
        mended[name] = np.isfinite(target(points)[0]).sum()
    return [name for name in suspects if mended[name] == max(mended.values())]
