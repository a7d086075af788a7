"""Count and name the variables behind some rows of a table: free ones first, derived ones apart."""

import pandas as pd

from pymc_vbdiag.core.names import shortlist

NAMED = 3


def tally(table: pd.DataFrame, rows: pd.Series, *, with_names: bool = True) -> str:
    """Return a phrase such as ``2 of 3 free variables (s, 4 of 9 in b) and 1 of 2 derived ...``."""
    phrases = []
    has_both = table["is_derived"].nunique() > 1
    for is_derived, own in _by_variable(table, rows).groupby("is_derived"):
        if not len(hit := own[own["count"] > 0]):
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
    counts = _by_variable(table, rows).sort_values("is_derived", kind="stable")
    return shortlist(list(counts.index[counts["count"] > 0]), NAMED)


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


def _by_variable(table: pd.DataFrame, rows: pd.Series) -> pd.DataFrame:
    """Return a row for each variable, in the order in which the chosen rows first mention them."""
    marked = table[["variable", "is_derived"]].assign(count=rows.to_numpy(), size=1)
    marked = marked.sort_values("count", ascending=False, kind="stable")
    return marked.groupby("variable", sort=False).agg(
        {"is_derived": "first", "count": "sum", "size": "sum"}
    )


def _named(counts: pd.DataFrame, prefix: str = "") -> list[str]:
    return [
        f"{prefix}{name}" if count == size else f"{count:,} of {size:,} in {prefix}{name}"
        for name, count, size in zip(counts.index, counts["count"], counts["size"], strict=True)
    ]
