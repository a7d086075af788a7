"""The chosen part of a result as a table, worst first, on either scale."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.names import element_labels, shortlist
from pymc_vbdiag.result.flags import FAULTS, Tolerances, severity
from pymc_vbdiag.result.schema import STATISTIC_DIM
from pymc_vbdiag.result.selection import own_params, param_names, read_group, read_tolerances


def element_table(result: Any, chosen: dict[str, Array]) -> pd.DataFrame:
    """Tabulate elements on the user's scale; `variable` and `position` say where each is."""
    flags, statistics = read_group(result, "flags"), read_group(result, "statistics")
    parts = [_rows(flags[name], statistics[name]).iloc[where] for name, where in chosen.items()]
    return worst_first(pd.concat(parts), read_tolerances(result))


def whole_table(flags: xr.Dataset, statistics: xr.Dataset) -> pd.DataFrame:
    """Tabulate all elements, in the order of the variables."""
    return pd.concat([_rows(flags[name], statistics[name]) for name in flags.data_vars])


def param_table(result: Any, chosen: dict[str, Array]) -> pd.DataFrame:
    """Tabulate the parameters behind the elements, with their `position` and `name`."""
    own, flags = own_params(result), read_group(result, "flags")
    # A transform that changes the size, as a simplex's does, leaves no element a parameter.
    parts = [
        own[name][where] if len(own[name]) == flags[name].size else own[name]
        for name, where in chosen.items()
        if name in own
    ]
    if not parts:
        raise ValueError(
            "Expected a free variable, since the methods work on the unconstrained parameters, "
            f"got only Deterministics: {shortlist(list(chosen))}."
        )
    positions, diagnostics = np.concatenate(parts), read_group(result, "diagnostics")
    columns = [*Comparison._fields, "sd_ratio", "mean_shift", "flag"]
    table = pd.DataFrame(
        {column: diagnostics[column].values[positions] for column in columns},
        index=diagnostics["param"].values[positions],
    )
    table = table.assign(position=positions, name=param_names(result)[positions])
    return worst_first(table, read_tolerances(result))


def read_draws(result: Any, group: str, elements: pd.DataFrame) -> Array:
    """Return the draws of the rows of an `element_table`, of shape ``(draw, row)``."""
    dataset, columns = read_group(result, group), []
    flat = {}
    for name, position in zip(elements["variable"], elements["position"], strict=True):
        if name not in flat:
            values = dataset[name].transpose("chain", "draw", ...).values
            flat[name] = values.reshape(values.shape[0] * values.shape[1], -1)
        columns.append(flat[name][:, position])
    return np.column_stack(columns).astype(float)


def _rows(flags: xr.DataArray, statistics: xr.DataArray) -> pd.DataFrame:
    labels = element_labels(str(flags.name), flags.shape, [flags[d].values for d in flags.dims])
    values = statistics.values.reshape(len(statistics), -1).T
    rows = pd.DataFrame(values, index=labels, columns=statistics[STATISTIC_DIM].values)
    return rows.assign(
        flag=flags.values.ravel(),
        reliable=rows["reliable"] > 0,
        variable=str(flags.name),
        position=np.arange(flags.size),
    )


def worst_first(table: pd.DataFrame, tolerances: Tolerances) -> pd.DataFrame:
    """Order as faults, unknown, ok; and within each by the size of the discrepancy."""
    shift, ratio = table["mean_shift"].to_numpy(), table["sd_ratio"].to_numpy()
    size = severity(shift, ratio, tolerances)
    return table.iloc[np.lexsort((-size, table["flag"] == "ok", ~table["flag"].isin(FAULTS)))]
