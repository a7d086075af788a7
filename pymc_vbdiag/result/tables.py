"""The chosen part of a result as a table, worst first, on either scale."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.names import element_labels, shortlist
from pymc_vbdiag.result.flags import FAULTS, Tolerances, severity
from pymc_vbdiag.result.schema import DERIVED, STATISTIC_DIM
from pymc_vbdiag.result.selection import (
    has_fit,
    own_params,
    param_names,
    read_flags,
    read_group,
    read_tolerances,
)


def element_table(result: Any, chosen: dict[str, Array]) -> pd.DataFrame:
    """Tabulate elements on the user's scale; `variable` and `position` say where each is."""
    flags, statistics = read_flags(result), read_group(result, "statistics")
    table = tabulate(flags, statistics, chosen)
    if any(DERIVED not in statistics.variables[name].attrs for name in chosen):
        # An older result does not say which variables are derived.
        table["is_derived"] |= ~table["variable"].isin(list(own_params(result)))
    return worst_first(table, read_tolerances(result))


def tabulate(
    flags: xr.Dataset, statistics: xr.Dataset, chosen: dict[str, Array] | None = None
) -> pd.DataFrame:
    """Tabulate some elements of each variable, or all, in the order of the variables."""
    if chosen is None:
        chosen = {str(name): np.arange(flags.variables[name].size) for name in flags.data_vars}
    labels, values, words = [], [], []
    for name, where in chosen.items():
        own, numbers = flags.variables[name], statistics.variables[name].values
        every = element_labels(name, own.shape, [flags[dim].values for dim in own.dims])
        labels += [every[position] for position in where.tolist()]
        values.append(numbers.reshape(len(numbers), -1)[:, where])
        words.append(own.values.ravel()[where])
    columns = dict(zip(statistics[STATISTIC_DIM].values.tolist(), np.hstack(values), strict=True))
    is_derived = [bool(statistics.variables[name].attrs.get(DERIVED)) for name in chosen]
    columns |= {
        "is_derived": np.repeat(is_derived, list(map(len, words))),
        "flag": np.concatenate(words),
        "reliable": columns["reliable"] > 0,
        "variable": np.repeat(np.array(list(chosen), dtype=object), list(map(len, words))),
        "position": np.concatenate(list(chosen.values())),
    }
    if "reliable_interval" in columns:
        columns["reliable_interval"] = columns["reliable_interval"] > 0
    return pd.DataFrame(columns, index=labels)


def param_table(result: Any, chosen: dict[str, Array]) -> pd.DataFrame:
    """Tabulate the parameters behind the elements, with their `position` and `name`."""
    own, flags = own_params(result), read_flags(result)
    # A transform that changes the size, as a simplex's does, leaves no element a parameter.
    parts, is_reliable = [], []
    for name in filter(own.__contains__, chosen):
        rows = read_group(result, "statistics")[name].sel({STATISTIC_DIM: "reliable"})
        if len(own[name]) == flags[name].size:
            parts.append(own[name][chosen[name]])
            is_reliable.append(rows.values.ravel()[chosen[name]] > 0)
        else:
            parts.append(own[name])
            is_reliable.append(np.full(len(own[name]), rows.values.all()))
    if not parts:
        raise ValueError(
            "Expected a free variable, since the methods work on the unconstrained parameters, "
            f"got only Deterministics: {shortlist(list(chosen))}."
        )
    positions, diagnostics = np.concatenate(parts), read_group(result, "diagnostics")
    columns = [*Comparison._fields, "sd_ratio", "mean_shift"]
    table = pd.DataFrame(
        {column: diagnostics[column].values[positions] for column in columns},
        index=diagnostics["param"].values[positions],
    )
    words = diagnostics["flag"].values[positions] if has_fit(result) else ""
    # No plot may show as reliable what `summary` does not.
    table["reliable"] &= np.concatenate(is_reliable)
    words = np.where((words == "ok") & ~table["reliable"], "unknown", words)
    table = table.assign(flag=words, position=positions, name=param_names(result)[positions])
    return worst_first(table, read_tolerances(result))


def read_draws(result: Any, group: str, elements: pd.DataFrame) -> Array:
    """Return the draws of the rows of an `element_table`, of shape ``(draw, row)``."""
    if group == "approximation" and not has_fit(result):
        return np.empty((0, len(elements)))
    dataset, columns = read_group(result, group), []
    flat = {}
    for name, position in zip(elements["variable"], elements["position"], strict=True):
        if name not in flat:
            values = dataset[name].transpose("chain", "draw", ...).values
            flat[name] = values.reshape(values.shape[0] * values.shape[1], -1)
        columns.append(flat[name][:, position])
    return np.column_stack(columns).astype(float)


def worst_first(table: pd.DataFrame, tolerances: Tolerances) -> pd.DataFrame:
    """Order as faults, unknown, ok; and within each by the size of the discrepancy."""
    shift, ratio = table["mean_shift"].to_numpy(), table["sd_ratio"].to_numpy()
    size = severity(shift, ratio, tolerances)
    is_fault, is_ok = (table["flag"].isin(flags).to_numpy() for flags in (FAULTS, ["ok"]))
    return table.iloc[np.lexsort((-size, is_ok, ~is_fault))]
