"""Draw the main plots as images that a page holds within itself."""

import base64
import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_vbdiag.plots import canvas
from pymc_vbdiag.plots.flags import plot_flags
from pymc_vbdiag.plots.marginals import plot_marginals
from pymc_vbdiag.plots.pairs import plot_pairs
from pymc_vbdiag.result.selection import has_fit

# Three rows of densities fit on a screen.
MAX_MARGINALS = 9
# One row of pairs shows the worst of the dependence.
MAX_PAIRS = 3
# A cloud of more points than this is smaller as pixels than as shapes.
MAX_VECTOR_POINTS = 200
# Such pixels stay sharp on a dense screen.
DOTS_PER_INCH = 160
# Text stays text, so that the browser finds a font for any script. The salt makes ids repeatable.
SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "pymc_vbdiag"}
# One of these in a label would make the whole image invalid.
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Image(NamedTuple):
    """A plot under its `name`, as the `source` of an ``img`` element."""

    name: str
    source: str


def main_figures(result: Any, elements: pd.DataFrame) -> list[Image]:
    """Draw those of the flags, the marginals and the pairs that a result has enough for."""
    import matplotlib.style

    plots: list[tuple[str, Any, dict[str, int]]] = []
    if has_fit(result):
        plots.append(("flags", plot_flags, {}))
    plots.append(("marginals", plot_marginals, {"max_params": MAX_MARGINALS}))
    if len(elements) > 1:
        plots.append(("pairs", plot_pairs, {"max_pairs": MAX_PAIRS}))
    # The page has its own colours, whatever style the notebook has.
    with (
        matplotlib.style.context(["default", SVG_SETTINGS]),
        canvas.off_screen(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        return [Image(name, _as_source(plot(result, **options))) for name, plot, options in plots]


def _as_source(axes: Any) -> str:
    figure, file = np.ravel(axes)[0].figure, io.StringIO()
    for panel in figure.axes:
        for cloud in panel.collections:
            cloud.set_rasterized(len(cloud.get_offsets()) > MAX_VECTOR_POINTS)
    figure.savefig(file, format="svg", dpi=DOTS_PER_INCH, metadata={"Date": None})
    text = NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", file.getvalue())
    return "data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode()
