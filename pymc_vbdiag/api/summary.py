"""The result as a table, with any interval, and with what was added to it later."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.api.stored import PREDICTIVE, Groups, as_stored, judge_added, stored_sample
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from pymc_vbdiag.core.intervals import DEFAULT_INTERVAL, Intervals, level_name, levels_of
from pymc_vbdiag.core.names import require_known
from pymc_vbdiag.core.numbers import as_tolerance
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.judge.intervals import concluded
from pymc_vbdiag.result.derived import SAMPLE_DIMS, as_rows, with_variable
from pymc_vbdiag.result.schema import LEVEL_DIM, STATISTIC_DIM, STORED_LEVELS
from pymc_vbdiag.result.selection import (
    Coords,
    Filter,
    VarNames,
    has_flags,
    read_group,
    require_fit,
    select,
)
from pymc_vbdiag.result.summary import KINDS, presented
from pymc_vbdiag.result.tables import element_table
from pymc_vbdiag.sample.quantiles import Part, quantiles_with_errors

# The groups that hold something for each variable.
PER_VARIABLE = ("posterior", "approximation", "statistics", "quantiles", "flags")


def summary(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    kind: Literal["all", "stats", "diagnostics", "errors"] = "all",
    ci_prob: float = DEFAULT_INTERVAL,
    group: Literal["posterior", "predictions", "posterior_predictive"] = "posterior",
    round_to: int | str | None = None,
) -> pd.DataFrame:
    """Tabulate the fit beside its correction, one row per parameter on the user's scale.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names : str or sequence of str, optional
        The variables to list; all by default. A leading ``~`` leaves one out. Predictions are
        listed if they are named, and variables that were added to the posterior always.
    coords : mapping, optional
        The labels to keep along some dims, as in ``{"school": ["A", "B"]}``. Variables without
        those dims are listed whole.
    filter_vars : {None, "like", "regex"}
        Read `var_names` as whole names, as parts of names, or as regular expressions.
    kind : {"all", "stats", "diagnostics", "errors"}
        Beside `flag` and `reliable`: the moments, quantiles and discrepancies; the means and
        standard deviations; the two discrepancies; or the correction's errors, with the effective
        size that they amount to and the R-hat of any chains. As text, the first shows its main
        columns and names the others.
    ci_prob : float
        The probability of the central interval. Its ends and the median each have an error, and
        `reliable_interval` can hold where a long tail leaves `reliable` false.
    group : {"posterior", "predictions", "posterior_predictive"}
        Where the variables are, for a name that the posterior has too.
    round_to : int or str, optional
        Decimals, or significant digits as in ``"3g"``. By default nothing is rounded.

    Returns
    -------
    pandas.DataFrame
        Worst first: faults, then ``unknown``, then ``ok``. `flag` judges the fit and `reliable`
        the correction. Columns that start with ``vi_`` describe the fit, and their twins the
        correction. `mean_shift` is ``(vi_mean - mean) / sd`` and `sd_ratio` is ``sd / vi_sd``.
        A result of `fit` has only the correction's columns, and the model's order.

    Examples
    --------
    .. code-block:: python

        pm_vbdiag.summary(result, kind="diagnostics", round_to=2)
        pm_vbdiag.summary(result, "theta", coords={"school": ["A", "B"]})
    """
    require_known("kind", [kind], KINDS)
    require_known("group", [group], ("posterior", *PREDICTIVE))
    if not as_tolerance("ci_prob", ci_prob, above=0) < 1:
        raise ValueError(f"Expected `ci_prob` to be between 0 and 1, got {ci_prob!r}.")
    read_group(result, "statistics")
    if kind == "diagnostics":
        require_fit(result, 'kind="diagnostics"')
    levels = levels_of(ci_prob)
    with silenced(), np.errstate(all="ignore"):
        result = _with_added(result, var_names, group)
        table = element_table(result, select(result, var_names, coords, filter_vars))
        if kind in ("all", "errors"):
            table = _with_intervals(table, get_groups(result), levels)
    return presented(table, kind, levels, has_flags(result), round_to)


def _with_added(result: Any, var_names: VarNames, group: str) -> Any:
    """Judge the variables that were added to the posterior, and the predictions asked for."""
    groups, names = get_groups(result), [var_names] if isinstance(var_names, str) else var_names
    found = _unjudged(groups, names or ()) if group == "posterior" else read_group(result, group)
    if not (added := {k: one for k, one in found.items() if set(SAMPLE_DIMS) <= set(one.dims)}):
        return result
    shown = groups
    if group != "posterior" or (names and set(names) <= set(added)):
        # Predictions may have other labels along the posterior's dims.
        shown = groups | {k: _emptied(groups[k]) for k in PER_VARIABLE if k in groups}
    for name, own in added.items():
        draws = own.transpose(*SAMPLE_DIMS, ...)
        shown = with_variable(
            shown, str(name), as_stored(groups, judge_added(groups, draws), draws)
        )
    return make_container(shown)


def _unjudged(groups: Groups, names: Sequence[str]) -> dict[Any, xr.DataArray]:
    """Return the posterior's variables that have no statistics, and the named predictions."""
    found: dict[Any, xr.DataArray] = {}
    for own in (groups[one] for one in reversed(PREDICTIVE) if one in groups):
        found |= {name: one for name, one in own.items() if name in names}
    found |= dict(groups.get("posterior", {}))
    return {name: one for name, one in found.items() if name not in groups["statistics"]}


