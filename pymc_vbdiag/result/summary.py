"""The result as a table."""

import re
import textwrap
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_vbdiag.core.names import require_known
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, has_flags, require_fit, select
from pymc_vbdiag.result.tables import element_table

JUDGEMENT = ["flag", "reliable"]
MOMENTS = ["vi_mean", "mean", "vi_sd", "sd"]
DISCREPANCIES = ["mean_shift", "sd_ratio"]
QUANTILES = ["vi_5%", "5%", "vi_95%", "95%"]
PRINTED = [*JUDGEMENT, "mean", "sd", *DISCREPANCIES]
WIDTH = 80
COLUMNS = {
    "all": [*JUDGEMENT, *MOMENTS, *DISCREPANCIES, *QUANTILES, "mcse_mean", "mcse_sd"],
    "stats": [*JUDGEMENT, *MOMENTS],
    "diagnostics": [*JUDGEMENT, *DISCREPANCIES],
    "errors": [*JUDGEMENT, "mcse_mean", "mcse_sd", "ess", "r_hat"],
}


class Summary(pd.DataFrame):
    """A data frame that prints only its main columns, so that it fits a terminal."""

    def __repr__(self) -> str:
        shown = [name for name in PRINTED if name in self]
        rest = ", ".join(str(name) for name in self if name not in shown)
        with pd.option_context("display.float_format", "{:.3g}".format):
            return "\n".join([repr(self[shown]), *textwrap.wrap(f"Also: {rest}", WIDTH)])


def summary(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    kind: Literal["all", "stats", "diagnostics", "errors"] = "all",
    round_to: int | str | None = None,
) -> pd.DataFrame:
    """Tabulate the fit beside its correction, one row per parameter on the user's scale.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names : str or sequence of str, optional
        The variables to list; all by default. A leading ``~`` leaves one out.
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
    require_known("kind", [kind], list(COLUMNS))
    table = element_table(result, select(result, var_names, coords, filter_vars))
    columns = COLUMNS[kind]
    if kind == "diagnostics":
        require_fit(result, 'kind="diagnostics"')
    elif not has_flags(result):
        columns = [n for n in columns if not (n.startswith("vi_") or n in ("flag", *DISCREPANCIES))]
    table = table.reindex(columns=columns)
    table = table if round_to in (None, "none") else _rounded(table, round_to)
    return Summary(table) if kind == "all" else table


def _rounded(table: pd.DataFrame, round_to: Any) -> pd.DataFrame:
    if isinstance(round_to, int | np.integer) and not isinstance(round_to, bool):
        return table.round(round_to)
    if not (isinstance(round_to, str) and re.fullmatch(r"[1-9]\d*g", round_to)):
        raise ValueError(
            f"Expected `round_to` to be an integer or a string like '3g', got {round_to!r}."
        )
    numbers = table.select_dtypes("floating").map(lambda value: float(f"{value:.{round_to}}"))
    return table.assign(**numbers)
