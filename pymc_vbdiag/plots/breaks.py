"""Break an axis where it is empty, so that narrow modes far apart keep their shapes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.plots import style

# A gap is cut out if it is this many times as wide as all that is drawn.
MIN_GAP = 1.5
# Each stretch of the axis has this share of what is drawn as a margin, which a tick's label needs.
MARGIN = 0.08
# A break takes this share of what is drawn.
BREAK_WIDTH = 0.07
# More upright labels than this would touch.
MAX_UPRIGHT_TICKS = 3


def show_spans(ax: Any, which: str, spans: Sequence[Array]) -> bool:
    """Make an axis show all of these ranges on one scale, and return whether that took breaks."""
    stretches = _joined(np.array(spans), 0)
    if not (drawn := np.ptp(stretches, axis=1).sum()):
        # Each mode is a single value, so there is no shape to keep.
        drawn = np.ptp(stretches) or 1.0
    stretches = _joined(stretches, MIN_GAP * drawn)
    drawn = max(drawn, np.ptp(stretches, axis=1).sum())
    # Margins must not close a gap.
    margin = np.min(_gaps(stretches) / 4, initial=MARGIN * drawn)
    edges = (stretches + margin * np.array([-1, 1])).ravel()
    if len(stretches) > 1:
        steps = np.diff(edges)
        steps[1::2] = BREAK_WIDTH * drawn
        places = np.r_[0, np.cumsum(steps)]
        functions = partial(_stretched, edges, places), partial(_stretched, places, edges)
        getattr(ax, f"set_{which}scale")("function", functions=functions)
        _mark_breaks(ax, which, edges.reshape(-1, 2))
    ax.set(**{f"{which}lim": edges[[0, -1]]})
    return len(stretches) > 1


def break_handle() -> Any:
    """Return the legend's entry for a break."""
    from matplotlib.patches import Patch

    return Patch(label="axis break", **_band())


def _band() -> dict[str, Any]:
    return {"facecolor": (style.NEUTRAL, 0.3), "linewidth": 0}


def _gaps(stretches: Array) -> Array:
    return stretches[1:, 0] - stretches[:-1, 1]


def _joined(spans: Array, gap: float) -> Array:
    """Return the ranges in order, with those joined that are no more than `gap` apart."""
    spans = spans[np.argsort(spans[:, 0])]
    spans[:, 1] = np.maximum.accumulate(spans[:, 1])
    is_apart = _gaps(spans) > gap
    return np.column_stack([spans[np.r_[True, is_apart], 0], spans[np.r_[is_apart, True], 1]])


def _stretched(knots: Array, images: Array, values: Array) -> Array:
    """Interpolate, and go on with slope one beyond the ends so that the map has an inverse."""
    return np.interp(values, knots, images) + (values - np.clip(values, knots[0], knots[-1]))


def _mark_breaks(ax: Any, which: str, stretches: Array) -> None:
    """Shade each break, and give each stretch ticks of its own."""
    from matplotlib.ticker import MaxNLocator

    shade = ax.axvspan if which == "x" else ax.axhspan
    for start, end in zip(stretches[:-1, 1], stretches[1:, 0], strict=True):
        shade(start, end, zorder=0.5, **_band())
    ticks: list[float] = []
    for low, high in stretches:
        # Two ticks give the scale. They keep off the ends, where the next stretch has its own.
        inset = 0.15 * (high - low)
        found = MaxNLocator(2, steps=[1, 2, 5, 10]).tick_values(low + inset, high - inset)
        inside = found[(found >= low + inset) & (found <= high - inset)]
        is_widest = high - low == np.ptp(stretches, axis=1).max()
        nearest = inside[[np.argmin(np.abs(inside - (low + high) / 2))]]
        ticks += list(inside if is_widest else nearest)
    labels = [f"{tick:.10g}".replace("-", "\N{MINUS SIGN}") for tick in np.round(ticks, 14) + 0.0]
    is_crowded = which == "x" and len(ticks) > MAX_UPRIGHT_TICKS
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    getattr(ax, f"set_{which}ticks")(ticks, labels, **slant)
