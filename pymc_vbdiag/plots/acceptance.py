"""VBAIMH's readings on the curve that turns an acceptance rate into a variance ratio."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.gaussian import expected_acceptance_rate
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.plots import canvas, style
from pymc_vbdiag.plots.modes import modes_note
from pymc_vbdiag.plots.naming import name_points
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, require_fit, select
from pymc_vbdiag.result.tables import param_table

# The curve spans at least this variance ratio each way, so that its shape shows.
MIN_SPAN = 4.0


def plot_acceptance(
    result: Any,
    var_names: VarNames = None,
    *,
    coords: Coords = None,
    filter_vars: Filter = None,
    max_labels: int = 6,
    ax: Any = None,
) -> Any:
    """Plot VBAIMH's acceptance rates against the variance ratios found by quadrature.

    The curve is the rate between two normals with one mean. Each large marker is the fit's own
    marginal, proposed for the one that the marginal method measured: at the peak the fit is right,
    along the curve its variance is wrong, and well below it its mean or shape is wrong too. The
    small crosses are the stepwise method's conditional densities, with its working Gaussian as the
    proposal. A hollow marker is a parameter whose final estimate is unreliable.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The free variables to draw, as in `summary`; all by default.
    max_labels : int
        How many of the worst parameters to name.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the result holds neither the marginal nor the stepwise method.
    """
    max_labels = as_count("max_labels", max_labels, 0)
    require_fit(result, "plot_acceptance")
    table = param_table(result, select(result, var_names, coords, filter_vars))
    if get_group(result, "marginal") is None and get_group(result, "stepwise") is None:
        raise ValueError(
            "Expected a result with VBAIMH's readings, got one without the groups 'marginal' and "
            "'stepwise'. Run check with one of them among its `methods`."
        )
    marginals, lines = _marginal_readings(result, table), _stepwise_readings(result, table)

    ax = canvas.get_axis(ax, (7.0, 3.6))
    canvas.log_axis(ax, "x", np.r_[marginals["ratio"], lines[0], 1 / MIN_SPAN, MIN_SPAN])
    low, high = ax.get_xlim()
    grid = np.sort(np.r_[np.geomspace(low, high, 200), 1.0])
    curve = ax.plot(
        grid, expected_acceptance_rate(grid), color=style.ink(), linewidth=1, label="two normals"
    )
    handles = style.scatter_by_flag(ax, marginals["ratio"], marginals["rate"], marginals)
    if count := lines.shape[1]:
        label = f"stepwise ({count:,})"
        handles.append(ax.scatter(*lines, s=22, marker="+", color=style.NEUTRAL, label=label))
    ax.set_ylim(-0.04, 1.08)
    ax.set_xlabel("variance ratio (target / proposal)")
    ax.set_ylabel("acceptance rate")
    canvas.side_legend(ax, [*handles, *curve])
    note = modes_note(result, "the rates are read in one, and the flags judge by all")
    canvas.set_note(ax, f"Marginals read for {len(marginals):,} of {len(table):,}", note)
    points = np.vstack([marginals[["ratio", "rate"]], lines.T, curve[0].get_xydata()])
    name_points(ax, list(marginals["name"].iloc[:max_labels]), points)
    return ax


def _marginal_readings(result: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that have a reading, with its `ratio` and `rate`."""
    if (group := get_group(result, "marginal")) is None:
        return table.assign(ratio=np.nan, rate=np.nan).iloc[:0]
    positions = table["position"].to_numpy()
    table = table.assign(
        ratio=(group["sd"].values[positions] / table["vi_sd"]) ** 2,
        rate=group["fit_acceptance_rate"].values[positions],
    )
    return table[np.isfinite(table["ratio"] + table["rate"])]


def _stepwise_readings(result: Any, table: pd.DataFrame) -> Array:
    """Return the ratios and rates of step 1 as two rows; its proposals have unit variance."""
    if (group := get_group(result, "stepwise")) is None:
        return np.empty((2, 0))
    if "conditional_sd" in group:
        # A large model's were read for all parameters, with the fit as the proposal.
        positions = table["position"].to_numpy()
        ratios = (group["conditional_sd"].values[positions] / table["vi_sd"]) ** 2
        readings = np.array([ratios, group["fit_acceptance_rate"].values[positions]])
        return readings[:, np.isfinite(readings).all(axis=0)]
    readings = np.array([group["conditional_variance"], group["conditional_acceptance_rate"]])
    wanted = pd.Index(group["axis"].values).isin(table.index)
    return readings[:, wanted & np.isfinite(readings).all(axis=0)]
