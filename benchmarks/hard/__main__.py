"""Time `fit` against nutpie's default run on hard everyday models, with simulated data.

Both times include compilation. A ratio counts only if our answer is settled. An element disagrees
if we call it reliable and nutpie's draws put its mean or sd elsewhere, beyond their own error.
"""

import argparse
import logging
import time
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from benchmarks.hard.models import MODELS
from pymc_vbdiag.sample.weighted import Sample

SETTLED_SHARE = 0.95


@np.errstate(invalid="ignore")
def disagreements(result: Any, trace: Any) -> tuple[float, int]:
    """Return the share of the elements that are reliable, and how many of those nutpie disputes."""
    statistics, reliable, disputed = result["statistics"], [], 0
    for name in statistics.data_vars:
        mean, sd, own = (
            statistics[name].sel(statistic__=key).values.ravel()
            for key in ("mean", "sd", "reliable")
        )
        draws = trace.posterior[name].values.reshape(-1, len(mean))
        theirs = Sample.unweighted(draws, trace.posterior.sizes["chain"]).moments(draws)
        gaps = np.abs([mean - theirs.mean, sd - theirs.sd]) - 3 * theirs.errors
        disputed += np.count_nonzero(
            (gaps > np.outer([0.2, 0.1], theirs.sd)).any(axis=0) & (own > 0)
        )
        reliable += list(own > 0)
    return float(np.mean(reliable)), int(disputed)


def compare(name: str, seed: int) -> dict[str, Any]:
    """Time our estimate of one model, and nutpie's."""
    with pm.Model() as model:
        MODELS[name](np.random.default_rng(seed))
    start = time.perf_counter()
    result = pm_vbdiag.fit(model, random_seed=seed, quiet=True)
    checked = time.perf_counter()
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=4, seed=seed, progress_bar=False)
    ours, theirs = checked - start, time.perf_counter() - checked
    reliable, disputed = disagreements(result, trace)
    attrs = result["diagnostics"].attrs
    return {
        "model": name,
        "source": attrs["source"],
        "evals": attrs["evals"],
        "reliable": reliable,
        "disagree": disputed,
        "seconds": ours,
        "nutpie": theirs,
        "nutpie_ess": min(float(one.min()) for one in az.ess(trace).data_vars.values()),
        "ratio": theirs / ours if reliable >= SETTLED_SHARE else 0.0,
    }


def main() -> None:
    """Print a row for each model, and the median ratio."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(MODELS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = []
    for name in arguments.models or MODELS:
        rows.append(compare(name, arguments.seed))
        print(pd.DataFrame(rows[-1:]).round(2).to_string(index=False, header=False), flush=True)
    table = pd.DataFrame(rows)
    print(f"\n{table.round(2).to_string(index=False)}\nMedian ratio {table['ratio'].median():.2f}")


if __name__ == "__main__":
    main()
