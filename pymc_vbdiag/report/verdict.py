"""Put a result into words: what is wrong, why, and what to do about it."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_vbdiag.report.model_causes import Cause
from pymc_vbdiag.result.flags import FAULTS
from pymc_vbdiag.result.tally import all_variables, tally

LINE_WIDTH = 100
# A line may end with code in backticks, which is printed by itself.
ENDS_WITH_CODE = re.compile(r"(.*?),? `([^`]+)`\.")


def write_verdict(
    table: pd.DataFrame, clauses: Sequence[str], *, is_of_fit: bool
) -> dict[str, str]:
    """Return the attributes ``verdict``, one sentence, and ``advice``, a line for each clause."""
    clauses = [_state_of_fit(table) if is_of_fit else _state_of_posterior(table), *clauses]
    lines = [f"{clause[0].upper()}{clause[1:]}." for clause in clauses]
    return {"verdict": "; ".join(clauses) + ".", "advice": "\n".join(lines)}


def as_clauses(causes: Sequence[Cause]) -> list[str]:
    """Return a clause for each cure, after all the findings that it is for."""
    findings: dict[str | int, list[str]] = {}
    for index, cause in enumerate(causes):
        findings.setdefault(cause.cure or index, []).append(cause.what)
    return [
        ", and ".join(whats) + (f": {cure}" if isinstance(cure, str) else "")
        for cure, whats in findings.items()
    ]


def stored_clauses(attrs: dict[str, Any]) -> list[str]:
    """Return the clauses that a result's verdict was written from."""
    lines = attrs["advice"].splitlines()[1:]
    return [line[0].lower() + line[1:].removesuffix(".") for line in lines]


def _state_of_posterior(table: pd.DataFrame) -> str:
    if table["reliable"].all():
        return f"The posterior is reliable{all_variables(table)}"
    return f"The posterior is not reliable for {tally(table, ~table['reliable'])}"


def _state_of_fit(table: pd.DataFrame) -> str:
    is_faulty, is_undecided = table["flag"].isin(FAULTS), table["flag"] == "unknown"
    if is_faulty.any():
        state = f"The fit is wrong for {tally(table, is_faulty)}"
    elif is_undecided.any():
        state = f"The fit could be neither confirmed nor refuted for {tally(table, is_undecided)}"
    else:
        return f"The fit is ok{all_variables(table)}"
    if table["reliable"].all():
        return f"{state}; the corrected draws are reliable"
    return f"{state}; the correction is not reliable for {tally(table, ~table['reliable'])}"


def print_verdict(result: Any, remark: str = "") -> None:
    """Print one line for a clean fit, and otherwise a line per cause as well."""
    print_advice(result["diagnostics"].attrs["advice"], remark)


def print_advice(advice: str, remark: str = "") -> None:
    """Print a headline, and the other lines as a list."""
    headline, *lines = advice.splitlines()
    print(textwrap.fill(headline, LINE_WIDTH))
    for line in filter(None, [*lines, remark]):
        text, code = found.groups() if (found := ENDS_WITH_CODE.fullmatch(line)) else (line, "")
        print(textwrap.fill(text, LINE_WIDTH, initial_indent="- ", subsequent_indent="  "))
        if code:
            print(f"      {code}")
