"""What the calibrations share: their options, their choice of cases and the loop over those."""

import argparse
import itertools
import logging
import sys
import traceback
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

Row = dict[str, Any]


def parse(
    argv: Sequence[str] | None,
    description: str,
    families: Collection[str],
    count: int,
    first: int,
    max_evals: int | None,
) -> argparse.Namespace:
    """Read the command line, given the defaults. The result's `cases` lists families and seeds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--count", type=int, default=count, help="how many cases of each family")
    parser.add_argument("--first", type=int, default=first, help="the first seed")
    parser.add_argument("--families", nargs="+", choices=list(families), default=list(families))
    parser.add_argument("--max-evals", type=int, default=max_evals)
    parser.add_argument("--csv", type=Path, help="also write every case to this file")
    parser.add_argument("--verbose", action="store_true", help="print each case as it finishes")
    arguments = parser.parse_args(argv)
    limits = [one for one in (arguments.count, arguments.max_evals) if one is not None]
    if arguments.first < 0 or min(limits) < 1:
        parser.error("--count and --max-evals must be positive, and --first not negative")
    # The families take turns at the seeds.
    seeds = range(arguments.first, arguments.first + arguments.count * len(families))
    turns = zip(itertools.cycle(families), seeds, strict=False)
    arguments.cases = [(family, seed) for family, seed in turns if family in arguments.families]
    return arguments


def run_cases(
    arguments: argparse.Namespace, run_case: Callable[..., Row], describe: Callable[[Row], str]
) -> tuple[list[Row], list[int]]:
    """Return the rows of the cases that finished, and the seeds of those that raised."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows, crashed = [], []
    for family, seed in arguments.cases:
        try:
            rows.append(run_case(family, seed, arguments.max_evals))
        except Exception:
            crashed.append(seed)
            print(f"Case {seed} raised:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            continue
        if arguments.verbose:
            print(describe(rows[-1]), flush=True)
    if rows and arguments.csv:
        pd.DataFrame(rows).to_csv(arguments.csv, index=False)
    return rows, crashed


def tabulate(rows: list[Row], totals: Callable[[pd.DataFrame], Row]) -> str:
    """Return a table with one row per family, and one for them all."""
    runs = pd.DataFrame(rows)
    groups = [*runs.groupby("family", sort=False), ("all", runs)]
    table = pd.DataFrame.from_dict({name: totals(group) for name, group in groups}, orient="index")
    return table.round(3).to_string()


def effort(runs: pd.DataFrame) -> Row:
    """Return the evaluations that some cases took, and where their estimates came from."""
    return {
        "median_evals": int(runs["evals"].median()),
        "max_evals": runs["evals"].max(),
        "sources": ", ".join(f"{name} {n}" for name, n in runs["source"].value_counts().items()),
    }


def print_faults(rows: list[Row], crashed: list[int], terms: Sequence[str]) -> None:
    """List the seeds that raised, and those that have a count under each of `terms`."""
    if crashed:
        print(f"Cases that raised: {crashed}")
    for term in terms:
        if seeds := [row["seed"] for row in rows if row[term]]:
            print(f"Cases that had a {term.replace('_', ' ')}: {seeds}")
