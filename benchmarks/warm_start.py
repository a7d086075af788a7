"""Count the evaluations that `nuts_kwargs` saves NUTS: python -m benchmarks.warm_start.

The cost of a run is its gradient evaluations, tuning included, per effective draw of its
worst-mixing parameter. Both runs use PyMC's own NUTS; the cold one has its default start.
"""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from benchmarks.posteriors import FOLDER_HELP, from_command_line

REGRESSIONS = ["wages", "births", "absences", "enzyme"]
FIT_STEPS = 10_000
COLD_TUNE = 1000


def sample(model: Any, seed: int, **kwargs: Any) -> dict[str, float]:
    """Run NUTS; return its evaluations, its smallest bulk ESS and its divergences."""
    idata = pm.sample(
        **{"model": model, **kwargs},
        cores=1,
        nuts_sampler="pymc",
        random_seed=seed,
        progressbar=False,
        discard_tuned_samples=False,
        compute_convergence_checks=False,
    )
    # Each iteration evaluates its starting point as well as every leapfrog step.
    groups = ("warmup_sample_stats", "sample_stats")
    evals = sum(int((idata[group]["n_steps"] + 1).sum()) for group in groups)
    names = [variable.name for variable in model.free_RVs]
    ess = az.ess(idata, var_names=names)
    return {
        "evals": evals,
        "ess": min(float(ess[name].min()) for name in names),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }


def compare(model: Any, seed: int, tune: int, **size: int) -> dict[str, float]:
    """Return one row: both runs, and the cold run's cost over the warm one's."""
    approx = pm.fit(FIT_STEPS, model=model, random_seed=seed, progressbar=False)
    result = pm_vbdiag.check(approx, random_seed=seed, quiet=True)
    check_evals = result["diagnostics"].attrs["evals"]
    cold = sample(model, seed, tune=COLD_TUNE, **size)
    warm = sample(seed=seed, tune=tune, **size, **pm_vbdiag.nuts_kwargs(result, model))
    cold_cost = cold["evals"] / cold["ess"]
    return {
        "params": result["diagnostics"]["mean"].size,
        **{f"cold_{name}": value for name, value in cold.items()},
        **{f"warm_{name}": value for name, value in warm.items()},
        "check_evals": check_evals,
        "ratio": cold_cost * warm["ess"] / warm["evals"],
        "with_check": cold_cost * warm["ess"] / (warm["evals"] + check_evals),
        "with_fit": cold_cost * warm["ess"] / (warm["evals"] + check_evals + FIT_STEPS),
    }


def main() -> None:
    """Print a row per posterior and seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=REGRESSIONS, help="posteriors to run")
    parser.add_argument("--folder", type=Path, help=FOLDER_HELP)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--tune", type=int, default=COLD_TUNE, help="of the warm run")
    arguments = parser.parse_args()
    posteriors = from_command_line(parser, arguments.folder, arguments.names)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    size = {"chains": arguments.chains, "draws": arguments.draws}
    rows = {}
    for name in arguments.names:
        model = posteriors.model(name)
        for seed in arguments.seeds:
            rows[name, seed] = compare(model, seed, arguments.tune, **size)
        print(f"{name}: done", file=sys.stderr, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["posterior", "seed"])
    print(table.round(1).to_string())
    print(f"\nGeometric mean of the ratio: {np.exp(np.log(table['ratio']).mean()):.1f}")


if __name__ == "__main__":
    main()
