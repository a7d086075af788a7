"""Check models of many rows against independent references, and measure what that takes.

The rows are written to sorted Parquet files first. Each check runs in a process of its own, so that
its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pyarrow.parquet as pq
import pymc as pm
from scipy import special

import pymc_vbdiag as pm_vbdiag
from benchmarks.scoring import is_right
from pymc_vbdiag.core.arrays import Array

COLUMNS = [f"x{i}" for i in range(20)]
FILE_ROWS, BATCH, GROUPS, PRIOR_SD = 250_000, 512, 1000, 2.5
QUIET: dict[str, Any] = {"random_seed": 0, "quiet": True}


class Files:
    """The Parquet files of a folder, a batch each."""

    def __init__(self, folder: Path) -> None:
        self.paths = sorted(folder.glob("*.parquet"))

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (pq.read_table(path).to_pandas() for path in self.paths)


def logistic_rows(number: int, files: int) -> pd.DataFrame:
    """Return one file's worth: correlated columns, of which one drifts and one is rare."""
    rng = np.random.default_rng(number)
    X = rng.normal(size=(FILE_ROWS, len(COLUMNS)))
    X += 0.8 * rng.normal(size=(FILE_ROWS, 1))
    X[:, 0], X[:, 1], X[:, 2] = 1, number / files + rng.random(FILE_ROWS) / files, X[:, 2] > 5
    y = rng.random(FILE_ROWS) < special.expit(X @ (0.3 * np.cos(np.arange(len(COLUMNS)))) - 1)
    return pd.DataFrame(X, columns=COLUMNS).assign(y=y.astype("int32"))


