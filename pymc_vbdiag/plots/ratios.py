"""The sd ratio by each method, beside the final estimate."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.modes import modes_note
from pymc_vbdiag.result.flags import ERROR_BARS
from pymc_vbdiag.result.refuted import is_refuted
from pymc_vbdiag.result.selection import (
    Coords,
    Filter,
    VarNames,
    read_group,
    read_tolerances,
    require_fit,
    select,
)
from pymc_vbdiag.result.tables import param_table

# Each method's marker, colour and offset within a row.
METHOD_STYLES = {
    "affine": ("x", "C1", -0.3),
    "marginal": ("+", "C2", -0.15),
    "stepwise": ("1", "C3", 0.24),
}


def plot_ratios(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    max_params: int = 15,
    ax: Any = None,
) -> Any:
    """Plot the sd ratio by each method and by the final estimate, per unconstrained parameter.

    To the right of the band the fit is too narrow, and to its left too wide. The final estimate
    has a bar of two Monte Carlo errors each way, and is hollow where it is unreliable. A method has
    no marker where it measured no marginal sd, and a box around any that is refuted.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The free variables to draw, as in `summary`; all by default.
    max_params : int
        The number of rows, worst first. The title counts the rest.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    max_params = as_count("max_params", max_params, 1)
    require_fit(result, "plot_ratios")
    table = param_table(result, select(result, var_names, coords, filter_vars))
    shown, tolerance = table.iloc[:max_params], read_tolerances(result).sd
    rows = np.arange(len(shown))
    ratios, remarks = _method_ratios(result, shown)

    ax = canvas.get_axis(ax, (7.5, max(0.9 + 0.32 * len(shown), 1.9)))
    band = ax.axvspan(1 / tolerance, tolerance, color=style.NEUTRAL, alpha=0.18, linewidth=0)
    band.set_label("tolerance")
    ax.axvline(1, color=style.NEUTRAL, linewidth=0.8)
    final = shown["sd_ratio"].to_numpy()
    error = ERROR_BARS * (shown["mcse_sd"] / shown["vi_sd"]).to_numpy()
    handles = _draw_final(ax, final, error, shown["reliable"].to_numpy(dtype=bool))
    for method, values in ratios.items():
        marker, colour, offset = METHOD_STYLES[method]
        options = {"color": colour, "markersize": 7, "markeredgewidth": 1.5, "label": method}
        handles += ax.plot(values, rows + offset, linestyle="none", marker=marker, **options)
    handles += _box_refuted(ax, result, shown, ratios)

    # A bar that reaches nearly to zero would stretch a logarithmic axis without end.
    ends = np.r_[np.maximum(final - error, final / 2), final, final + error]
    canvas.log_axis(ax, "x", np.concatenate([ends, *ratios.values(), [1 / tolerance, tolerance]]))
    ax.set_yticks(rows, [style.shorten(label) for label in shown["name"]], **style.PLAIN)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.grid(False, axis="y")
    for row in rows[1:]:
        ax.axhline(row - 0.5, color=style.NEUTRAL, alpha=0.25, linewidth=0.6)
    ax.set_xlabel("sd ratio (estimate / fit), unconstrained")
    blanks = [ax.plot([], [], linestyle="none", label=remark)[0] for remark in remarks]
    canvas.side_legend(ax, [*handles, band, *blanks])
    note = modes_note(result, "the methods read one, and the final estimate all")
    canvas.set_note(ax, style.worst_of(len(shown), len(table)), note)
    return ax


def _method_ratios(result: Any, shown: pd.DataFrame) -> tuple[dict[str, Array], list[str]]:
    """Return the ratios of the methods that have some, and why the others that ran have none."""
    ratios, remarks = {}, []
    for method in METHOD_STYLES:
        if (group := get_group(result, method)) is None:
            continue
        values = group["sd"].values[shown["position"].to_numpy()] / shown["vi_sd"].to_numpy()
        if group.attrs.get("conditional"):
            remarks.append(f"{method} left out:\nconditional sds only")
        elif np.isfinite(values).any():
            ratios[method] = values
        else:
            remarks.append(f"{method}: not measured")
    return ratios, remarks


def _box_refuted(ax: Any, result: Any, shown: pd.DataFrame, ratios: dict[str, Array]) -> list[Any]:
    found, places = read_group(result, "diagnostics"), []
    for method, values in ratios.items():
        wrong = is_refuted(read_group(result, method), found)[shown["position"].to_numpy()]
        places += [(values[row], row + METHOD_STYLES[method][2]) for row in np.flatnonzero(wrong)]
    options = {"color": style.NEUTRAL, "markerfacecolor": "none", "markersize": 11}
    return ax.plot(*np.transpose(places), "s", label="refuted", **options) if places else []


def _draw_final(ax: Any, ratio: Array, error: Array, reliable: Array) -> list[Any]:
    handles = []
    for rows, label, face in ((reliable, "final", None), (~reliable, "final, unreliable", "none")):
        if rows.any():
            bars = ax.errorbar(
                ratio[rows],
                np.flatnonzero(rows),
                xerr=np.where(np.isfinite(error[rows]), error[rows], np.nan),
                fmt="o",
                color=style.CORRECTED,
                markerfacecolor=face or style.CORRECTED,
                markersize=6,
                markeredgewidth=1.2,
                elinewidth=1.5,
                capsize=3,
                label=label,
            )
            handles.append(bars)
    return handles
