"""Figures, axes and legends, sized to the active style's fonts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.plots import style

MAX_COLUMNS = 3
BASE_FONT = 10.0

_is_off_screen: ContextVar[bool] = ContextVar("is_off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures from pyplot, which would open a window or show them in a notebook."""
    token = _is_off_screen.set(True)
    try:
        yield
    finally:
        _is_off_screen.reset(token)


def get_axis(ax: Any, size: tuple[float, float]) -> Any:
    """Return the user's one axes, or that of a new figure."""
    axes = get_panels(ax, 1, size)
    if ax is not None and np.size(ax) != 1:
        raise ValueError(f"Expected `ax` to be one Matplotlib Axes, got {np.size(ax)}.")
    return axes[0]


def get_panels(ax: Any, count: int, size: tuple[float, float]) -> Array:
    """Return up to `count` of the user's axes, or a new grid of panels of `size` inches each."""
    from matplotlib.axes import Axes

    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if not len(axes) or not all(isinstance(each, Axes) for each in axes):
            raise TypeError(f"Expected `ax` to be Matplotlib Axes, got {ax!r}.")
        return axes[:count]

    columns = 2 if count == 4 else min(count, MAX_COLUMNS)
    rows = -(-count // columns)
    # ArviZ's styles have larger fonts than Matplotlib's, and need more room.
    zoom = max(style.font() / BASE_FONT, 1.0) ** 0.8
    inches = max(columns * size[0], 4.5) * zoom, (rows * size[1] + 0.5) * zoom
    figure = _new_figure(inches)
    return np.array([figure.add_subplot(rows, columns, n + 1) for n in range(count)])


def _new_figure(inches: tuple[float, float]) -> Any:
    if _is_off_screen.get():
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        return FigureCanvasAgg(Figure(figsize=inches, layout="constrained")).figure

    import matplotlib.pyplot as plt

    return plt.figure(figsize=inches, layout="constrained")


def side_legend(ax: Any, handles: Sequence[Any]) -> None:
    """Put a legend to the right of the axes, where it hides no data."""
    ax.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=style.font(style.SMALL),
    )


def panel_legend(axes: Array, handles: Sequence[Any], note: str, *, own_figure: bool) -> None:
    """Give panels one legend: above a figure of ours, or inside the first of the user's axes."""
    size = style.font(1.0 if own_figure else style.TINY)
    options = {"handles": handles, "title": note or None, "fontsize": size, "title_fontsize": size}
    if own_figure:
        columns = MAX_COLUMNS if len(axes) == 4 else len(handles)
        columns = 2 if len(axes) < MAX_COLUMNS else columns
        axes[0].figure.legend(loc="outside upper center", ncols=columns, frameon=False, **options)
    else:
        axes[0].legend(**options)


def set_note(ax: Any, *lines: str) -> None:
    """Write remarks, such as a count of what is left out, above the axes."""
    note = "\n".join(filter(None, lines))
    ax.set_title(note, fontsize=style.font(), fontweight="normal", **style.PLAIN)


def log_axis(ax: Any, which: str, values: Any, *, crowded: bool = False) -> None:
    """Make an axis logarithmic around `values`, with ticks that read as plain numbers."""
    from matplotlib import ticker

    logs = np.log10(values[np.isfinite(values) & (values > 0)])
    margin = 0.1 * np.ptp(logs) + 0.01
    low, high = 10 ** (logs.min() - margin), 10 ** (logs.max() + margin)
    ax.set(**{f"{which}scale": "log"})
    ax.set(**{f"{which}lim": (low, high)})
    axis = getattr(ax, f"{which}axis")
    if high / low < (4 if crowded else 2.5):
        axis.set_major_locator(ticker.MaxNLocator(4 if crowded else 6, steps=[1, 2, 5, 10]))
    elif high / low < 12 and not crowded:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif high / low < (40 if crowded else 300):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=6))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
