"""Several fits side by side: how much of each is right, and how wrong its worst part is."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.result.flags import FAULTS, Tolerances

SHARES = ["ok", "unknown", *FAULTS]
# Hatching tells the faults apart without colour.
HATCHES = {"shifted": "xx", "too_narrow": "//", "too_wide": "\\\\"}
PANELS = 3
ROW_INCHES = 0.4
# A logarithmic axis has no place for zero, so shifts are drawn from this share of the tolerance.
SMALLEST_SHIFT = 0.04


def plot_compare(table: pd.DataFrame, *, ax: Any = None) -> Array:
    """Plot the ranking that `compare` returned, with the best fit at the top.

    The first panel has each fit's shares of the flags. The others have its largest mean shift, and
    its sd ratio that is furthest from 1. The grey bands are the tolerances. A hollow marker means
    that some of the estimate is not reliable.

    Parameters
    ----------
    table : pandas.DataFrame
        What `compare` returned, or some of its rows.
    ax : sequence of three matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    numpy.ndarray
        The three axes.
    """
    _require_ranking(table)
    if ax is not None and np.size(ax) != PANELS:
        raise ValueError(f"Expected `ax` to be {PANELS} Matplotlib Axes, got {np.size(ax)}.")
    axes = canvas.get_panels(ax, PANELS, (2.9, 1.0 + ROW_INCHES * len(table)))
    shares, shifts, ratios = axes
    mean_tolerance = table.attrs.get("mean_tolerance", Tolerances.mean)
    sd_tolerance = table.attrs.get("sd_tolerance", Tolerances.sd)
    handles = _draw_shares(shares, table)

    smallest = SMALLEST_SHIFT * mean_tolerance
    _draw_worst(shifts, table, table["worst_shift"].clip(lower=smallest), smallest, mean_tolerance)
    shifts.set_xlabel("worst mean shift\n(posterior sds)")
    _draw_worst(ratios, table, table["worst_sd_ratio"], 1 / sd_tolerance, sd_tolerance)
    ratios.set_xlabel("worst sd ratio\n(corrected / fit)")

    for panel in axes:
        panel.set(ylim=(len(table) - 0.5, -0.5), yticks=range(len(table)), yticklabels=[])
    shares.set_yticklabels([style.shorten(str(name)) for name in table.index], **style.PLAIN)
    canvas.panel_legend(axes, handles, "", own_figure=ax is None)
    return axes


def _require_ranking(table: Any) -> None:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected the table that compare returns, got {type(table).__name__}.")
    needed = [*SHARES, "worst_shift", "worst_sd_ratio", "reliable"]
    if missing := [name for name in needed if name not in table]:
        raise ValueError(
            f"Expected the table that compare returns, got one without {shortlist(missing)}."
        )
    if table.empty:
        raise ValueError("Expected a table with at least one fit, got an empty one.")


def _draw_shares(ax: Any, table: pd.DataFrame) -> list[Any]:
    handles, left = [], np.zeros(len(table))
    for flag in SHARES:
        if not (share := table[flag].to_numpy(float)).any():
            continue
        looks = {"color": style.FLAG_STYLES[flag][1], "hatch": HATCHES.get(flag), "label": flag}
        places = np.arange(len(table))
        handles.append(ax.barh(places, share, 0.7, left, edgecolor=ax.get_facecolor(), **looks))
        left = left + share
    ax.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="share of the\nelements")
    ax.xaxis.set_major_formatter("{x:.0%}")
    return handles


def _draw_worst(ax: Any, table: pd.DataFrame, values: pd.Series, low: float, high: float) -> None:
    """Mark each fit's value beside the band that is tolerated, or write it if no axis has it."""
    numbers, places = values.to_numpy(float), np.arange(len(table))
    is_drawn = np.isfinite(numbers) & (numbers > 0)
    faces = [style.ink() if share == 1 else "none" for share in table["reliable"][is_drawn]]
    ax.axvspan(low, high, color=style.NEUTRAL, alpha=0.2, linewidth=0)
    ax.scatter(
        numbers[is_drawn], places[is_drawn], facecolors=faces, edgecolors=style.ink(), zorder=3
    )
    for place in places[~is_drawn]:
        position = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
        ax.text(0.5, place, "not finite", fontsize=style.font(style.SMALL), **position)
    ax.grid(axis="y", color=style.NEUTRAL, alpha=0.3, linestyle=":")
    canvas.log_axis(ax, "x", np.r_[numbers, low, high], crowded=True)
