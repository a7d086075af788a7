"""The fit's contours over the corrected draws."""

from typing import Any

import numpy as np
from scipy import stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.breaks import break_handle, show_spans
from pymc_vbdiag.plots.densities import bulk, density_surface, finite
from pymc_vbdiag.plots.dependence import distortion, effective_draws, worst_pairs
from pymc_vbdiag.plots.modes import Modes, Places
from pymc_vbdiag.plots.naming import name_points
from pymc_vbdiag.result.mode_table import as_percent
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, has_fit, own_params, select
from pymc_vbdiag.result.tables import element_table, read_draws

MASSES = (0.5, 0.9)
# Pairs are sought among this many of the worst parameters.
MAX_CANDIDATES = 200
# A positive parameter more skewed than this gets a logarithmic axis, on which a funnel shows.
LOG_SKEW = 1.0
# Contours that span less than this share of a panel could be missed, so a cross marks them.
MIN_CONTOUR = 0.04


def plot_pairs(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    max_pairs: int = 6,
    ax: Any = None,
) -> Array:
    """Plot the fit's contours over the corrected draws, for the most distorted pairs.

    A pair is distorted if the fit misses its correlation, or the way in which one parameter's
    spread changes with the other. The contours hold 50% and 90% of the fit. The draws are on the
    user's scale, and are crosses where the correction is unreliable. Each of several modes is
    named by its share of the mass. A grey band is a break in an axis, where nothing lies.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The parameters to pair, as in `summary`; by default the free variables.
    max_pairs : int
        The number of panels. The legend counts the rest.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, one pair in each; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One-dimensional: the panels that were drawn, the most distorted first.

    Raises
    ------
    ValueError
        If fewer than two parameters are selected.
    """
    max_pairs = as_count("max_pairs", max_pairs, 1)
    table = element_table(result, select(result, var_names, coords, filter_vars))
    if var_names is None and (free := table["variable"].isin(own_params(result))).sum() > 1:
        table = table[free]
    if len(table) < 2:
        raise ValueError(
            f"Expected at least two parameters to pair, got only {table.index[0]}. "
            "Use plot_marginals for one."
        )
    if (modes := Modes(result)) and not has_fit(result):
        table = modes.separating_first(table)
    rows = table.iloc[:MAX_CANDIDATES]
    corrected, fitted = (read_draws(result, name, rows) for name in ("posterior", "approximation"))
    axes = canvas.get_panels(ax, min(max_pairs, _pair_count(len(rows))), (2.9, 2.5))
    # Without a fit, the pairs that are furthest from independent come first.
    other = fitted if has_fit(result) else np.random.default_rng(0).permuted(corrected, axis=0)
    scores = distortion(corrected, other, effective_draws(result))

    clouds, located = {}, []
    for panel, pair in zip(axes, worst_pairs(scores, len(axes)), strict=True):
        both = rows.iloc[list(pair)]
        reliable = bool(both["reliable"].all())
        clouds[reliable] = _draw_cloud(panel, finite(corrected[:, pair]), reliable)
        located.append(modes.places(corrected[:, pair], list(both.index)))
        own = modes.split(corrected[:, pair], are_corrected=True)
        _draw_fit(panel, own, modes.split(fitted[:, pair], are_corrected=False), located[-1])
        panel.set_xlabel(style.shorten(both.index[0]), fontsize=style.font(), **style.PLAIN)
        panel.set_ylabel(style.shorten(both.index[1]), fontsize=style.font(), **style.PLAIN)
        panel.tick_params(labelsize=style.font(style.SMALL))

    handles = _handles(axes, list(clouds.values()), has_fit(result))
    note = style.worst_of(len(axes), _pair_count(len(rows)), "pairs")
    if len(rows) < len(table):
        note = f"Worst {len(axes)} pairs among the worst {len(rows)} of {len(table):,} parameters"
    canvas.panel_legend(axes, handles, note, own_figure=ax is None)
    for panel, places in zip(axes, located, strict=True):
        _write_shares(panel, places)
    return axes


