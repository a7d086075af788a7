"""Class each answer as right, wrong with a warning or wrong in silence, and count the classes."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.modelled.posterior import Moments
from benchmarks.peers.markdown import cell, table
from benchmarks.runs import Row
from benchmarks.scoring import false_in_draws, worst_factor

SAMPLE = ("chain", "draw")
RIGHT, WARNED, SILENT, NO_ANSWER = "right", "wrong with a warning", "wrong in silence", "no answer"
OUTCOMES = (RIGHT, WARNED, SILENT, NO_ANSWER)


@np.errstate(divide="ignore", invalid="ignore")
def judge(draws: Any, truth: dict[str, Moments], warned: bool) -> Row:
    """Hold the draws of every element whose moments are known against those."""
    means = [(draws[name].mean(SAMPLE), mean) for name, (mean, _) in truth.items()]
    sds = [(draws[name].std(SAMPLE), sd) for name, (_, sd) in truth.items()]
    (mean, true_mean), (sd, true_sd) = (
        [np.concatenate([np.ravel(pair[side]) for pair in pairs]) for side in (0, 1)]
        for pairs in (means, sds)
    )
    is_wrong = false_in_draws((mean, sd), (true_mean, true_sd), np.True_).any()
    return {
        "outcome": (WARNED if warned else SILENT) if is_wrong else RIGHT,
        "warned": warned,
        "sd_off": worst_factor(sd, true_sd),
        "mean_off": float(np.abs((mean - true_mean) / true_sd).max()),
    }


def tabulate(runs: pd.DataFrame) -> str:
    """Return each method's counts, and its median times over all answers and the right ones."""
    runs = runs.reindex(columns=["method", "outcome", "warned", "seconds"])
    rows = []
    for method, own in runs.groupby("method", sort=False):
        right = own[own["outcome"] == RIGHT]
        counts = [own["outcome"].eq(one).sum() for one in OUTCOMES]
        counts.insert(1, right["warned"].eq(True).sum())
        times = (cell("{:.1f}", part["seconds"].median()) for part in (right, own))
        rows.append([str(method), *map(str, counts), *times])
    titles = [one.capitalize() for one in OUTCOMES]
    titles.insert(1, "Of those, with a warning")
    return table(["Method", *titles, "Seconds, if right", "Seconds, any answer"], rows)
