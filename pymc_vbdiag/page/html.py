"""The report that shows itself in a notebook, and is written as one file."""

import os
import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from pymc_vbdiag.page.figures import main_figures
from pymc_vbdiag.page.tables import mode_rows, parameter_rows, variable_rows
from pymc_vbdiag.result.flags import FAULTS
from pymc_vbdiag.result.selection import has_fit, has_flags, read_group, select
from pymc_vbdiag.result.tables import element_table

# The verdict puts code in backticks.
CODE = re.compile(r"`([^`]+)`")


class HtmlReport:
    """What `html_report` returns. A notebook shows it, and `page` is the text of its file."""

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content

    @property
    def page(self) -> str:
        """The whole HTML document."""
        return _templates().get_template("page.html").render(self._content)

    def _repr_html_(self) -> str:
        return _templates().get_template("report.html").render(self._content)

    def __repr__(self) -> str:
        return f"<HtmlReport: {self._content['headline']}>"


def html_report(result: Any, path: str | os.PathLike[str] | None = None) -> HtmlReport:
    """Show the verdict, any modes, the table with its faults marked and the main plots.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check`, `fit` or `derive` returned, or a copy reloaded from netCDF.
    path : str or path-like, optional
        Where to write the report as one UTF-8 file, which has no script and needs no network.
        An existing file is replaced.

    Returns
    -------
    HtmlReport
        It shows itself as the last line of a notebook's cell. Its `page` is the file's text.

    Notes
    -----
    A large model's table lists the worst elements, and each variable's own worst few. The rest
    are counted by variable, and `summary` has them all.

    Examples
    --------
    .. code-block:: python

        pm_vbdiag.html_report(result, "check.html")
    """
    if path is not None and not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected `path` to be a string or a path, got {path!r}.")
    report = HtmlReport(_content(result))
    if path is not None:
        Path(path).expanduser().write_text(report.page, "utf-8", errors="xmlcharrefreplace")
    return report


def _content(result: Any) -> dict[str, Any]:
    attrs = read_group(result, "diagnostics").attrs
    elements = element_table(result, select(result, None, None, None))
    headline, *advice = attrs.get("advice", attrs["verdict"]).split("\n")
    return {
        "headline": headline,
        "tone": _tone(elements),
        "advice": [CODE.split(line) for line in advice],
        "has_flags": has_flags(result),
        "has_fit": has_fit(result),
        "attrs": attrs,
        "size": len(elements),
        "modes": mode_rows(result),
        "variables": variable_rows(elements),
        "parameters": parameter_rows(result, elements),
        "figures": main_figures(result, elements),
    }


def _tone(elements: pd.DataFrame) -> str:
    if elements["flag"].isin(FAULTS).any():
        return "fault"
    is_settled = elements["reliable"].all() and not (elements["flag"] == "unknown").any()
    return "ok" if is_settled else "doubt"


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pymc_vbdiag.page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["thousands"] = "{:,.0f}".format
    return environment
