"""Count and name the variables behind some rows of a table: free ones first, derived ones apart."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_vbdiag.core.names import shortlist

NAMED = 3


class _Count(NamedTuple):
    name: str
    is_derived: bool
    chosen: int
    size: int


def tally(table: pd.DataFrame, rows: pd.Series, *, with_names: bool = True) -> str:
    """Return a phrase such as ``2 of 3 free variables (s, 4 of 9 in b) and 1 of 2 derived ...``."""
    phrases, counts = [], _by_variable(table, rows)
    has_both = len({one.is_derived for one in counts}) > 1
    for is_derived in (False, True):
        own = [one for one in counts if one.is_derived == is_derived]
        if not (hit := [one for one in own if one.chosen]):
            continue
        kind = "derived " if is_derived else "free " if has_both else ""
        if len(own) == 1:
            phrases += _named(hit, f"the {kind}variable " if has_both else "")
            continue
        phrase = f"{len(hit):,} of {len(own):,} {kind}variables"
        phrases.append(f"{phrase} ({shortlist(_named(hit), NAMED)})" if with_names else phrase)
    return " and ".join(phrases)


def name_variables(table: pd.DataFrame, rows: pd.Series) -> str:
    """Name the first few variables that have any of these rows."""
    counts = sorted(_by_variable(table, rows), key=lambda one: one.is_derived)
    return shortlist([one.name for one in counts if one.chosen], NAMED)


def all_variables(table: pd.DataFrame) -> str:
    """Return `` for all 3 variables``, or nothing if there is only one."""
    count = table["variable"].nunique()
    return (
        ""
        if count == 1
        else " for both variables"
        if count == 2
        else f" for all {count:,} variables"
    )


def _by_variable(table: pd.DataFrame, rows: pd.Series) -> list[_Count]:
    """Count by variable, in the order in which the chosen rows first mention them."""
    order = np.argsort(~(is_chosen := rows.to_numpy(dtype=bool)), kind="stable")
    codes, names = pd.factorize(table["variable"].to_numpy()[order])
    is_derived = np.bincount(codes, table["is_derived"].to_numpy()[order]) > 0
    chosen = np.bincount(codes, is_chosen[order]).astype(int)
    return list(map(_Count, names, is_derived, chosen, np.bincount(codes)))


def _named(counts: list[_Count], prefix: str = "") -> list[str]:
    return [
        f"{prefix}{name}" if chosen == size else f"{chosen:,} of {size:,} in {prefix}{name}"
        for name, _, chosen, size in counts
    ]
