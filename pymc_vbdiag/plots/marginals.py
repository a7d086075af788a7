"""The fit's density over the corrected one."""

from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.densities import density_curve, finite
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, has_fit, select
from pymc_vbdiag.result.tables import element_table, read_draws

# A peak is cut off at this multiple of the other, which would otherwise look flat.
MAX_PEAK_RATIO = 6
MAX_TITLE = 30


def plot_marginals(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    max_params: int = 12,
    ax: Any = None,
) -> Array:
    """Plot the fit's density over the corrected one, a panel per parameter on the user's scale.

    The fit is the dashed line. The correction is shaded, or hatched where it is unreliable.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The parameters to draw, as in `summary`; all by default.
    max_params : int
        The number of panels, worst first. The legend counts the rest.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, one parameter in each; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One-dimensional: the panels that were drawn, worst first.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    max_params = as_count("max_params", max_params, 1)
    table = element_table(result, select(result, var_names, coords, filter_vars))
    axes = canvas.get_panels(ax, min(max_params, len(table)), (2.7, 1.7))
    shown = table.iloc[: len(axes)]
    corrected, fitted = (read_draws(result, name, shown) for name in ("posterior", "approximation"))
    for column, (panel, row) in enumerate(zip(axes, shown.itertuples(), strict=True)):
        _draw_panel(panel, corrected[:, column], fitted[:, column], row.reliable)
        state = ", ".join(filter(None, [row.flag, "" if row.reliable else "unreliable"]))
        name = style.shorten(row.Index)
        title = (": " if len(name + state) <= MAX_TITLE else "\n").join(filter(None, [name, state]))
        panel.set_title(title, fontsize=style.font(style.SMALL), fontweight="normal", **style.PLAIN)

    handles: list[Any] = []
    if has_fit(result):
        handles.append(Line2D([], [], color=style.FIT, linestyle="--", label="fit"))
    for reliable, label in ((True, "corrected"), (False, "corrected, unreliable")):
        if (shown["reliable"] == reliable).any():
            handles.append(Patch(label=label, **_shading(reliable)))
    note = style.worst_of(len(shown), len(table), is_ranked=has_fit(result))
    canvas.panel_legend(axes, handles, note, own_figure=ax is None)
    return axes


def _draw_panel(ax: Any, corrected: Array, fitted: Array, reliable: bool) -> None:
    peaks = []
    lines = (corrected, "corrected", style.CORRECTED, "-"), (fitted, "fit", style.FIT, "--")
    for draws, label, colour, dashes in lines:
        options = {"label": label, "color": colour, "linestyle": dashes}
        if not len(draws := finite(draws)):
            continue
        if (curve := density_curve(draws)) is None:
            ax.axvline(np.median(draws), **options)
            continue
        ax.plot(*curve, **options)
        peaks.append(curve[1].max())
        if label == "corrected":
            ax.fill_between(*curve, linewidth=0, **_shading(reliable))
    if peaks:
        ax.set_ylim(0, 1.08 * min(max(peaks), MAX_PEAK_RATIO * min(peaks)))
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=4)
    ax.tick_params(labelsize=style.font(style.SMALL))


def _shading(reliable: bool) -> dict[str, Any]:
    if reliable:
        return {"facecolor": (style.CORRECTED, 0.25), "edgecolor": style.CORRECTED}
    return {"facecolor": "none", "edgecolor": (style.CORRECTED, 0.6), "hatch": "///"}
