"""Write names beside points so that they cover neither each other nor the points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.plots import style

# Where a name may go: distances in points, and directions.
GAPS = (7.0, 18.0, 32.0, 48.0, 66.0, 88.0)
ANGLES = np.radians([0, 180, 30, 150, -30, -150, 60, 120, -60, -120, 90, -90])
# A character's width over the font's size,
GLYPH_WIDTH = 0.6
# and a line's height.
LINE_HEIGHT = 1.3


def name_points(ax: Any, labels: Sequence[str], points: Array) -> None:
    """Name the first of the points, which are rows, once the axes' limits are final.

    Points beyond the labels are only kept clear.
    """
    figure = ax.get_figure(root=True)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    to_points = 72 / figure.dpi
    spots, frame = ax.transData.transform(points) * to_points, ax.bbox.get_points() * to_points
    taken: list[tuple[Array, Array]] = []
    for label, point, spot in zip(labels, points, spots, strict=False):
        text = ax.annotate(
            style.shorten(label),
            tuple(point),
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=style.font(style.SMALL),
            arrowprops={"arrowstyle": "-", "color": style.NEUTRAL, "linewidth": 0.6, "shrinkA": 0},
            **style.PLAIN,
        )
        half = text.get_fontsize() * np.array([GLYPH_WIDTH * len(text.get_text()), LINE_HEIGHT]) / 2
        centre = _free_place(spot, half, spots, taken, frame)
        text.set_position(tuple(centre - spot))
        text.set_in_layout(False)
        taken.append((centre, half))


def _free_place(
    spot: Array, half: Array, spots: Array, taken: list[tuple[Array, Array]], frame: Array
) -> Array:
    """Return the centre for a box of half-size `half` that is nearest and hides least."""
    directions = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
    outwards = np.sign(directions.round(6)) * half * [1, 0.5]
    centres = np.concatenate([spot + gap * directions + outwards for gap in GAPS])
    cost = np.repeat(np.arange(len(GAPS)), len(ANGLES)).astype(float)
    cost += 100 * ((centres - half < frame[0]) | (centres + half > frame[1])).any(axis=1)
    hidden = (np.abs(centres[:, None] - spots) < half + 4).all(axis=2).sum(axis=1)
    cost += 8 * np.log1p(hidden)
    for centre, other in taken:
        cost += 50 * (np.abs(centres - centre) < half + other).all(axis=1)
        halfway = (spot + centres - outwards[np.arange(len(centres)) % len(ANGLES)]) / 2
        cost += 3 * (np.abs(halfway - centre) < other).all(axis=1)
    return centres[np.argmin(cost)]
