"""Judge a quantity that is computed from a result's draws afterwards."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.api.stored import (
    PREDICTIVE,
    Groups,
    as_stored,
    is_in_doubt,
    judge_added,
    judge_draws,
)
from pymc_vbdiag.comparison.quantities import Fitted
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.judge.assessment import (
    MAX_NOISE,
    Assessment,
)
from pymc_vbdiag.report.verdict import stored_clauses, write_verdict
from pymc_vbdiag.result.derived import Reads, as_rows, beside, call_on, with_variable
from pymc_vbdiag.result.selection import read_group, select
from pymc_vbdiag.result.tables import element_table

Function = Callable[[xr.Dataset], Any]

# A quantity that lacks draws is advised this many times as many.
MORE_DRAWS = 4


def derive(result: Any, /, **functions: Function) -> Any:
    """Add quantities to a result, and judge them as Deterministics would have been.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` or `fit` returned, or a copy reloaded from netCDF. It is left as it is.
    **functions : callable
        For each new variable, a function from an xarray Dataset of draws to a DataArray that keeps
        the dims ``chain`` and ``draw``. It is called for the correction and for the fit, and can
        read the variables that earlier keywords added, and any predictions. It is also tried on
        values that lie further out than any draw, to find a rare event that would own its variance.

    Returns
    -------
    InferenceData or DataTree
        A new result, with the quantities' draws, flags and statistics, and its verdict rewritten.

    Notes
    -----
    A quantity rests on the stored draws alone, so one with long tails may need a check with more
    `draws`. It is unreliable as far as it moves with an unreliable element that it reads. A
    yes-or-no quantity is judged by the error of its probability.

    Examples
    --------
    .. code-block:: python

        result = pm_vbdiag.derive(
            result, roas=lambda draws: draws["contribution"].sum("date") / spend
        )
        pm_vbdiag.summary(result, "roas")
    """
    read_group(result, "statistics")
    if not functions:
        raise TypeError("Expected a function for each new variable: derive(result, name=function).")
    groups, clauses = get_groups(result), stored_clauses(read_group(result, "diagnostics").attrs)
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"Expected `{name}` to be a function of the draws, got {function!r}.")
        if name in groups["posterior"].variables or name in groups["posterior"].dims:
            raise ValueError(f"Expected a new name, got {name!r}, which the result has already.")
        groups, shortfall = _add(groups, name, function)
        clauses += [shortfall] if shortfall else []
    derived = make_container(groups)
    table = element_table(derived, select(derived, None, None, None))
    words = write_verdict(table, clauses, is_of_fit="approximation" in groups)
    groups["diagnostics"] = groups["diagnostics"].assign_attrs(words)
    return make_container(groups, dict(result.attrs))


def _add(groups: Groups, name: str, function: Function) -> tuple[dict[str, xr.Dataset], str]:
    """Return the groups with one more variable, and why it is not reliable, if it is not."""
    reads, draws, predicted = _called(groups, name, function)
    statistics = dict(groups["statistics"].drop_vars(predicted, errors="ignore"))
    fit = None if predicted else groups.get("approximation")
    with silenced(), np.errstate(all="ignore"):
        for added in [one for one in reads.names if one not in statistics]:
            own = reads.draws[added]
            statistics[added] = as_stored(groups, judge_added(groups, own), own)["statistics"]
    of_fit = None
    if fit is not None and set(reads.names) <= set(fit):
        of_fit = call_on(fit.copy(deep=True), name, function)
    with silenced(), np.errstate(all="ignore"):
        expand = partial(_at_points, reads, name, function)
        quantity, alone = judge_draws(draws, reads, statistics, expand)
        fitted = None if of_fit is None else Fitted.of(as_rows(of_fit))
        stored = as_stored(groups, quantity, draws, fitted)
    stored["approximation"] = xr.full_like(draws, np.nan, float) if of_fit is None else of_fit
    shortfall = ""
    if not (is_in_doubt(statistics) or quantity.verdict.reliable.all()):
        shortfall = _shortfall(name, alone, quantity.verdict.assessment, as_rows(draws))
    return with_variable(dict(groups), name, stored), shortfall


def _called(groups: Groups, name: str, function: Function) -> tuple[Reads, xr.DataArray, list[Any]]:
    """Call a function on the posterior and, if it asks for more, beside the predictions too.

    The last value names the predictions that it was given.
    """
    posterior, predicted = groups["posterior"], list[Any]()
    try:
        return (reads := Reads(posterior)), call_on(reads.dataset, name, function), []
    except (KeyError, AttributeError):
        if groups.keys().isdisjoint(PREDICTIVE):
            raise
    for group in [groups[one] for one in reversed(PREDICTIVE) if one in groups]:
        posterior, predicted = beside(posterior, group), [*predicted, *group]
    return (reads := Reads(posterior)), call_on(reads.dataset, name, function), predicted


def _at_points(reads: Reads, name: str, function: Function, points: Array) -> Array:
    """Return the quantity at other values of what it reads; NaN if the function refuses them."""
    try:
        return as_rows(call_on(reads.with_values(points), name, function))
    except Exception:
        return np.full((len(points), 1), np.nan)


def _shortfall(name: str, alone: Assessment, found: Assessment, values: Array) -> str:
    """Say why a quantity is not reliable; `alone` is its assessment by its own draws."""
    if not np.isfinite(values).all():
        return f"some draws of {name} are not finite"
    if alone.is_precise.all() or (found.bias >= MAX_NOISE).any():
        return f"the quantity {name} moves with values that are not reliable"
    if (alone.is_hopeless | alone.has_long_tails)[~alone.is_precise].all():
        return f"rare values or long tails leave the moments of {name} open: see its interval"
    return (
        f"there are too few draws to settle {name}: derive it from "
        f"`pm_vbdiag.check(approx, model, draws={MORE_DRAWS * len(values):_})`"
    )
