"""Rank several fits by how far each is from one estimate."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.report.causes import find_causes
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.verdict import LINE_WIDTH, as_clauses, print_advice, write_verdict
from pymc_vbdiag.result.flags import FAULTS, Tolerances, severity

SHARES = ["ok", *FAULTS, "unknown"]
PRINTED = ["distance", "ok", "worst_shift", "worst_sd_ratio", "worst_element"]


class Ranking(pd.DataFrame):
    """A data frame that prints only its main columns, so that it fits a terminal."""

    def __repr__(self) -> str:
        shown = [name for name in PRINTED if name in self]
        rest = ", ".join(str(name) for name in self if name not in shown)
        with pd.option_context("display.float_format", "{:.3g}".format):
            return "\n".join([repr(self[shown]), *textwrap.wrap(f"Also: {rest}", LINE_WIDTH)])


@np.errstate(all="ignore")
def describe_fit(outcome: Outcome, table: pd.DataFrame) -> dict[str, Any]:
    """Return a fit's row of the ranking, from the table of its elements."""
    rows = table if table["is_derived"].all() else table[~table["is_derived"]]
    shift, ratio = rows["mean_shift"], rows["sd_ratio"]
    sizes = severity(shift.to_numpy(), ratio.to_numpy(), outcome.tolerances)
    stretches = np.abs(np.log(ratio)).to_numpy()
    is_known, compared = not np.isnan(stretches).all(), outcome.compared
    words = write_verdict(table, as_clauses(find_causes(outcome, table)), is_of_fit=True)
    return {
        # The Wasserstein distance between two normals, over the posterior's sd.
        "distance": np.sqrt((shift**2 + (1 / ratio - 1) ** 2).mean()),
        **{flag: (rows["flag"] == flag).mean() for flag in SHARES},
        "worst_shift": shift.abs().max(),
        "worst_sd_ratio": ratio.iloc[np.nanargmax(stretches)] if is_known else np.nan,
        "worst_element": rows.index[np.argmax(sizes)] if is_known else "",
        "elbo": compared.elbo if compared else np.nan,
        "khat": compared.khat if compared else np.nan,
        "reliable": rows["reliable"].mean(),
        "advice": words["advice"],
    }


def rank(rows: Mapping[Hashable, dict[str, Any]], tolerances: Tolerances, evals: int) -> Ranking:
    """Put the fits that are ok throughout first, and order each part by distance."""
    index = pd.Index(list(rows), tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index=index)
    ranking = Ranking(table.iloc[np.lexsort((table["distance"], table["ok"] < 1))])
    ranking.attrs = {
        "mean_tolerance": tolerances.mean,
        "sd_tolerance": tolerances.sd,
        "evals": evals,
    }
    return ranking


def print_ranking(ranking: pd.DataFrame) -> None:
    """Print each fit's verdict under its name, the best first."""
    for name, advice in ranking["advice"].items():
        print_advice(f"{name}: {advice}")
