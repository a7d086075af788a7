"""Redraw the pictures in this folder from the eight schools: ``python docs/images/draw.py``."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

import pymc_vbdiag as pm_vbdiag

FOLDER = Path(__file__).resolve().parent
EXAMPLE = FOLDER.parents[1] / "examples" / "eight_schools.py"
PLOTS = {
    "flags": {},
    "ratios": {},
    "marginals": {"max_params": 6},
    "pairs": {},
    "correlation": {},
    "acceptance": {},
}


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
    result = runpy.run_path(str(EXAMPLE))["result"]
    draw_overview(result)
    save("eight_schools")
    for name, options in PLOTS.items():
        getattr(pm_vbdiag, f"plot_{name}")(result, **options)
        save(name)
