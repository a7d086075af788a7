"""The overview: how far each parameter's fit is off, in place and in width."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.modes import modes_note
from pymc_vbdiag.plots.naming import name_points
from pymc_vbdiag.result.flags import FAULTS
from pymc_vbdiag.result.selection import (
    Coords,
    Filter,
    VarNames,
    read_tolerances,
    require_fit,
    select,
)
from pymc_vbdiag.result.tables import element_table
from pymc_vbdiag.result.tally import all_variables, tally

# Beyond this many tolerances a linear axis would shrink the box to a line.
MAX_LINEAR_SHIFT = 24


def plot_flags(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    max_labels: int = 6,
    ax: Any = None,
) -> Any:
    """Plot each parameter's mean shift against its sd ratio, on the user's scale.

    The fit is within the tolerances inside the box. Above it the fit is too narrow, below it too
    wide, and to either side shifted. A hollow marker is an unreliable estimate, and a small pale
    one belongs to a Deterministic.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The parameters to draw, as in `summary`; all by default.
    max_labels : int
        How many of the worst parameters to name, free ones first. The legend counts them all.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.patches import Rectangle

    max_labels = as_count("max_labels", max_labels, 0)
    require_fit(result, "plot_flags")
    table = element_table(result, select(result, var_names, coords, filter_vars))
    tolerances = read_tolerances(result)
    drawn = table[np.isfinite(table[["mean_shift", "sd_ratio"]]).all(axis=1) & (table.sd_ratio > 0)]
    shift, ratio = drawn["mean_shift"], drawn["sd_ratio"]

    ax = canvas.get_axis(ax, (7.0, 3.6))
    box = Rectangle(
        (-tolerances.mean, 1 / tolerances.sd),
        2 * tolerances.mean,
        tolerances.sd - 1 / tolerances.sd,
        facecolor=(style.NEUTRAL, 0.15),
        edgecolor=style.NEUTRAL,
        linestyle="--",
        label="tolerance",
    )
    ax.add_patch(box)
    handles = []
    for is_derived, rows in drawn.groupby("is_derived"):
        is_minor = bool(is_derived) and not drawn["is_derived"].all()
        handles += style.scatter_by_flag(
            ax, rows["mean_shift"], rows["sd_ratio"], rows, is_derived=is_minor
        )
    _shift_axis(ax, shift.to_numpy(), tolerances.mean)
    canvas.log_axis(ax, "y", np.r_[ratio, tolerances.sd**-1.5, tolerances.sd**1.5])
    ax.set_xlabel("mean shift (posterior sds)")
    ax.set_ylabel("sd ratio (corrected / fit)")
    canvas.side_legend(ax, [*handles, box])

    note = _headline(table)
    if missing := len(table) - len(drawn):
        note += f"\n{missing:,} not drawn: no finite estimate"
    canvas.set_note(ax, note, modes_note(result, "the corrected mean and sd are over all of them"))
    # Among many, the name of a parameter that is ok says nothing.
    is_named = (drawn["flag"] != "ok") | (len(drawn) <= max_labels)
    ranked = drawn.iloc[np.lexsort([drawn["is_derived"], ~is_named])]
    labels = list(ranked.index[: min(max_labels, is_named.sum())])
    name_points(ax, labels, ranked[["mean_shift", "sd_ratio"]].to_numpy())
    return ax


def _headline(table: pd.DataFrame) -> str:
    states = {"wrong": table["flag"].isin(FAULTS), "undecided": table["flag"] == "unknown"}
    for state, rows in states.items():
        if rows.any():
            counts = tally(table, rows, with_names=False).replace(" and ", "\nand ")
            return f"The fit is {state} for {counts}"
    return f"The fit is ok{all_variables(table)}"


def _shift_axis(ax: Any, shift: Any, tolerance: float) -> None:
    ends = np.array([shift.min(initial=-2 * tolerance), shift.max(initial=2 * tolerance)])
    if np.abs(ends).max() > MAX_LINEAR_SHIFT * tolerance:
        ax.set_xscale("symlog", linthresh=1.0)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.get_major_locator().set_params(numticks=7)
    else:
        ax.locator_params(axis="x", nbins=6)
    scale = ax.xaxis.get_transform()
    ends = scale.transform(ends)
    ax.set_xlim(*scale.inverted().transform(ends + 0.1 * np.ptp(ends) * np.array([-1, 1])))