def _handles(axes: Array, clouds: list[dict[str, Any]], is_of_fit: bool) -> list[Any]:
    from matplotlib.lines import Line2D

    label = f"fit ({' and '.join(f'{mass:.0%}' for mass in MASSES)})"
    handles: list[Any] = [Line2D([], [], color=style.FIT, label=label)] if is_of_fit else []
    handles += [Line2D([], [], color=style.CORRECTED, linestyle="none", **one) for one in clouds]
    is_broken = any("function" in (panel.get_xscale(), panel.get_yscale()) for panel in axes)
    return handles + [break_handle()] * is_broken


def _draw_cloud(ax: Any, corrected: Array, reliable: bool) -> dict[str, Any]:
    """Draw the corrected draws of one pair, and return how they are marked."""
    marks: dict[str, Any] = {
        "marker": "." if reliable else "x",
        "label": "corrected draws" if reliable else "corrected draws, unreliable",
    }
    ax.scatter(*corrected.T, s=12, color=style.CORRECTED, alpha=0.45, linewidths=0.6, **marks)
    return marks


def _draw_fit(ax: Any, corrected: list[Array], fitted: list[Array], places: Places) -> None:
    """Draw the contours of each part of the fit, and bring them and every mode into view."""
    has_modes = len(places.shares) > 1 or len(corrected) > 1
    if not corrected or not (fitted or has_modes):
        return
    logged = []
    for side, which in enumerate("xy"):
        spans = [bulk(part[:, side]) for part in corrected + fitted] + places.spans(side)
        ends = np.concatenate(spans)
        least = min(part[:, side].min() for part in corrected + fitted)
        # A second mode would pass for a long tail.
        logged.append(not has_modes and least > 0 and _needs_log(corrected[0][:, side]))
        if logged[side]:
            canvas.log_axis(ax, which, ends, crowded=True)
            continue
        ax.locator_params(axis=which, nbins=4)
        if has_modes:
            show_spans(ax, which, spans)
        elif margin := 0.08 * np.ptp(ends):
            ax.set(**{f"{which}lim": (ends.min() - margin, ends.max() + margin)})
    for part in fitted:
        _draw_contours(ax, finite(part), logged)


def _draw_contours(ax: Any, fitted: Array, logged: list[bool]) -> None:
    from matplotlib.patheffects import withStroke

    flattened = fitted.copy()
    flattened[:, logged] = np.log(fitted[:, logged])
    if (surface := density_surface(flattened, MASSES)) is None:
        ax.scatter(*fitted.T, s=12, color=style.FIT, marker="+")
        return
    *grid, density, levels = surface
    x, y = (np.exp(side) if log else side for side, log in zip(grid, logged, strict=True))
    contours = ax.contour(x, y, density, levels, colors=style.FIT, linewidths=1.8)
    # A rim in the background's colour sets the line off from the draws without hue.
    contours.set_path_effects([withStroke(linewidth=3.4, foreground=ax.get_facecolor())])
    to_panel = ax.transScale + ax.transLimits
    if np.ptp(to_panel.transform(fitted), axis=0).max() < MIN_CONTOUR:
        ax.scatter(*np.median(fitted, axis=0), s=90, color=style.FIT, marker="+", zorder=3)


def _write_shares(ax: Any, places: Places) -> None:
    shares, centres = places.distinct()
    if len(shares):
        # The ring also shows a mode that is too light to have a draw.
        ax.scatter(*centres.T, s=30, facecolors="none", edgecolors=style.ink(), zorder=3)
        name_points(ax, list(map(as_percent, shares)), centres)
        for text in ax.texts[-len(shares) :]:
            text.set_bbox({"facecolor": ax.get_facecolor(), "alpha": 0.8, "linewidth": 0, "pad": 1})


def _needs_log(corrected: Array) -> bool:
    if np.ptp(corrected) < 1e-6 * corrected.max():
        return False
    return bool(stats.skew(corrected) > LOG_SKEW)


def _pair_count(size: int) -> int:
    return size * (size - 1) // 2
