"""Score the quantities that users ask about, on a folder's models: python -m benchmarks.applied.

The folder holds ``applied.py``, with a dict ``APPLIED`` of name -> (model builder, variables) and
the function ``minibatches`` that the builders take, and the reference moments in ``applied.json``.
"""

import argparse
import json
import logging
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from benchmarks.accuracy import OVER_SEEDS, progress
from benchmarks.scoring import flagged_share, score

FIT_STEPS = 20_000


def score_result(result: Any, reference: dict[str, Any]) -> dict[str, Any]:
    """Return one row of the table, for the variables that have reference moments."""

    def joined(arrays: Any) -> np.ndarray:
        return np.concatenate([np.ravel(own) for own in arrays])

    def row(statistic: str) -> np.ndarray:
        return joined(result["statistics"][name].sel(statistic__=statistic) for name in reference)

    mean, sd = (joined(own[key] for own in reference.values()) for key in ("mean", "std"))
    fit, flags = (row("vi_mean"), row("vi_sd")), joined(result["flags"][name] for name in reference)
    scores = score((row("mean"), row("sd")), fit, (mean, sd), row("reliable") > 0, flags)._asdict()
    found = {key: result["diagnostics"].attrs[key] for key in ("source", "evals")}
    found |= {key: scores.pop(key).mean() for key in ("right", "reliable")}
    found |= {"params": len(flags), "flagged": flagged_share(fit, (mean, sd), flags)}
    return found | {key: own.sum() for key, own in scores.items()}


def main() -> int:
    """Print the table; fail if anything wrong was called reliable or ok."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models to run; all by default")
    parser.add_argument("--folder", type=Path, required=True, help="of models and references")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    arguments = parser.parse_args()
    if not (arguments.folder / "applied.py").is_file():
        parser.error(f"expected a folder with an applied.py: {arguments.folder}")
    source = runpy.run_path(str(arguments.folder / "applied.py"))
    references = json.loads((arguments.folder / "applied.json").read_text())
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []
    for name in arguments.names or source["APPLIED"]:
        build, var_names = source["APPLIED"][name]
        model = build(source["minibatches"])
        for seed in arguments.seeds:
            approx = pm.fit(FIT_STEPS, model=model, random_seed=seed, progressbar=False)
            result = pm_vbdiag.check(approx, var_names=var_names, random_seed=seed, quiet=True)
            rows.append({"model": name} | score_result(result, references[name]["moments"]))
            print(progress(rows[-1]), file=sys.stderr, flush=True)
    runs = pd.DataFrame(rows)
    worst = {key: rule for key, rule in OVER_SEEDS.items() if key in runs}
    print(runs.groupby("model", sort=False).agg(worst).round(3).to_string())
    return int(runs[["false_reliable", "false_ok"]].to_numpy().any())


if __name__ == "__main__":
    sys.exit(main())
