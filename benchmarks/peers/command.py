"""Score and time each method on real posteriors, in one run on one core."""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import progress
from benchmarks.large import tall, wide
from benchmarks.peers import contenders, report
from benchmarks.peers.contenders import Contest
from benchmarks.peers.isolation import cache_restored, isolated, warm_up
from benchmarks.posteriors import FOLDER_HELP, Posteriors, from_command_line
from benchmarks.runs import Row
from pymc_vbdiag.core.limits import MAX_DENSE_DIM

GENERATED = {
    f"{build.__name__}_{size}": partial(build, size)
    for build, sizes in ((tall, (100_000, 1_000_000)), (wide, (1000, 10_000, 100_000)))
    for size in sizes
}
METHODS: dict[str, Callable[[Contest], Iterator[Row]]] = {
    "ADVI": contenders.advi,
    "check": contenders.check,
    "fit": contenders.fit,
    "nutpie": contenders.nuts,
    "nutpie, low rank": partial(contenders.nuts, adaptation="low_rank"),
    "nutpie, shortest": contenders.shortest_nuts,
    "full-rank ADVI": partial(contenders.advi, method="fullrank_advi"),
    "Laplace": contenders.laplace,
    "Pathfinder": contenders.pathfinder,
    "DADVI": contenders.dadvi,
}
USUAL = ("ADVI", "check", "fit", "nutpie")
# These follow nutpie's default run, and find the numba cache as it leaves it.
WARM = ("nutpie, low rank", "nutpie, shortest")
DENSE = ("full-rank ADVI", "Laplace")


def run(contest: Contest, methods: list[str], time_limit: float, cache: Path) -> Iterator[Row]:
    """Yield each method's rows. All but the warm ones start from the cache that ADVI leaves."""
    for method in [one for one in methods if one not in WARM]:
        followers = [one for one in methods if one in WARM and method == "nutpie"]
        with nullcontext() if method == "ADVI" else cache_restored(cache):
            for one in (method, *followers):
                yield from _run_method(contest, one, time_limit)


def _run_method(contest: Contest, method: str, time_limit: float) -> list[Row]:
    if method in DENSE and contest.layout.dim > MAX_DENSE_DIM:
        return [{"method": method, "note": "needs a dense matrix"}]
    rows, stopped = isolated(partial(METHODS[method], contest), time_limit)
    rows += [{"note": stopped}] if stopped else []
    contest.fit_params = rows[0].pop("params_of_fit", contest.fit_params)
    if method == "check":
        contest.share_to_match = rows[0].get("right", 1.0)
    return [{"method": method} | row for row in rows]


def _contest(name: str, posteriors: Posteriors, seed: int, cache: Path) -> Contest:
    if name in GENERATED:
        model, mean, sd = GENERATED[name](np.random.default_rng(seed))
        return Contest(model, {"mean": mean, "sd": sd}, seed)
    with cache_restored(cache):
        found, stopped = isolated(lambda: iter([posteriors.reference(name)]), math.inf)
    if stopped:
        raise RuntimeError(f"Expected a reference for {name}, but its run {stopped}.")
    return Contest(posteriors.model(name), found[0], seed)


def _parse() -> tuple[argparse.Namespace, Posteriors]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"real posteriors or {list(GENERATED)}; all real ones by default"
    )
    parser.add_argument("--folder", type=Path, help=FOLDER_HELP)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), help=f"default: {USUAL}")
    parser.add_argument("--all", action="store_true", help="default to every method")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=90, help="CPU seconds for one method")
    parser.add_argument("--csv", type=Path, help="also write every run to this file")
    parser.add_argument("--plot", type=Path, help="also draw accuracy against cost in this file")
    arguments = parser.parse_args()
    chosen = {"ADVI", *(arguments.methods or (METHODS if arguments.all else USUAL))}
    chosen |= {"nutpie"} if chosen & set(WARM) else set()
    arguments.methods = [method for method in METHODS if method in chosen]
    real = [name for name in arguments.names if name not in GENERATED]
    return arguments, from_command_line(parser, arguments.folder, real)


def main(cache: Path) -> int:
    """Print the tables; fail if anything wrong was called reliable or ok."""
    arguments, posteriors = _parse()
    warm_up()
    rows = []
    for name in arguments.names or posteriors.names:
        # No posterior gains from what was compiled for an earlier one.
        with cache_restored(cache):
            contest = _contest(name, posteriors, arguments.seed, cache)
            key = {"posterior": name, "params": contest.layout.dim}
            if quality := contest.reference.get("quality"):
                rows.append(key | {"method": "reference"} | quality)
                print(progress(rows[-1]), file=sys.stderr, flush=True)
            for row in run(contest, arguments.methods, arguments.time_limit, cache):
                rows.append(key | row)
                print(progress(rows[-1]), file=sys.stderr, flush=True)
        if arguments.csv:
            pd.DataFrame(rows).round(4).to_csv(arguments.csv, index=False)
    runs = pd.DataFrame(rows)
    print(report.tables(runs))
    if arguments.plot:
        report.plot(runs, arguments.plot)
    return int(runs.reindex(columns=["false_reliable", "false_ok"]).sum().any())
