"""Stop a pipeline or fail a test when a fit is not ok, or its correction not reliable."""

from typing import Any

import pandas as pd

from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.result.flags import FLAGS
from pymc_vbdiag.result.selection import (
    Coords,
    Filter,
    VarNames,
    has_flags,
    read_group,
    require_fit,
    select,
)
from pymc_vbdiag.result.tables import element_table
from pymc_vbdiag.result.tally import tally


def assert_ok(
    result: Any, var_names: VarNames = None, *, coords: Coords = None, filter_vars: Filter = None
) -> None:
    """Raise unless every parameter is flagged ``ok``.

    The flags are those that `summary` lists: on the user's scale, Deterministics included.
    ``unknown`` fails too, since it means that the fit could not be confirmed.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The parameters that must be ok, as in `summary`; all by default.

    Raises
    ------
    AssertionError
        It names the parameters under each flag, worst first, and repeats the verdict.

    Examples
    --------
    .. code-block:: python

        pm_vbdiag.assert_ok(pm_vbdiag.check(approx, quiet=True), var_names="beta")
    """
    __tracebackhide__ = True  # pytest then points at the caller's line.
    if not has_flags(result):
        require_fit(result, "assert_ok")
    table = element_table(result, select(result, var_names, coords, filter_vars))
    if (is_failed := table["flag"] != "ok").any():
        headline = f"The fit is not ok for {tally(table, is_failed, with_names=False)}."
        by_flag = {flag: table["flag"] == flag for flag in FLAGS if flag != "ok"}
        raise AssertionError(_message(result, headline, table, by_flag))


def assert_reliable(
    result: Any, var_names: VarNames = None, *, coords: Coords = None, filter_vars: Filter = None
) -> None:
    """Raise unless the correction is reliable for every element, however wrong the fit was.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check`, `fit` or `derive` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The elements that must be reliable, as in `summary`; all by default.

    Raises
    ------
    AssertionError
        It names the unreliable elements, and repeats the verdict.

    See Also
    --------
    assert_ok : The same for the fit itself.

    Examples
    --------
    .. code-block:: python

        result = pm_vbdiag.check(approx, quiet=True)
        pm_vbdiag.assert_reliable(result)
    """
    __tracebackhide__ = True
    table = element_table(result, select(result, var_names, coords, filter_vars))
    if (is_failed := ~table["reliable"]).any():
        headline = f"The posterior is not reliable for {tally(table, is_failed, with_names=False)}."
        raise AssertionError(_message(result, headline, table, {"unreliable": is_failed}))


def _message(result: Any, headline: str, table: pd.DataFrame, rows: dict[str, pd.Series]) -> str:
    lines = [f"  {k}: {shortlist(list(table.index[own]))}" for k, own in rows.items() if own.any()]
    verdict = read_group(result, "diagnostics").attrs["verdict"]
    return "\n".join([headline, *lines, f"Verdict of the check: {verdict}"])
