"""The corrected correlation matrix beside the fit's."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.dependence import above_noise, correlation_of, effective_draws
from pymc_vbdiag.plots.modes import modes_note
from pymc_vbdiag.result.selection import (
    Coords,
    Filter,
    VarNames,
    has_fit,
    own_params,
    read_group,
    select,
)
from pymc_vbdiag.result.tables import element_table, param_table, read_draws

MAX_CONSIDERED = 500
MAX_NUMBERED = 10
# Without numbers in the cells, a minus sign marks the negative ones beyond this.
MIN_SIGNED = 0.15


def plot_correlation(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    max_params: int = 20,
    ax: Any = None,
) -> Array:
    """Plot the corrected correlation matrix beside the fit's.

    The matrices are those of the unconstrained parameters. If the result holds no covariance, or
    `var_names` selects a Deterministic, they are rank correlations of the draws instead. An
    asterisk marks a parameter whose correction is unreliable.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The parameters to draw, as in `summary`; by default the free variables.
    max_params : int
        The number of rows: the parameters whose correlations the fit misses most, worst first.
    ax : pair of matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The correction's and the fit's.
    """
    max_params = as_count("max_params", max_params, 1)
    titles = ["corrected", "fit"] if has_fit(result) else ["posterior"]
    if ax is not None and np.size(ax) != len(titles):
        wanted = "two" if has_fit(result) else "one"
        raise ValueError(f"Expected `ax` to be {wanted} Matplotlib Axes, got {np.size(ax)}.")
    chosen, own = select(result, var_names, coords, filter_vars), own_params(result)
    if var_names is None:
        chosen = {name: where for name, where in chosen.items() if name in own} or chosen
    exact = "cov" in read_group(result, "diagnostics") and set(chosen) <= set(own)
    table, matrices = (_from_covariance if exact else _from_draws)(result, chosen)

    missed = np.nan_to_num(np.abs(matrices[0] - matrices[1]))
    np.fill_diagonal(missed, 0)
    if not exact:
        missed = above_noise(missed, effective_draws(result))
    order = np.argsort(-missed.max(axis=1), kind="stable")[:max_params]
    shown = table.iloc[order]
    labels = [style.shorten(row.Index) + " *" * (not row.reliable) for row in shown.itertuples()]

    side, margin = np.clip(1.2 + 0.3 * len(shown), 2.2, 4.2), 0.07 * max(map(len, labels))
    axes = canvas.get_panels(ax, len(titles), (side + 0.6 + margin / 2, side + 0.75 * margin))
    for panel, matrix, title in zip(axes, matrices, titles, strict=False):
        image = _draw_matrix(panel, matrix[np.ix_(order, order)], labels)
        canvas.set_note(panel, title)
    for panel in axes[1:]:
        panel.tick_params(labelleft=False)
    bar = axes[-1].figure.colorbar(image, cax=axes[-1].inset_axes((1.04, 0, 0.05, 1)))
    bar.set_ticks([-1, -0.5, 0, 0.5, 1])
    bar.set_label("correlation" if exact else "rank correlation of draws", fontsize=style.font())
    bar.ax.tick_params(labelsize=style.font(style.SMALL))

    notes = [style.worst_of(len(shown), len(table))]
    notes += [modes_note(result, "the gaps between them count too")]
    notes += ["* unreliable estimate"] * (not shown["reliable"].all())
    axes[0].set_xlabel("\n".join(filter(None, notes)), fontsize=style.font(style.SMALL))
    return axes


def _from_covariance(result: Any, chosen: dict[str, Array]) -> tuple[pd.DataFrame, list[Array]]:
    table, diagnostics = param_table(result, chosen), read_group(result, "diagnostics")
    block = np.ix_(table["position"], table["position"])
    # A mean-field fit's covariance is not stored.
    fitted = diagnostics["vi_cov"].values[block] if "vi_cov" in diagnostics else np.eye(len(table))
    with np.errstate(all="ignore"):
        return table.set_index("name"), [
            correlation(diagnostics["cov"].values[block]),
            correlation(fitted),
        ]


def _from_draws(result: Any, chosen: dict[str, Array]) -> tuple[pd.DataFrame, list[Array]]:
    table = element_table(result, chosen)
    rows = table.iloc[:MAX_CONSIDERED]
    corrected = correlation_of(read_draws(result, "posterior", rows))
    if not has_fit(result):
        return table, [corrected, np.eye(len(rows))]
    return table, [corrected, correlation_of(read_draws(result, "approximation", rows))]


def _draw_matrix(ax: Any, matrix: Array, labels: list[str]) -> Any:
    size = len(labels)
    image = ax.imshow(
        matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest", aspect="auto"
    )
    font = {"fontsize": style.font(style.SMALL * min(1, 20 / size)), **style.PLAIN}
    ax.set_xticks(range(size), labels, rotation=50, ha="right", rotation_mode="anchor", **font)
    ax.set_yticks(range(size), labels, **font)
    ax.tick_params(length=0)
    ax.grid(False)
    # Equal shades of red and blue are one grey, so the sign is written as well.
    for (row, column), value in np.ndenumerate(matrix):
        if size <= MAX_NUMBERED and row != column and abs(value) >= 0.005:
            text = f"{value:.2f}".replace("0.", ".")
        elif value < -MIN_SIGNED:
            text = "\N{MINUS SIGN}"
        else:
            continue
        colour = "white" if abs(value) > 0.6 else "black"
        points = style.font(style.SMALL if size <= MAX_NUMBERED / 2 else style.TINY)
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=points)
    return image
