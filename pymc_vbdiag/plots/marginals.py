"""The fit's density over the corrected one."""

from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.breaks import break_handle, show_spans
from pymc_vbdiag.plots.densities import bulk, is_constant, mixture_curve
from pymc_vbdiag.plots.modes import Modes, Places
from pymc_vbdiag.result.mode_table import as_percent
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, has_fit, select
from pymc_vbdiag.result.tables import element_table, read_draws

# A peak is cut off at this multiple of the other, which would otherwise look flat.
MAX_PEAK_RATIO = 6
# Modes are cut off later, since two that are both cut off would look equally heavy.
MAX_MODES_PEAK_RATIO = 20
MAX_TITLE = 30
# Whole numbers in a wider range than this are close enough together to be smoothed.
MAX_BARS = 20
# The share of a panel's height that a row of the modes' shares takes,
SHARE_HEIGHT = 0.16
# and of its width that one of them does.
SHARE_WIDTH = 0.2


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
    A count or a yes-or-no quantity has bars.
    Several modes are smoothed one by one, and have their shares of the mass written above them.
    A grey band is a break in the axis, where nothing lies; the scale is the same on both sides.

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
    max_params = as_count("max_params", max_params, 1)
    table = element_table(result, select(result, var_names, coords, filter_vars))
    if (modes := Modes(result)) and not has_fit(result):
        table = modes.separating_first(table)
    axes = canvas.get_panels(ax, min(max_params, len(table)), (2.7, 1.7))
    shown = table.iloc[: len(axes)]
    corrected, fitted = (read_draws(result, name, shown) for name in ("posterior", "approximation"))
    for column, (panel, row) in enumerate(zip(axes, shown.itertuples(), strict=True)):
        own, fit = corrected[:, [column]], fitted[:, [column]]
        if _has_few_values(np.r_[own, fit]):
            _draw_bars(panel, own, fit, row.reliable)
        else:
            parts = modes.split(own, are_corrected=True), modes.split(fit, are_corrected=False)
            _draw_densities(panel, *parts, row.reliable)
            if modes:
                _show_modes(panel, [*parts[0], *parts[1]], modes.places(own, [row.Index]))
        panel.tick_params(labelsize=style.font(style.SMALL))
        state = ", ".join(filter(None, [row.flag, "" if row.reliable else "unreliable"]))
        name = style.shorten(row.Index)
        title = (": " if len(name + state) <= MAX_TITLE else "\n").join(filter(None, [name, state]))
        panel.set_title(title, fontsize=style.font(style.SMALL), fontweight="normal", **style.PLAIN)

    handles = _handles(has_fit(result), shown["reliable"].to_numpy())
    handles += [break_handle()] * any(panel.get_xscale() == "function" for panel in axes)
    note = style.worst_of(len(shown), len(table), is_ranked=has_fit(result))
    canvas.panel_legend(axes, handles, note, own_figure=ax is None)
    return axes


def _handles(is_of_fit: bool, is_reliable: Array) -> list[Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = []
    if is_of_fit:
        handles.append(Line2D([], [], color=style.FIT, linestyle="--", label="fit"))
    for reliable, label in ((True, "corrected"), (False, "corrected, unreliable")):
        if (is_reliable == reliable).any():
            handles.append(Patch(label=label, **_shading(reliable)))
    return handles


def _has_few_values(draws: Array) -> bool:
    values = np.unique(draws)
    is_whole = np.isfinite(values).all() and (values == values.round()).all()
    return bool(is_whole and 0 < np.ptp(values) < MAX_BARS)


def _draw_bars(ax: Any, corrected: Array, fitted: Array, reliable: bool) -> None:
    """Draw the probability of each whole number, which smoothing would spread between them."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    outline = {"facecolor": "none", "edgecolor": style.FIT, "linestyle": "--", "linewidth": 1.5}
    bars = (corrected, "corrected", 0.6, _shading(reliable)), (fitted, "fit", 0.4, outline)
    for draws, label, width, options in bars:
        values, counts = np.unique(draws, return_counts=True)
        ax.bar(values, counts / max(len(draws), 1), width, label=label, **options)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _draw_densities(ax: Any, corrected: list[Array], fitted: list[Array], reliable: bool) -> None:
    """Draw the two densities, each from a column of draws for each mode."""
    peaks = []
    lines = (corrected, "corrected", style.CORRECTED, "-"), (fitted, "fit", style.FIT, "--")
    for parts, label, colour, dashes in lines:
        options = {"label": label, "color": colour, "linestyle": dashes}
        for part in filter(is_constant, parts):
            ax.axvline(np.median(part), **options)
        if (found := mixture_curve([part[:, 0] for part in parts])) is None:
            continue
        grid, density, heavy_peaks = found
        ax.plot(grid, density, **options)
        peaks += [density.max(), *heavy_peaks]
        if label == "corrected":
            ax.fill_between(grid, density, linewidth=0, **_shading(reliable))
    if peaks:
        ratio = MAX_MODES_PEAK_RATIO if len(corrected) > 1 else MAX_PEAK_RATIO
        ax.set_ylim(0, 1.08 * min(max(peaks), ratio * min(peaks)))
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=4)


def _show_modes(ax: Any, parts: list[Array], places: Places) -> None:
    """Bring every mode into view, and write the shares above the curves."""
    if spans := [*map(bulk, parts), *places.spans(0)]:
        show_spans(ax, "x", spans)
    shares, centres = places.distinct()
    if not len(shares):
        return
    order = np.argsort(centres[:, 0])
    shares, centres = shares[order], centres[order, 0]
    to_panel = ax.transScale + ax.transLimits
    across = to_panel.transform(np.column_stack([centres, 0 * centres]))[:, 0]
    rows = 2 if np.diff(across).min() < SHARE_WIDTH else 1
    ax.set_ylim(0, ax.get_ylim()[1] / (1 - rows * SHARE_HEIGHT))
    for index, (share, centre) in enumerate(zip(shares, centres, strict=True)):
        height = 1 - SHARE_HEIGHT * (1 + index % rows)
        ax.axvline(centre, ymax=height, color=style.NEUTRAL, linestyle=":", linewidth=0.8)
        ax.text(
            centre,
            height,
            as_percent(share),
            transform=ax.get_xaxis_transform(),
            ha="center",
            va="bottom",
            fontsize=style.font(style.SMALL),
            bbox={"facecolor": ax.get_facecolor(), "linewidth": 0, "pad": 0.5},
            **style.PLAIN,
        )


def _shading(reliable: bool) -> dict[str, Any]:
    if reliable:
        return {"facecolor": (style.CORRECTED, 0.25), "edgecolor": style.CORRECTED}
    return {"facecolor": "none", "edgecolor": (style.CORRECTED, 0.6), "hatch": "///"}
