"""Redraw the layers, and the plots of the eight schools: ``python docs/images/draw.py``."""

import ast
import runpy
from pathlib import Path

import matplotlib.pyplot as plt

import pymc_vbdiag as pm_vbdiag

FOLDER = Path(__file__).resolve().parent
EXAMPLE = FOLDER.parents[1] / "examples" / "eight_schools.py"
LAYERS = FOLDER.parents[1] / "tests" / "test_layers.py"
PLOTS = {
    "flags": {},
    "ratios": {},
    "marginals": {"max_params": 6},
    "pairs": {},
    "correlation": {},
    "acceptance": {},
}
# Each job's colour, and the places of its parts as (column, row). The package itself has no name.
JOBS = {
    "call": ("#e3e3e3", {"": (2.5, 12.7), "page": (2.5, 11.8), "api": (1.25, 11)}),
    "compile and read": (
        "#fdd9b5",
        {
            "bridge.fits": (0, 10),
            "bridge.compiled": (0, 8),
            "bridge.rows": (0, 6.7),
            "bridge.density": (0, 4),
            "bridge.wrappers": (0, 2.5),
            "bridge.model": (0, 1),
            "jit": (0, 0),
        },
    ),
    "estimate and judge": (
        "#c6dbef",
        {
            "engine": (2.5, 8),
            "samplers": (2.5, 7),
            "judge": (2.5, 6),
            "probes": (2.5, 5),
            "maps": (2, 4),
            "modes": (3, 4),
            "rows": (1.1, 5.8),
            "methods": (2, 3),
            "sample": (3, 3),
            "laplace": (2, 2),
            "numerics": (2, 1),
        },
    ),
    "compare and report": (
        "#c7e9c0",
        {"report": (2.5, 10), "comparison": (2.5, 9), "plots": (4, 10), "result": (4, 8)},
    ),
    "shared records": ("#ffffff", {"core": (2.5, 0)}),
}


def draw_layers():
    """Draw each part, with an arrow to each that the test of the layers lets it import."""
    assignments = (one for one in ast.parse(LAYERS.read_text()).body if isinstance(one, ast.Assign))
    beneath = next(ast.literal_eval(a.value) for a in assignments if a.targets[0].id == "BENEATH")
    _, ax = plt.subplots(figsize=(8, 7.5), layout="constrained")
    places, boxes = {}, {}
    for job, (colour, parts) in JOBS.items():
        places |= parts
        for part, (x, y) in parts.items():
            half = 1.9 if part == "core" else 0.4
            box = plt.Rectangle((x - half, y - 0.25), 2 * half, 0.5, fc=colour, ec="0.3", zorder=2)
            boxes[part] = ax.add_patch(box)
            ax.text(x, y, part or "pymc_vbdiag", ha="center", va="center")
        box.set_label(job)
    for part, lower in beneath.items():
        x, y = places[part]
        for other in lower:
            end = (max(x, 1), 0) if other == "core" else places[other]
            arrow = {"arrowstyle": "-|>", "color": "0.3", "patchA": boxes[part]}
            ax.annotate("", end, (x, y), arrowprops=arrow | {"patchB": boxes[other]}, zorder=1)
    ax.set(xlim=(-0.5, 4.5), ylim=(-0.4, 13.2))
    ax.legend(loc="upper left", frameon=False)
    ax.set_axis_off()


def draw_overview(result):
    """Draw the README's picture: the flags, two marginals and the funnel."""
    figure = plt.figure(figsize=(11, 3.4), layout="constrained")
    layout = [["flags", "first", "pair"], ["flags", "second", "pair"]]
    axes = figure.subplot_mosaic(layout, width_ratios=[1.2, 1, 1.1])
    pm_vbdiag.plot_flags(result, max_labels=3, ax=axes["flags"])
    axes["flags"].legend(loc="lower left", fontsize="small", frameon=False)
    pm_vbdiag.plot_marginals(result, ["mu", "tau"], ax=[axes["first"], axes["second"]])
    pm_vbdiag.plot_pairs(result, ["tau", "theta"], coords={"school": "A"}, ax=axes["pair"])


def save(name):
    """Write the current figure and close it."""
    plt.savefig(FOLDER / f"{name}.png", dpi=100)
    plt.close()


if __name__ == "__main__":
    plt.switch_backend("agg")
    draw_layers()
    save("layers")
    result = runpy.run_path(str(EXAMPLE))["result"]
    draw_overview(result)
    save("eight_schools")
    for name, options in PLOTS.items():
        getattr(pm_vbdiag, f"plot_{name}")(result, **options)
        save(name)
