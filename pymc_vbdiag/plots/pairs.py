"""The fit's contours over the corrected draws."""

from typing import Any

import numpy as np
from scipy import stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.densities import bulk, density_surface, finite
from pymc_vbdiag.plots.dependence import distortion, effective_draws, worst_pairs
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, has_fit, own_params, select
from pymc_vbdiag.result.tables import element_table, read_draws

MASSES = (0.5, 0.9)
# Pairs are sought among this many of the worst parameters.
MAX_CANDIDATES = 200
# A positive parameter more skewed than this gets a logarithmic axis, on which a funnel shows.
LOG_SKEW = 1.0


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
    user's scale, and are crosses where the correction is unreliable.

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
    from matplotlib.lines import Line2D

    max_pairs = as_count("max_pairs", max_pairs, 1)
    table = element_table(result, select(result, var_names, coords, filter_vars))
    if var_names is None and (free := table["variable"].isin(own_params(result))).sum() > 1:
        table = table[free]
    if len(table) < 2:
        raise ValueError(
            f"Expected at least two parameters to pair, got only {table.index[0]}. "
            "Use plot_marginals for one."
        )
    rows = table.iloc[:MAX_CANDIDATES]
    corrected, fitted = (read_draws(result, name, rows) for name in ("posterior", "approximation"))
    axes = canvas.get_panels(ax, min(max_pairs, _pair_count(len(rows))), (2.9, 2.5))
    # Without a fit, the pairs that are furthest from independent come first.
    other = fitted if has_fit(result) else np.random.default_rng(0).permuted(corrected, axis=0)
    scores = distortion(corrected, other, effective_draws(result))

    clouds = {}
    for panel, pair in zip(axes, worst_pairs(scores, len(axes)), strict=True):
        both = rows.iloc[list(pair)]
        reliable = bool(both["reliable"].all())
        clouds[reliable] = _draw_panel(
            panel, finite(corrected[:, pair]), finite(fitted[:, pair]), reliable
        )
        panel.set_xlabel(style.shorten(both.index[0]), fontsize=style.font(), **style.PLAIN)
        panel.set_ylabel(style.shorten(both.index[1]), fontsize=style.font(), **style.PLAIN)
        panel.tick_params(labelsize=style.font(style.SMALL))

    label = f"fit ({' and '.join(f'{mass:.0%}' for mass in MASSES)})"
    handles = [Line2D([], [], color=style.FIT, label=label)] if has_fit(result) else []
    handles += [
        Line2D([], [], color=style.CORRECTED, linestyle="none", **options)
        for options in clouds.values()
    ]
    note = style.worst_of(len(axes), _pair_count(len(rows)), "pairs")
    if len(rows) < len(table):
        note = f"Worst {len(axes)} pairs among the worst {len(rows)} of {len(table):,} parameters"
    canvas.panel_legend(axes, handles, note, own_figure=ax is None)
    return axes


def _draw_panel(ax: Any, corrected: Array, fitted: Array, reliable: bool) -> dict[str, Any]:
    """Draw one pair, and return how its draws are marked."""
    from matplotlib.patheffects import withStroke

    marks: dict[str, Any] = {
        "marker": "." if reliable else "x",
        "label": "corrected draws" if reliable else "corrected draws, unreliable",
    }
    ax.scatter(*corrected.T, s=12, color=style.CORRECTED, alpha=0.45, linewidths=0.6, **marks)
    if not (len(corrected) and len(fitted)):
        return marks
    logged = [_needs_log(corrected[:, side], fitted[:, side]) for side in (0, 1)]
    flattened = fitted.copy()
    flattened[:, logged] = np.log(fitted[:, logged])
    if (surface := density_surface(flattened, MASSES)) is None:
        ax.scatter(*fitted.T, s=12, color=style.FIT, marker="+")
    else:
        *grid, density, levels = surface
        x, y = (np.exp(side) if log else side for side, log in zip(grid, logged, strict=True))
        contours = ax.contour(x, y, density, levels, colors=style.FIT, linewidths=1.8)
        # A rim in the background's colour sets the line off from the draws without hue.
        contours.set_path_effects([withStroke(linewidth=3.4, foreground=ax.get_facecolor())])

    for side, which in enumerate("xy"):
        ends = np.r_[bulk(corrected[:, side]), bulk(fitted[:, side])]
        if logged[side]:
            canvas.log_axis(ax, which, ends, crowded=True)
        elif margin := 0.08 * np.ptp(ends):
            ax.set(**{f"{which}lim": (ends.min() - margin, ends.max() + margin)})
            ax.locator_params(axis=which, nbins=4)
    return marks


def _needs_log(corrected: Array, fitted: Array) -> bool:
    if min(corrected.min(), fitted.min()) <= 0 or np.ptp(corrected) < 1e-6 * corrected.max():
        return False
    return bool(stats.skew(corrected) > LOG_SKEW)


def _pair_count(size: int) -> int:
    return size * (size - 1) // 2
