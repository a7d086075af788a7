"""The peer benchmark's tables, in Markdown, and its plot."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

FORMATS = {
    "right": ("Right", "{:.1%}"),
    "evals": ("Evaluations", "{:,.0f}"),
    "seconds": ("Seconds", "{:,.1f}"),
    "running": ("Without compiling", "{:,.1f}"),
    "memory": ("Peak GB", "{:.2f}"),
}
COLUMNS = ["posterior", "params", "method", *FORMATS, "in_model", "note"]
# Each ratio: one method's cost over that of one of ours.
RATIOS = {
    "Evaluations": ("nutpie", "evals", "check", "evals"),
    "First run": ("nutpie", "seconds", "check", "seconds"),
    "Compiled": ("nutpie", "running", "check, again", "seconds"),
    "Shortest: first run": ("nutpie, shortest", "seconds", "check", "seconds"),
    "`fit`: first run": ("nutpie", "seconds", "fit", "seconds"),
    "`fit`: evaluations over `check`": ("fit", "evals", "check", "evals"),
}
GENERATED = r"(?:tall|wide)_\d+$"
MARKERS = dict(
    zip(
        [
            "check",
            "fit",
            "nutpie",
            "nutpie, shortest",
            "ADVI",
            "full-rank ADVI",
            "Laplace",
            "Pathfinder",
            "DADVI",
        ],
        "oXsDv^<>P",
        strict=True,
    )
)


def tables(runs: pd.DataFrame) -> str:
    """Return the summary of the real posteriors, and the ratios to nutpie."""
    runs = runs.reindex(columns=COLUMNS)
    real = runs[~runs["posterior"].str.match(GENERATED)]
    parts = [_summary(real)] if len(real) else []
    if {"check", "nutpie"} <= set(runs["method"]):
        parts.append(_against_nutpie(runs))
    return "\n\n".join(parts)


def _markdown(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))


def _cell(template: str, value: Any) -> str:
    return "" if pd.isna(value) else template.format(value).replace("100.0%", "100%")


def _summary(runs: pd.DataFrame) -> str:
    """Tabulate each method's mean share right and its median costs, over the runs that ended."""
    rows = []
    for method, own in runs.groupby("method", sort=False):
        values = own[list(FORMATS)].median()
        values["right"] = own["right"].mean()
        counts = [str(own["right"].count()), str((own["right"] == 1).sum())]
        rows.append([str(method), *counts, *(_cell(f, values[k]) for k, (_, f) in FORMATS.items())])
    return _markdown(["Method", "Ended", "All right", *(t for t, _ in FORMATS.values())], rows)


def _against_nutpie(runs: pd.DataFrame) -> str:
    """Tabulate nutpie's costs over those of `check`."""
    costs = runs.drop_duplicates(["method", "posterior"]).set_index(["method", "posterior"])
    ratios = pd.DataFrame(
        {
            title: costs.loc[peer, peer_cost] / costs.loc[own, own_cost]
            for title, (peer, peer_cost, own, own_cost) in RATIOS.items()
            if peer in costs.index and own in costs.index
        }
    ).reindex(runs["posterior"].unique())
    real = ~ratios.index.str.match(GENERATED)
    if real.any():
        middle = ratios[real].median().to_frame("median").T
        ratios = pd.concat([ratios[real], middle, ratios[~real]])
    rows = ([str(name), *(_cell("{:,.2f}", v) for v in row)] for name, row in ratios.iterrows())
    return _markdown(["Posterior", *ratios.columns], rows)


def plot(runs: pd.DataFrame, path: Path) -> None:
    """Draw the share right against each cost: every run small, and each method's middle large."""
    runs = runs.reindex(columns=COLUMNS).dropna(subset="right")
    costs = {
        "evals": "Evaluations",
        "seconds": "Seconds with compilation",
        "running": "Seconds without",
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 4.2), sharey=True, layout="constrained")
    for ax, (cost, label) in zip(axes, costs.items(), strict=True):
        for index, (method, marker) in enumerate(MARKERS.items()):
            if len(own := runs[runs["method"] == method]):
                style: dict[str, Any] = {"marker": marker, "color": f"C{index}"}
                ax.scatter(own[cost], 100 * own["right"], s=14, alpha=0.4, linewidths=0, **style)
                middle = np.median(own[cost]), 100 * own["right"].mean()
                ax.scatter(
                    *middle, s=120, edgecolors="black", zorder=9 - index, label=method, **style
                )
        ax.set(xscale="log", xlabel=label)
        ax.set_xlim(left=min(ax.get_xlim()[0], 1) if cost == "seconds" else None)
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("Parameters right (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=110)
    plt.close(figure)
