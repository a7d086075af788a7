"""Score `check` on real posteriors, after a default ADVI fit: python -m benchmarks.accuracy."""

import argparse
import logging
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from benchmarks.posteriors import FOLDER_HELP, Posteriors, from_command_line
from benchmarks.scoring import flagged_share, score, worst_factor
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.problem import METHODS

FIT_STEPS = 10_000
# How the seeds of one posterior are combined: always towards the worst.
OVER_SEEDS = {
    "params": "max",
    "fit_shift": "max",
    "source": lambda sources: "/".join(sorted(set(sources))),
    "evals": "max",
    "saving": "min",
    "seconds": "max",
    "right": "min",
    "reliable": "min",
    "flagged": "min",
    "false_reliable": "sum",
    "false_ok": "sum",
    "false_alarm": "sum",
    "sd_off": "max",
    "mean_off": "max",
    "corr_off": "max",
    **dict.fromkeys(METHODS, "max"),
}


def score_result(result: Any, reference: dict[str, Array]) -> dict[str, Any]:
    """Return one row of the table."""
    found = {name: values.values for name, values in result["diagnostics"].data_vars.items()}
    found.setdefault("flag", np.full(len(found["mean"]), "unknown"))
    mean, sd, fit = reference["mean"], reference["sd"], (found["vi_mean"], found["vi_sd"])
    scores = score(
        (found["mean"], found["sd"]),
        fit,
        (mean, sd),
        found["reliable"],
        found["flag"],
    )
    corr_off = np.nan
    if "corr" in reference:
        labels = result["diagnostics"]["param"].values[reference.get("block", slice(None))]
        cov = pm_vbdiag.covariance(result, labels.tolist()).values
        corr_off = np.abs(correlation(cov) - reference["corr"]).max()
    return {
        "params": len(mean),
        "fit_shift": np.abs((found["vi_mean"] - mean) / sd).max(),
        "source": result["diagnostics"].attrs["source"],
        "evals": result["diagnostics"].attrs["evals"],
        "saving": reference.get("nutpie_evals", np.nan) / result["diagnostics"].attrs["evals"],
        "right": scores.right.mean(),
        "reliable": scores.reliable.mean(),
        "flagged": flagged_share(fit, (mean, sd), found["flag"]),
        "false_reliable": scores.false_reliable.sum(),
        "false_ok": scores.false_ok.sum(),
        "false_alarm": scores.false_alarm.sum(),
        "sd_off": worst_factor(found["sd"], sd),
        "mean_off": np.abs((found["mean"] - mean) / sd).max(),
        "corr_off": corr_off,
        **{method: _method_error(result[method], sd) for method in METHODS},
    }


def _method_error(group: Any, sd: Array) -> float:
    """Return a method's worst error, if it measured every marginal sd."""
    complete = np.isfinite(group["sd"].values).all()
    return worst_factor(group["sd"].values, sd) if complete else np.nan


def run(
    posteriors: Posteriors,
    names: list[str],
    seeds: list[int],
    budgets: list[int],
    with_advi: bool = True,
) -> pd.DataFrame:
    """Fit and check every posterior with every seed and budget."""
    rows = []
    for name in names:
        model, reference = posteriors.model(name), posteriors.reference(name)
        for seed in seeds:
            estimate = partial(pm_vbdiag.fit, model)
            if with_advi:
                approx = pm.fit(FIT_STEPS, model=model, random_seed=seed, progressbar=False)
                estimate = partial(pm_vbdiag.check, approx)
            for budget in budgets:
                start = time.perf_counter()
                result = estimate(max_evals=budget or None, random_seed=seed, quiet=True)
                seconds = time.perf_counter() - start
                key = {"max_evals": budget, "posterior": name, "seed": seed, "seconds": seconds}
                rows.append(key | score_result(result, reference))
                print(progress(rows[-1]), file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


def progress(row: dict[str, Any]) -> str:
    """Return one run as a line."""
    cells = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
    return " ".join(cells)


def main() -> int:
    """Print the table; fail if anything wrong was called reliable or ok."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="posteriors to run; all by default")
    parser.add_argument("--folder", type=Path, help=FOLDER_HELP)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--max-evals", type=int, nargs="+", default=[0], help="0 for the default")
    parser.add_argument("--no-fit", action="store_true", help="score `fit` instead of `check`")
    parser.add_argument("--csv", type=Path, help="also write every run to this file")
    arguments = parser.parse_args()
    posteriors = from_command_line(parser, arguments.folder, arguments.names)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    names = arguments.names or posteriors.names
    runs = run(posteriors, names, arguments.seeds, arguments.max_evals, not arguments.no_fit)
    if arguments.csv:
        runs.to_csv(arguments.csv, index=False)
    table = runs.groupby(["max_evals", "posterior"], sort=False).agg(OVER_SEEDS)
    print(table.sort_index(level=0, sort_remaining=False).round(3).to_string())
    overspent = ((runs["evals"] > runs["max_evals"]) & (runs["max_evals"] > 0)).any()
    return int(overspent or runs[["false_reliable", "false_ok"]].to_numpy().any())


if __name__ == "__main__":
    sys.exit(main())
