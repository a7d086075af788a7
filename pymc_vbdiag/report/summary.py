"""The result as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.arviz_compat import get_group
from pymc_vbdiag.core.names import element_labels, require_known
from pymc_vbdiag.report.container import STATISTIC_DIM
from pymc_vbdiag.report.flags import FAULTS, Tolerances, severity

COLUMNS = [
    "flag",
    "reliable",
    "vi_mean",
    "mean",
    "vi_sd",
    "sd",
    "mean_shift",
    "sd_ratio",
    "vi_5%",
    "5%",
    "vi_95%",
    "95%",
    "mcse_mean",
    "mcse_sd",
]


def summary(result: Any, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Tabulate the fit beside its correction, one row per parameter on the user's scale.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names : str or sequence of str, optional
        The variables to list; all by default.

    Returns
    -------
    pandas.DataFrame
        Worst first. `flag` judges the fit and `reliable` the correction. Columns that start with
        ``vi_`` describe the fit.
    """
    flags, statistics = read_group(result, "flags"), read_group(result, "statistics")
    names = [str(name) for name in flags.data_vars]
    if var_names is not None:
        chosen = [var_names] if isinstance(var_names, str) else list(var_names)
        require_known("var_names", chosen, names)
        names = [name for name in names if name in chosen]
    table = pd.concat([_rows(flags[name], statistics[name]) for name in names])
    attrs = read_group(result, "diagnostics").attrs
    tolerances = Tolerances(attrs["mean_tolerance"], attrs["sd_tolerance"])
    size = severity(table["mean_shift"].to_numpy(), table["sd_ratio"].to_numpy(), tolerances)
    return table.iloc[np.lexsort((-size, table["flag"] == "ok", ~table["flag"].isin(FAULTS)))]


def read_group(result: Any, name: str) -> xr.Dataset:
    """Return one group of a result, or raise if it is not a result."""
    if (group := get_group(result, name)) is None:
        raise TypeError(
            f"Expected a result of pymc_vbdiag.check with the group {name!r}, "
            f"got a {type(result).__name__} without it."
        )
    return group


def _rows(flags: xr.DataArray, statistics: xr.DataArray) -> pd.DataFrame:
    labels = element_labels(str(flags.name), flags.shape, [flags[d].values for d in flags.dims])
    values = statistics.values.reshape(len(statistics), -1).T
    rows = pd.DataFrame(values, index=labels, columns=statistics[STATISTIC_DIM].values)
    return rows.assign(flag=flags.values.ravel(), reliable=rows["reliable"] > 0)[COLUMNS]
