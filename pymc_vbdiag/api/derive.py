"""Judge a quantity that is computed from a result's draws afterwards."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.compare.quantities import Fitted, compare_quantity
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.engine.correction import Quantity
from pymc_vbdiag.judge.assessment import (
    MAX_NOISE,
    MAX_RHAT,
    Assessment,
    assess,
    inherited,
    with_jumps,
    with_rare_events,
)
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.report.container import flags_and_statistics
from pymc_vbdiag.report.verdict import stored_clauses, write_verdict
from pymc_vbdiag.result.derived import SAMPLE_DIMS, Reads, as_rows, call_on, with_variable
from pymc_vbdiag.result.schema import DERIVED, STATISTIC_DIM, STATISTICS
from pymc_vbdiag.result.selection import read_group, read_tolerances, select
from pymc_vbdiag.result.tables import element_table
from pymc_vbdiag.sample.weighted import Sample

Function = Callable[[xr.Dataset], Any]

# An unreliable element passes on at least this error, in sds, so that a copy of it is unreliable.
LEAST_PASSED_ERROR = 1.25 * MAX_NOISE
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
        read the variables that earlier keywords added. It is also tried on values that lie further
        out than any draw, to find a rare event that would own its variance.

    Returns
    -------
    InferenceData or DataTree
        A new result, with the quantities' draws, flags and statistics, and its verdict rewritten.

    Notes
    -----
    A quantity rests on the stored draws alone, so one with long tails may need a check with more
    `draws`. It is unreliable as far as it moves with an unreliable element that it reads.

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
        groups, shortfall = _add(result, groups, name, function)
        clauses += [shortfall] if shortfall else []
    derived = make_container(groups)
    table = element_table(derived, select(derived, None, None, None))
    words = write_verdict(table, clauses, is_of_fit="approximation" in groups)
    groups["diagnostics"] = groups["diagnostics"].assign_attrs(words)
    return make_container(groups, dict(result.attrs))


def _add(
    result: Any, groups: dict[str, xr.Dataset], name: str, function: Function
) -> tuple[dict[str, xr.Dataset], str]:
    """Return the groups with one more variable, and why it is not reliable, if it is not."""
    reads = Reads(groups["posterior"])
    draws = {"posterior": call_on(reads.dataset, name, function)}
    if "approximation" in groups:
        draws["approximation"] = call_on(groups["approximation"].copy(deep=True), name, function)
    with silenced(), np.errstate(all="ignore"):
        quantity, shortfall = _judge(groups, reads, draws["posterior"], name, function)
        fitted = Fitted.of(as_rows(draws["approximation"])) if "approximation" in draws else None
        compared = compare_quantity(quantity, fitted)
        flags, statistics = flags_and_statistics(quantity, compared, read_tolerances(result))
    cell = draws["posterior"].isel(chain=0, draw=0, drop=True)
    rows = xr.DataArray(
        statistics, {STATISTIC_DIM: list(STATISTICS), **cell.coords}, (STATISTIC_DIM, *cell.dims)
    )
    rows = rows.sel({STATISTIC_DIM: groups["statistics"][STATISTIC_DIM]})
    added = draws | {"statistics": rows.assign_attrs({DERIVED: 1}), "flags": cell.copy(data=flags)}
    return with_variable(groups, name, added), shortfall


def _judge(
    groups: dict[str, xr.Dataset],
    reads: Reads,
    draws: xr.DataArray,
    name: str,
    function: Function,
) -> tuple[Quantity, str]:
    values = as_rows(draws)
    sample = Sample.unweighted(reads.values())
    found = assess(sample, values)
    inflation = np.sqrt(len(sample) / _effective_size(groups, reads, sample))
    moments = found.moments.replaced(found.moments.values, inflation * found.moments.errors)
    alone = replace(found, moments=moments)
    if sample.points.size:
        expand, sources = (
            partial(_at_points, reads, name, function),
            np.arange(sample.points.shape[1]),
        )
        alone = with_rare_events(sample, with_jumps(sample, sources, values, alone, expand), expand)
    found = alone.disputed(_passed_on(groups["statistics"], reads, sample, values))
    # A stored result keeps no doubts, but any doubt leaves nothing in it reliable.
    is_in_doubt = not any(own.any() for own in _row(groups["statistics"], "reliable").values())
    doubts = frozenset({Doubt.INHERITED} if is_in_doubt else ())
    returned = values.reshape(-1, *draws.shape[len(SAMPLE_DIMS) :])
    quantity = Quantity.of(found, sample, lambda: values, returned, doubts)
    if is_in_doubt or quantity.verdict.reliable.all():
        return quantity, ""
    return quantity, _shortfall(name, alone, found, values)


def _effective_size(groups: dict[str, xr.Dataset], reads: Reads, sample: Sample) -> float:
    """Return how many of the draws count, given their repeats and their dependence.

    The stored size is that of the worse parameters, which the quantity may not read.
    """
    stored = groups["posterior"].attrs.get("ess", len(sample))
    if not sample.points.size:
        return len(sample)
    sd, error = (reads.of(_row(groups["statistics"], name)) for name in ("sd", "mcse_mean"))
    counts = np.unique(sample.points.sum(axis=1), return_counts=True)[1]
    own = 1 / (counts @ counts / len(sample) ** 2 + np.max((error / sd)[sd != 0] ** 2, initial=0))
    return float(np.clip(np.fmax(stored, own), 1, len(sample)))


def _row(statistics: xr.Dataset, name: str) -> xr.Dataset:
    return statistics.sel({STATISTIC_DIM: name}, drop=True)


def _at_points(reads: Reads, name: str, function: Function, points: Array) -> Array:
    """Return the quantity at other values of what it reads; NaN if the function refuses them."""
    try:
        return as_rows(call_on(reads.with_values(points), name, function))
    except Exception:
        return np.full((len(points), 1), np.nan)


def _passed_on(statistics: xr.Dataset, reads: Reads, sample: Sample, values: Array) -> Array:
    """Return the errors, in sds, that the unreliable elements which were read pass on."""
    sd, mcse_mean, mcse_sd, reliable, rhat = (
        reads.of(_row(statistics, row))
        for row in ("sd", "mcse_mean", "mcse_sd", "reliable", "r_hat")
    )
    by_rhat = MAX_NOISE * np.sqrt(np.maximum(rhat - 1, 0) / (MAX_RHAT - 1))
    least = np.fmax(by_rhat, LEAST_PASSED_ERROR)
    bias = np.nan_to_num([mcse_mean / sd, mcse_sd / sd], nan=1.0, posinf=1.0)
    bias = np.where(reliable > 0, 0.0, np.minimum(np.maximum(bias, least), 1.0))
    return inherited(sample, values, np.arange(len(sd)), bias)


def _shortfall(name: str, alone: Assessment, found: Assessment, values: Array) -> str:
    """Say why a quantity is not reliable; `alone` is its assessment by its own draws."""
    if not np.isfinite(values).all():
        return f"some draws of {name} are not finite"
    if alone.is_precise.all() or (found.bias >= MAX_NOISE).any():
        return f"the quantity {name} moves with values that are not reliable"
    if (alone.is_hopeless | alone.has_long_tails)[~alone.is_precise].all():
        return f"rare values or long tails leave the moments of {name} open: go by the quantiles"
    return (
        f"there are too few draws to settle {name}: derive it from "
        f"`pm_vbdiag.check(approx, model, draws={MORE_DRAWS * len(values):_})`"
    )
