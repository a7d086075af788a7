"""The peer benchmark's tables, in Markdown, and its plot."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.peers.markdown import cell, table

FORMATS = {
    "right": ("Right", "{:.1%}"),
    "evals": ("Evaluations", "{:,.0f}"),
    "seconds": ("Seconds", "{:,.1f}"),
    "running": ("Without compiling", "{:,.1f}"),
    "memory": ("Peak GB", "{:.2f}"),
}
ACCURACY = {
    "posterior": ("Posterior", "`{}`"),
    "params": ("Parameters", "{:,.0f}"),
    "fit_shift": ("Fit's mean off", "{:,.1f}"),
    "evals": ("Evaluations", "{:,.0f}"),
    "right": ("Right", "{:.1%}"),
    "reliable": ("Reliable", "{:.1%}"),
    "false_reliable": ("False reliable", "{:.0f}"),
    "sd_off": ("sd off", "{:.3f}"),
    "mean_off": ("Mean off", "{:.2f}"),
}
COLUMNS = list({"method": None, "settled": None} | ACCURACY | FORMATS)
# Each ratio: one method's cost over that of one of ours.
RATIOS = {
    "Evaluations": ("nutpie", "evals", "check", "evals"),
    "First run": ("nutpie", "seconds", "check", "seconds"),
    "`fit`: first run": ("nutpie", "seconds", "fit", "seconds"),
    "Compiled": ("nutpie", "running", "check, again", "seconds"),
    "Low rank: evaluations": ("nutpie, low rank", "evals", "check", "evals"),
    "Low rank: warm cache": ("nutpie, low rank", "seconds", "check", "seconds"),
    "Shortest: evaluations": ("nutpie, shortest", "evals", "check", "evals"),
    "Shortest: warm cache": ("nutpie, shortest", "seconds", "check", "seconds"),
}
GENERATED = r"(?:tall|wide)_\d+$"
MARKERS = {
    "check": "o",
    "fit": "X",
    "nutpie": "s",
    "nutpie, low rank": "p",
    "nutpie, shortest": "D",
    "ADVI": "v",
    "full-rank ADVI": "^",
    "Laplace": "<",
    "Pathfinder": ">",
    "DADVI": "P",
}


def tables(runs: pd.DataFrame) -> str:
    """Return the accuracy of `check`, each method's summary, and the ratios to nutpie."""
    runs = runs[runs["method"] != "reference"].reindex(columns=COLUMNS)
    checks, real = runs[runs["method"] == "check"], runs[~runs["posterior"].str.match(GENERATED)]
    parts = [_accuracy(checks)] if len(checks) else []
    parts += [_summary(real)] if len(real) else []
    if not (found := ratios(runs).dropna(axis=1, how="all")).empty:
        parts.append(_against_nutpie(found))
    return "\n\n".join(parts)


def _accuracy(checks: pd.DataFrame) -> str:
    rows = ([cell(f, row[k]) for k, (_, f) in ACCURACY.items()] for _, row in checks.iterrows())
    return table((title for title, _ in ACCURACY.values()), rows)


def _summary(runs: pd.DataFrame) -> str:
    """Tabulate each method's mean share right and its median costs, over the runs that ended."""
    rows = []
    for method, own in runs.groupby("method", sort=False):
        values = own[list(FORMATS)].median()
        values["right"] = own["right"].mean()
        counts = [own["right"].count(), own["settled"].eq(True).sum(), own["right"].eq(1).sum()]
        cells = (cell(f, values[k]) for k, (_, f) in FORMATS.items())
        rows.append([str(method), *map(str, counts), *cells])
    titles = (title for title, _ in FORMATS.values())
    return table(["Method", "Ended", "Settled", "All right", *titles], rows)


def ratios(runs: pd.DataFrame) -> pd.DataFrame:
    """Return nutpie's costs over ours by posterior, where both answers are settled."""
    settled = runs[runs["settled"].eq(True)]

    def costs(method: str, cost: str) -> pd.Series:
        return settled[settled["method"] == method].set_index("posterior")[cost]

    found = {title: costs(*one[:2]) / costs(*one[2:]) for title, one in RATIOS.items()}
    return pd.DataFrame(found).reindex(runs["posterior"].unique())


def _against_nutpie(found: pd.DataFrame) -> str:
    real = ~found.index.str.match(GENERATED)
    if real.any():
        found = pd.concat([found[real], found[real].agg(["median", "min", "max"]), found[~real]])
    rows = ([str(name), *(cell("{:,.2f}", v) for v in row)] for name, row in found.iterrows())
    return table(["Posterior", *found.columns], rows)


def plot(runs: pd.DataFrame, path: Path) -> None:
    """Draw the share right against each cost: every run small, and each method's middle large."""
    runs = runs.reindex(columns=COLUMNS).dropna(subset="right")
    costs = {
        "evals": "Evaluations",
        "seconds": "CPU seconds with compilation",
        "running": "CPU seconds without",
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
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=110)
    plt.close(figure)