def _emptied(group: xr.Dataset) -> xr.Dataset:
    axes = {dim: group[dim] for dim in (STATISTIC_DIM, LEVEL_DIM) if dim in group.dims}
    return xr.Dataset(coords=axes, attrs=group.attrs)


def _with_intervals(table: pd.DataFrame, groups: Groups, levels: Array) -> pd.DataFrame:
    """Add the columns of one interval and the median, but keep any quantile that is there."""
    names, positions = list(map(level_name, levels)), table["position"].to_numpy()
    values, errors, reliable, fitted = np.full((4, len(levels), len(table)), np.nan)
    fit = groups.get("approximation", {})
    for name, rows in table.groupby("variable", sort=False).indices.items():
        found = _intervals(groups, name, levels, positions[rows])
        values[:, rows], errors[:, rows], reliable[:, rows] = found[1:]
        if name in fit and f"vi_{names[0]}" not in table:
            own = as_rows(fit[name].transpose(*SAMPLE_DIMS, ...))[:, positions[rows]]
            fitted[:, rows] = np.quantile(own.astype(float), levels, axis=0)
    columns: dict[str, Array] = {}
    for prefix, own in (("", values), ("mcse_", errors), ("vi_", fitted)):
        columns |= {prefix + name: row for name, row in zip(names, own, strict=True)}
    columns = {name: own for name, own in columns.items() if name not in table}
    return table.assign(**columns, reliable_interval=reliable[0] > 0)


def _intervals(groups: Groups, name: str, levels: Array, elements: Array) -> Intervals:
    """Read an interval of the whole sample if it was stored, or else take it from the draws."""
    statistics, stored = groups["statistics"][name], None
    if name in groups.get("quantiles", ()):
        stored = groups["quantiles"][name].values
        stored = stored.reshape(*stored.shape[:2], -1)[..., elements]
        if (is_asked := np.isin(STORED_LEVELS, levels)).sum() == len(levels):
            return Intervals(levels, *stored[:, is_asked])
    floor, reliable = (
        statistics.sel({STATISTIC_DIM: row}).values.ravel()[elements]
        for row in ("mcse_mean", "reliable")
    )
    is_sound = reliable > 0
    if stored is not None:
        # The median's error holds all that disputes an element, and long tails do not inflate it.
        floor, is_sound = stored[1, len(STORED_LEVELS) // 2], is_sound | stored[2].any(axis=0)
    draws = as_rows(groups["posterior"][name].transpose(*SAMPLE_DIMS, ...))[:, elements]
    sample, inflation = stored_sample(groups["posterior"], draws)
    values, errors = quantiles_with_errors([Part(sample, inflation=inflation)], draws, levels)
    return concluded(levels, values, np.maximum(errors, floor), is_sound)
