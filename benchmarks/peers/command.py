"""Run every method on every posterior, in one run on the same cores."""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.accuracy import progress
from benchmarks.large import Case, tall, wide
from benchmarks.peers import contenders, report
from benchmarks.peers.contenders import Contest, Row
from benchmarks.peers.isolation import cache_restored, isolated
from benchmarks.posteriors import DEFAULT_FOLDER, Posteriors, from_command_line
from pymc_vbdiag.core.limits import MAX_DENSE_DIM

GENERATED = {
    f"{build.__name__}_{size}": partial(build, size)
    for build, sizes in ((tall, (100_000, 1_000_000)), (wide, (1000, 10_000, 100_000)))
    for size in sizes
}
METHODS: dict[str, Callable[[Contest], Iterator[Row]]] = {
    "ADVI": contenders.advi,
    "check": contenders.check,
    "check, one core": partial(contenders.check, cores=1),
    "fit": contenders.fit,
    "nutpie": contenders.nuts,
    "full-rank ADVI": partial(contenders.advi, method="fullrank_advi"),
    "Laplace": contenders.laplace,
    "Pathfinder": contenders.pathfinder,
    "DADVI": contenders.dadvi,
}
DENSE = ("full-rank ADVI", "Laplace")
# The ratios are between these, so each has the machine to itself, and this many time limits.
ESSENTIAL, GRACE = ("ADVI", "check", "check, one core", "fit", "nutpie"), 10


def run(name: str, contest: Contest, methods: list[str], cache: Path) -> Iterator[Row]:
    """Yield each method's rows.

    `check` and nutpie both start from the cache that the mean-field fit leaves. The other methods
    use one core each, so they run side by side, and may gain from each other's compiling.
    """
    key = {"posterior": name, "params": len(contest.case.mean)}

    def rows(group: list[str], time_limit: float) -> list[Row]:
        outcomes = isolated([partial(METHODS[method], contest) for method in group], time_limit)
        return [
            key | {"method": method} | row
            for method, (found, stopped) in zip(group, outcomes, strict=True)
            for row in [*found, *[{"note": stopped}] * bool(stopped)]
        ]

    for method in methods:
        if method in ESSENTIAL and (method != "check, one core" or name in GENERATED):
            with nullcontext() if method == "ADVI" else cache_restored(cache):
                found = rows([method], GRACE * contest.time_limit)
            contest.fit_params = found[0].pop("params_of_fit", contest.fit_params)
            if method == "check":
                contest.share_to_match = found[0].get("right", 1.0)
            yield from found
    others = [method for method in methods if method not in ESSENTIAL]
    too_wide = [method for method in others if method in DENSE and key["params"] > MAX_DENSE_DIM]
    found = rows([method for method in others if method not in too_wide], contest.time_limit)
    yield from (key | {"method": method, "note": "needs a dense matrix"} for method in too_wide)
    yield from found


def _case(name: str, posteriors: Posteriors | None, seed: int) -> Case:
    if posteriors is None or name in GENERATED:
        return GENERATED[name](np.random.default_rng(seed))
    reference = posteriors.reference(name)
    return Case(posteriors.model(name), reference["mean"], reference["sd"])


def _warm_up() -> None:
    """Load numba's compiler, as any earlier fit in a user's process has."""
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=2), pm.HalfNormal("s"), observed=np.ones(2))
        pm.fit(10, progressbar=False)


def main(cache: Path) -> int:
    """Print the tables; fail if `check` called anything wrong reliable."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"real posteriors or {list(GENERATED)}; all real ones by default"
    )
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for one peer's run")
    parser.add_argument("--csv", type=Path, help="also write every run to this file")
    parser.add_argument("--plot", type=Path, help="also draw accuracy against cost in this file")
    arguments = parser.parse_args()
    real = [name for name in arguments.names if name not in GENERATED]
    posteriors, names = None, arguments.names
    if real or not names:
        posteriors = from_command_line(parser, arguments.folder, real)
        names = names or posteriors.names
    methods = [method for method in METHODS if method in ("ADVI", *arguments.methods)]
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    _warm_up()
    rows = []
    for name in names:
        contest = Contest(
            _case(name, posteriors, arguments.seed), arguments.seed, arguments.time_limit
        )
        for row in run(name, contest, methods, cache):
            rows.append(row)
            print(progress(row), file=sys.stderr, flush=True)
            if arguments.csv:
                pd.DataFrame(rows).round(4).to_csv(arguments.csv, index=False)
    runs = pd.DataFrame(rows)
    print(report.tables(runs))
    if arguments.plot:
        report.plot(runs, arguments.plot)
    return int("false_reliable" in runs and runs["false_reliable"].sum() > 0)
