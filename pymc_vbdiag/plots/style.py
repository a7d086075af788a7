"""What the plots share in looks and wording. Colours come from the active style's cycle."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.result.flags import FLAGS

CORRECTED, FIT, NEUTRAL = "C0", "C1", "0.5"
# Shape alone tells the flags apart; colour only repeats it.
FLAG_STYLES = {
    "shifted": ("D", "C1"),
    "too_narrow": ("^", "C3"),
    "too_wide": ("v", "C2"),
    "unknown": ("s", NEUTRAL),
    "ok": ("o", "C0"),
}
# Labels come from the user's data, where a dollar sign is no formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_LABEL = 36
CROWD = 100
# Font sizes over the usual one.
SMALL = 0.85
TINY = 0.7


def ink() -> Any:
    """Return the active style's colour for text, which shows on its background."""
    import matplotlib

    return matplotlib.rcParams["text.color"]


def font(scale: float = 1.0) -> float:
    """Return a size in points relative to the tick labels', which ArviZ's styles enlarge."""
    import matplotlib
    from matplotlib.font_manager import FontProperties

    return scale * FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()


def shorten(label: str) -> str:
    """Cut the middle out of a long label; the variable and the element are at its ends."""
    half = MAX_LABEL // 2
    return label if len(label) <= MAX_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def worst_of(shown: int, total: int, noun: str = "parameters", *, is_ranked: bool = True) -> str:
    """Count what a plot leaves out; empty if it shows everything."""
    if shown >= total:
        return ""
    which = "Worst" if is_ranked else "First"
    return f"{which} {shown:,} of {total:,} {noun} ({total - shown:,} more not shown)"


def scatter_by_flag(
    ax: Any, x: pd.Series, y: pd.Series, table: pd.DataFrame, *, is_derived: bool = False
) -> list[Any]:
    """Draw a marker per row, hollow where unreliable, and return handles that count them."""
    handles = []
    for rank, flag in enumerate(FLAGS):
        marker, colour = FLAG_STYLES[flag]
        for reliable in (True, False):
            rows = ((table["flag"] == flag) & (table["reliable"] == reliable)).to_numpy()
            if not (count := int(rows.sum())):
                continue
            size, alpha = (12, 0.55) if count > CROWD else (42, 0.9)
            words = [flag, "derived" if is_derived else "", "" if reliable else "unreliable"]
            points = ax.scatter(
                np.asarray(x)[rows],
                np.asarray(y)[rows],
                s=size / 2 if is_derived else size,
                alpha=alpha / 2 if is_derived else alpha,
                marker=marker,
                facecolors=colour if reliable else "none",
                edgecolors=colour,
                linewidths=0 if reliable else 1.1,
                zorder=(2.4 if is_derived else 2.9) - rank / 10,
                label=f"{', '.join(filter(None, words))} ({count:,})",
            )
            handles.append(points)
    return handles
