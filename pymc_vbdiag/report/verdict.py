"""Put a diagnosis into words: what is wrong, why, and what to do about it."""

import textwrap
from typing import Any

import pandas as pd

from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.report.model_causes import Cause
from pymc_vbdiag.result.flags import FAULTS

NAMED_IN_VERDICT = 3
WIDTH = 100


def write_verdict(
    table: pd.DataFrame, causes: list[Cause], *, has_fit: bool = True
) -> tuple[str, list[str]]:
    """Return one sentence, and the same as lines: the state of a `summary`, then each cause."""
    state = _state_of_fit(table) if has_fit else _state_of_posterior(table)
    clauses = [f"{cause.what}: {cause.cure}" for cause in causes]
    lines = [f"{clause[0].upper()}{clause[1:]}." for clause in (state, *clauses)]
    return "; ".join([state, *clauses]) + ".", lines


def _state_of_posterior(table: pd.DataFrame) -> str:
    if unreliable := int((~table["reliable"]).sum()):
        return f"The posterior is not reliable for {unreliable:,} of {_total(table)}"
    return "The posterior is reliable" + (f" for all {_total(table)}" if len(table) > 1 else "")


def _total(table: pd.DataFrame) -> str:
    return "1 parameter" if len(table) == 1 else f"{len(table):,} parameters"


def _state_of_fit(table: pd.DataFrame) -> str:
    faulty, undecided = (table.index[table["flag"].isin(own)] for own in (FAULTS, ["unknown"]))
    unreliable = int((~table["reliable"]).sum())
    total = _total(table)
    if len(faulty):
        names = shortlist(faulty.tolist(), NAMED_IN_VERDICT)
        state = f"The fit is wrong for {len(faulty):,} of {total} ({names})"
    elif len(undecided):
        names = shortlist(undecided.tolist(), NAMED_IN_VERDICT)
        state = f"The fit could be neither confirmed nor refuted for {names}"
    else:
        state = f"The fit is ok for all {total}" if len(table) > 1 else "The fit is ok"

    if unreliable:
        state += f"; the correction is not reliable for {unreliable:,} of {total}"
    elif len(faulty) or len(undecided):
        state += "; the corrected draws are reliable"
    return state


def print_verdict(result: Any) -> None:
    """Print one line for a clean fit, and otherwise a line per cause as well."""
    headline, *causes = result["diagnostics"].attrs["advice"].splitlines()
    print(textwrap.fill(headline, WIDTH))
    for cause in causes:
        print(textwrap.fill(cause, WIDTH, initial_indent="- ", subsequent_indent="  "))