def write_logistic(folder: Path, rows: int) -> None:
    """Write the rows sorted by outcome, and then by time."""
    for number in range(files := rows // FILE_ROWS):
        for outcome, part in logistic_rows(number, files).groupby("y"):
            part.to_parquet(folder / f"{outcome}-{number:05}.parquet", index=False)


def logistic_model(rows: pd.DataFrame, total_size: int | None = None) -> pm.Model:
    """Return the regression, with a container for each column."""
    with pm.Model() as model:
        X = pm.math.stack([pm.Data(name, rows[name]) for name in COLUMNS], axis=1)
        odds = X @ pm.Normal("b", 0, PRIOR_SD, shape=len(COLUMNS))
        pm.Bernoulli(
            "outcome", logit_p=odds, observed=pm.Data("y", rows["y"]), total_size=total_size
        )
    return model


def logistic_reference(batches: Any, start: Array) -> tuple[Array, Array]:
    """Return the mode and the Laplace sds, by Newton's method in NumPy."""
    for _ in range(3):
        gradient, precision = -start / PRIOR_SD**2, np.eye(len(start)) / PRIOR_SD**2
        for batch in batches:
            p = special.expit((X := batch[COLUMNS].to_numpy()) @ start)
            gradient += X.T @ (batch["y"].to_numpy() - p)
            precision += (X.T * (p * (1 - p))) @ X
        start = start + np.linalg.solve(precision, gradient)
    return start, np.sqrt(np.diag(np.linalg.inv(precision)))


def hierarchy_rows(rows: int) -> pd.DataFrame:
    """Return binary outcomes, sorted by groups of between a few rows and a twentieth of all."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1.8, GROUPS)
    group = np.repeat(np.arange(GROUPS), rng.multinomial(rows, shares / shares.sum()))
    x = rng.integers(-2, 3, rows) / 2
    y = rng.random(rows) < special.expit(rng.normal(-1, 0.7, GROUPS)[group] + 0.5 * x)
    return pd.DataFrame({"group": group, "x": x, "y": y.astype(int)})


def hierarchy_model(rows: pd.DataFrame, total_size: int | None = None) -> pm.Model:
    """Return the model of single rows or, with a column of ``trials``, of their counts."""
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=GROUPS)
        odds = u[pm.Data("group", rows["group"])] + pm.Normal("b") * pm.Data("x", rows["x"])
        y = pm.Data("y", rows["y"])
        if "trials" in rows:
            pm.Binomial("outcome", rows["trials"], logit_p=odds, observed=y)
        else:
            pm.Bernoulli("outcome", logit_p=odds, observed=y, total_size=total_size)
    return model


def hierarchy_reference(rows: pd.DataFrame) -> tuple[Array, Array]:
    """Return nutpie's moments for the counts, which give the same posterior."""
    counts = rows.groupby(["group", "x"])["y"].agg(y="sum", trials="size").reset_index()
    compiled = nutpie.compile_pymc_model(hierarchy_model(counts))
    draws = nutpie.sample(compiled, draws=3000, chains=4, seed=0, progress_bar=False)["posterior"]
    flat = np.hstack([draws[name].values.reshape(12_000, -1) for name in ("mu", "tau", "u", "b")])
    flat[:, 1] = np.log(flat[:, 1])
    return flat.mean(axis=0), flat.std(axis=0)


def measured(
    build: Callable, folder: Path, rows: int, workers: int = 0, kill_after: float = 0
) -> dict:
    """Check a fit to the first batch of the files, here or on so many Dask workers."""
    data: Any = Files(folder)
    model = build(next(iter(data)).head(BATCH), rows)
    approx = pm.MeanField(model=model)
    if not workers:
        return _timed(lambda: pm_vbdiag.check(approx, data=data, **QUIET))
    import dask.dataframe as dd
    from distributed import Client

    with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client:
        client.run(exec, "import pymc_vbdiag")
        if kill_after:
            victim = next(iter(client.cluster.workers.values())).process.process
            threading.Timer(kill_after, client.loop.add_callback, [victim.kill]).start()
        data = dd.read_parquet(folder)
        return _timed(lambda: pm_vbdiag.check(approx, data=data, **QUIET))


def _timed(call: Callable[[], Any]) -> dict:
    start, found = time.perf_counter(), call()["diagnostics"]
    return {
        "seconds": time.perf_counter() - start,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "passes": found.attrs.get("passes"),
        "evaluations": found.attrs["evals"],
        "reliable": found["reliable"].values.mean(),
        "moments": (found["mean"].values, found["sd"].values),
    }


def _apart(function: Callable, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _report(title: str, run: dict, reference: tuple[Array, Array]) -> None:
    (mean, sd), figures = run["moments"], {k: v for k, v in run.items() if k != "moments" and v}
    figures |= {
        "right": is_right((mean, sd), reference).mean(),
        "worst mean": np.abs((mean - reference[0]) / reference[1]).max(),
        "worst sd": np.abs(sd / reference[1] - 1).max(),
    }
    print(f"{title}:", ", ".join(f"{k} {v:.3g}" for k, v in figures.items()), flush=True)


def logistic(folder: Path, rows: int = 20_000_000) -> None:
    """Stream a logistic regression."""
    _apart(write_logistic, folder, rows)
    run = _apart(measured, logistic_model, folder, rows)
    _report(f"{rows:,} rows", run, logistic_reference(Files(folder), run["moments"][0]))


def hierarchy(folder: Path, rows: int = 2_000_000) -> None:
    """Stream a hierarchy."""
    table = hierarchy_rows(rows)
    for start in range(0, rows, FILE_ROWS):
        table[start : start + FILE_ROWS].to_parquet(folder / f"{start:012}.parquet", index=False)
    run = _apart(measured, hierarchy_model, folder, rows)
    _report(f"{rows:,} rows", run, hierarchy_reference(table))


def dask(folder: Path, rows: int = 20_000_000) -> None:
    """Hold two workers against one, and against two of which one is killed midway."""
    _apart(write_logistic, folder, rows)
    one, two = (_apart(measured, logistic_model, folder, rows, count) for count in (1, 2))
    lost = _apart(measured, logistic_model, folder, rows, 2, two["seconds"] / 2)
    for title, run in {"one worker": one, "two": two, "two, one killed": lost}.items():
        _report(title, run | {"speed-up": one["seconds"] / run["seconds"]}, one["moments"])


def memory(folder: Path, rows: int = 1_000_000) -> None:
    """Hold a check of rows in memory against pymc-extras' Laplace approximation."""
    from pymc_extras import fit_laplace

    table = pd.concat([logistic_rows(n, rows // FILE_ROWS) for n in range(rows // FILE_ROWS)])
    with pm.Model() as model:
        X, y = pm.Minibatch(table[COLUMNS].to_numpy(), table["y"].to_numpy(), batch_size=BATCH)
        odds = X @ pm.Normal("b", 0, PRIOR_SD, shape=len(COLUMNS))
        pm.Bernoulli("outcome", logit_p=odds, observed=y, total_size=rows)
        approx = pm.fit(random_seed=0, progressbar=False)
    run = _timed(lambda: pm_vbdiag.check(approx, **QUIET))
    laplace = fit_laplace(model=pm_vbdiag.full_data_model(model), progressbar=False)
    run["Laplace's evaluations"] = int(laplace["optimizer_result"]["nfev"])
    _report(f"{rows:,} rows", run, logistic_reference([table], run["moments"][0]))


if __name__ == "__main__":
    cases: dict[str, Any] = {case.__name__: case for case in (logistic, hierarchy, dask, memory)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.streams", description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("rows", nargs="*", type=int, help=f"a multiple of {FILE_ROWS}")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        cases[options.case](Path(name), *options.rows[:1])
