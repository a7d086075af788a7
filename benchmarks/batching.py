"""Time the vectorised graph against the loop, on regressions: python -m benchmarks.batching."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from pymc_vbdiag.bridge.density import compile_single, flat_logp, read_layout, read_terms
from pymc_vbdiag.bridge.vectorising import (
    MAX_CHUNK,
    VALUES_AT_ONCE,
    Chunks,
    compile_batched,
)

SHAPES = ((2000, 20), (2000, 100), (20_000, 100), (5000, 500), (200_000, 50), (1_000_000, 20))
REPEATS = 5


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(rows: int, columns: int) -> str:
    """Return one row of the table, for a logistic regression of this shape."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        eta = rng.standard_normal((rows, columns)) @ pm.Normal("beta", shape=columns)
        pm.Bernoulli("y", logit_p=eta, observed=rng.integers(2, size=rows))
    logp, vector = flat_logp(model, read_layout(model), read_terms(model, {}))
    chosen = Chunks(logp, vector).size() > 1
    points = rng.normal(0, columns**-0.5, (min(MAX_CHUNK, VALUES_AT_ONCE // rows), columns))
    single = compile_single(logp, vector, {})
    single.trust_input = True
    loop = min(_seconds(lambda: list(map(single, points))) for _ in range(REPEATS))
    start = time.perf_counter()
    (batched := partial(compile_batched(logp, vector, {}), points))()
    compiling = time.perf_counter() - start
    chunk = min(_seconds(batched) for _ in range(REPEATS))
    repaid = f"{compiling * len(points) / (loop - chunk):,.0f}" if loop > chunk else "never"
    cells = f"{rows:,} by {columns}", f"{loop / chunk:.1f}", repaid, "yes" if chosen else "no"
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Data | Times faster | Evaluations to repay compiling | Vectorised |")
    print("| --- | ---: | ---: | --- |")
    with threadpool_limits(limits=1), warnings.catch_warnings(action="ignore"):
        for shape in SHAPES:
            print(measure(*shape), flush=True)
