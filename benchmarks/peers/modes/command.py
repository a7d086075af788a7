"""Run each method on generated models with several modes, whose moments are known exactly."""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import progress
from benchmarks.modelled.cases import MULTIMODAL
from benchmarks.modelled.posterior import Posterior
from benchmarks.peers.clocks import cpu_seconds
from benchmarks.peers.isolation import isolated, warm_up
from benchmarks.peers.modes.contenders import METHODS
from benchmarks.peers.modes.outcomes import NO_ANSWER, SILENT, judge, tabulate
from benchmarks.runs import Row

# Far from the seeds of the calibration.
FIRST_SEED = 900_000


def _answer(method: str, posterior: Posterior, seed: int) -> Iterator[Row]:
    model = posterior.form.build(posterior.data)
    start = cpu_seconds()
    result, finished, warned = METHODS[method](model, seed)
    yield judge(result["posterior"], posterior.truth, warned) | {"seconds": finished - start}


def run_case(family: str, seed: int, arguments: argparse.Namespace) -> Iterator[Row]:
    """Yield a row for each method, on the posterior that the calibration has for this seed."""
    posterior = MULTIMODAL[family](np.random.default_rng(seed).spawn(2)[0])
    key = {"family": family, "seed": seed, "description": posterior.description}
    for method in arguments.methods:
        rows, stopped = isolated(partial(_answer, method, posterior, seed), arguments.time_limit)
        row = rows[0] if rows else {"outcome": NO_ANSWER, "note": stopped}
        yield key | {"method": method} | row


def main(_cache: Path) -> int:
    """Print the table; fail if `fit` was wrong in silence.

    The compilation cache is kept from run to run, or the others would spend their time filling it.
    """
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers.modes", description=__doc__)
    parser.add_argument("--count", type=int, default=1, help="how many cases of each family")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--families", nargs="+", choices=list(MULTIMODAL), default=MULTIMODAL)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--time-limit", type=float, default=45, help="CPU seconds for one run")
    parser.add_argument("--csv", type=Path, help="also write every run to this file")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.first < 0:
        parser.error("--count must be positive, and --first not negative")
    warm_up()
    # The families take turns at the seeds.
    seeds = range(arguments.first, arguments.first + arguments.count * len(MULTIMODAL))
    rows = []
    for family, seed in zip(cycle(MULTIMODAL), seeds):
        if family in arguments.families:
            for row in run_case(family, seed, arguments):
                rows.append(row)
                print(progress(row), file=sys.stderr, flush=True)
            if arguments.csv:
                pd.DataFrame(rows).round(4).to_csv(arguments.csv, index=False)
    print(tabulate(pd.DataFrame(rows)))
    return int(any(row["method"] == "fit" and row["outcome"] == SILENT for row in rows))
