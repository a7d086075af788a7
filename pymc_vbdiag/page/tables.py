"""Choose the rows of the report's tables, and write their numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_vbdiag.api.summary import summary
from pymc_vbdiag.result.digits import with_supported_digits
from pymc_vbdiag.result.flags import FAULTS, FLAGS
from pymc_vbdiag.result.mode_table import as_percent, mode_table, separating_elements

# Nobody reads more rows than this, and the page stays small.
MAX_ROWS = 100
# Each variable also has this many, so that a long vector crowds out no scalar.
ROWS_PER_VARIABLE = 3
# The worst so many variables are counted one by one.
MAX_VARIABLES = 30
# More columns than this of the modes' places would not fit.
MAX_PLACES = 4
# A mode's place comes from some hundred draws, so it is known to this share of its sd.
PLACE_ERROR = 0.05
# A number without an error of its own is taken to be known to this share of the sd.
ROUGH_ERROR = 0.1
MISSING = "\N{EN DASH}"
# The column that says whether each of the correction's numbers can be trusted.
JUDGED_BY = {
    "mean": "reliable",
    "sd": "reliable",
    "5%": "reliable_interval",
    "50%": "reliable_interval",
    "95%": "reliable_interval",
}


class Cell(NamedTuple):
    """A number as `text`, and its `mark`: ``fault``, ``doubt`` or none."""

    text: str
    mark: str = ""


def parameter_rows(result: Any, elements: pd.DataFrame) -> dict[str, Any]:
    """Return the `rows` of `summary` that are shown, and the correction's `columns` in them."""
    table = summary(result)
    owners = table.index.map(dict(zip(elements.index, elements["variable"], strict=True)))
    table = table.iloc[_shown(table, pd.Series(owners))]
    flags = table["flag"].to_numpy() if "flag" in table else np.full(len(table), "")
    names = list(JUDGED_BY)
    columns = [
        _cells(
            _written(table[name], _errors(table, name)),
            np.where(table[JUDGED_BY[name]], "", "doubt"),
        )
        for name in names
    ]
    if "vi_mean" in table:
        doubts = np.where(table["reliable"], "", "doubt")
        is_scaled = np.isin(flags, ["too_narrow", "too_wide"])
        columns += [
            # The fit's numbers get the digits of those that they are held against.
            _cells(_written(table["vi_mean"], _errors(table, "mean"))),
            _cells(_written(table["vi_sd"], _errors(table, "sd") / table["sd_ratio"])),
            _cells(_rounded(table["mean_shift"]), np.where(flags == "shifted", "fault", doubts)),
            _cells(_rounded(table["sd_ratio"]), np.where(is_scaled, "fault", doubts)),
        ]
    trust = np.select([table["reliable"], table["reliable_interval"]], ["yes", "interval"], "no")
    rows = [
        {"label": label, "flag": flag, "is_fault": flag in FAULTS, "trust": own, "cells": cells}
        for label, flag, own, *cells in zip(table.index, flags, trust, *columns, strict=True)
    ]
    return {"columns": names, "rows": rows}


def _errors(table: pd.DataFrame, name: str) -> pd.Series:
    errors = table[f"mcse_{name}"]
    return errors.where(np.isfinite(errors), ROUGH_ERROR * table["sd"])


def _shown(table: pd.DataFrame, owners: pd.Series) -> np.ndarray:
    """Return the positions of the worst rows, and of the worst few of each variable."""
    if len(table) <= MAX_ROWS:
        return np.arange(len(table))
    # Without flags the table has the model's order, in which an unreliable row could be cut off.
    is_late = np.zeros(len(table)) if "flag" in table else table["reliable"].to_numpy()
    owners = owners.iloc[np.argsort(is_late, kind="stable")]
    is_listed = owners.isin(owners.unique()[:MAX_VARIABLES])
    is_own_worst = is_listed & (owners.groupby(owners).cumcount() < ROWS_PER_VARIABLE)
    return owners.index[is_own_worst | (np.arange(len(owners)) < MAX_ROWS)].to_numpy()


def variable_rows(elements: pd.DataFrame) -> dict[str, Any] | None:
    """Count each variable's flags and unreliable elements, if the table cannot list them all."""
    if len(elements) <= MAX_ROWS:
        return None
    is_of = {flag: elements["flag"] == flag for flag in FLAGS if (elements["flag"] == flag).any()}
    marks = pd.DataFrame({"elements": True, **is_of, "unreliable": ~elements["reliable"]})
    counts = marks.groupby(elements["variable"].to_numpy(), sort=False).sum()
    if not is_of:
        counts = counts.iloc[np.argsort(counts["unreliable"].to_numpy() == 0, kind="stable")]
    rows = list(counts.iloc[:MAX_VARIABLES].itertuples(name=None))
    if len(rest := counts.iloc[MAX_VARIABLES:]):
        rows.append((f"{len(rest):,} more variables", *rest.sum()))
    tones = dict.fromkeys(FAULTS, "fault") | {"unknown": "doubt", "unreliable": "doubt"}
    return {"columns": [(name, tones.get(name, "")) for name in counts], "rows": rows}


def mode_rows(result: Any) -> dict[str, Any] | None:
    """Return each mode's share, and its place in the elements that tell the modes apart."""
    if (modes := mode_table(result)).empty:
        return None
    labels = separating_elements(modes)[:MAX_PLACES]
    # A mode without an error was not drawn from.
    is_held = modes["mcse_mass"].notna()
    shown = modes.sort_values(("mass", ""), ascending=False).iloc[:MAX_ROWS]
    places = [
        [
            f"{centre} ± {spread:.2g}"
            for centre, spread in zip(
                _written(shown["centre", label], PLACE_ERROR * shown["spread", label]),
                shown["spread", label],
                strict=True,
            )
        ]
        for label in labels
    ]
    rows = [
        {
            "number": number,
            "share": as_percent(share),
            "error": MISSING if np.isnan(error) else as_percent(error),
            "places": own,
        }
        for number, share, error, *own in zip(
            shown.index, shown["mass"], shown["mcse_mass"], *places, strict=True
        )
    ]
    held = "all" if is_held.all() else "some" if is_held.any() else "one"
    return {"labels": labels, "rows": rows, "held": held, "count": len(modes)}


def _cells(texts: list[str], marks: Any = "") -> list[Cell]:
    return list(map(Cell, texts, np.broadcast_to(marks, len(texts)).tolist()))


def _written(values: pd.Series, errors: pd.Series) -> list[str]:
    texts = with_supported_digits(values, errors)
    return np.where(values.isna(), MISSING, texts).tolist()


def _rounded(values: pd.Series) -> list[str]:
    """Write a discrepancy, which is judged against tolerances of about 0.2."""
    return [
        MISSING if np.isnan(value) else f"{value:z.2f}" if abs(value) < 100 else f"{value:.3g}"
        for value in values
    ]
