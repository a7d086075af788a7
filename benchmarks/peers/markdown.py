"""Write tables as the docs hold them."""

from collections.abc import Iterable
from typing import Any

import pandas as pd


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Return a table with its first column to the left, and the others to the right."""
    header = list(header)
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))


def cell(template: str, value: Any) -> str:
    """Format a value, and leave a missing one blank."""
    return "" if pd.isna(value) else template.format(value).replace("100.0%", "100%")
