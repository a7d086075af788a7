"""Choose a summary's columns, round them and print them."""

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.intervals import level_name
from pymc_vbdiag.result.digits import with_supported_digits

KINDS = ("all", "stats", "diagnostics", "errors")
JUDGEMENT = ["flag", "reliable"]
MOMENTS = ["vi_mean", "mean", "vi_sd", "sd"]
DISCREPANCIES = ["mean_shift", "sd_ratio"]
PRINTED = [*JUDGEMENT, "mean", "sd", *DISCREPANCIES]
WIDTH = 80


class Summary(pd.DataFrame):
    """A data frame that prints only its main columns, so that it fits a terminal."""

    def __repr__(self) -> str:
        shown = self[[name for name in PRINTED if name in self]].copy()
        rest = ", ".join(str(name) for name in self if name not in shown)
        for name in ("mean", "sd"):
            if name in self and f"mcse_{name}" in self:
                shown[name] = with_supported_digits(self[name], self[f"mcse_{name}"])
        with pd.option_context("display.float_format", "{:.3g}".format):
            return "\n".join([repr(shown), *textwrap.wrap(f"Also: {rest}", WIDTH)])


def presented(
    table: pd.DataFrame, kind: str, levels: Array, has_flags: bool, round_to: Any
) -> pd.DataFrame:
    """Keep the columns of one kind; `levels` are an interval's ends with the median between."""
    low, median, high = map(level_name, levels)
    quantiles = [f"vi_{low}", low, median, f"vi_{high}", high]
    errors = [f"mcse_{name}" for name in ("mean", "sd", low, median, high)]
    columns = {
        "all": [*JUDGEMENT, *MOMENTS, *DISCREPANCIES, *quantiles, *errors, "reliable_interval"],
        "stats": [*JUDGEMENT, *MOMENTS],
        "diagnostics": [*JUDGEMENT, *DISCREPANCIES],
        "errors": [*JUDGEMENT, *errors, "ess", "r_hat", "reliable_interval"],
    }[kind]
    if not has_flags:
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
