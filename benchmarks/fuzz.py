"""Hold our compiler against PyTensor on random graphs of mixed dtypes: python -m benchmarks.fuzz.

Each graph starts from twelve parameters. Its values are compared as those of Deterministics, and
their sum and its gradient as a log density. Half the points are multiples of a quarter, at which
comparisons tie and quotients are whole.
"""

import argparse
import logging
import operator
import signal
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.density.audit import REWRITTEN
from pymc_vbdiag.bridge.density.by_jit import DensityGraphs
from pymc_vbdiag.bridge.density.jit_graphs import ValueGraphs
from pymc_vbdiag.bridge.model.interpreter import evaluate_at
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.statements import Unsupported

SIZE, POINTS = 12, 8
DTYPES = ("bool", "int8", "uint8", "int16", "int32", "int64", "float32", "float64", "float64")
REWRITING_SECONDS = 10
UNDECIDED = "PyTensor differs from itself, or overflows in single precision"
SAME, REFUSED, INVALID = "same", "left to PyTensor", "not a valid graph"


def _matrix(x: Any) -> Any:
    return x.reshape((3, 4))


def _recurrence(x: Any, y: Any) -> Any:
    start = (x[0] + y[0]).astype((x + y).dtype)
    step = lambda a, last: pt.switch(a > last, a, last + a).astype(start.dtype)  # noqa: E731
    return pytensor.scan(step, x, start, return_updates=False)


def _cast(x: Any, dtype: str) -> Any:
    # C leaves it open what a NaN or a float beyond the range becomes.
    if x.dtype.startswith("float") and "int" in dtype:
        x = pt.clip(pt.switch(pt.isnan(x), 0, x), 0 if dtype == "uint8" else -100, 100)
    return x.astype(dtype)


# Each takes two vectors and a generator, and returns a vector or a scalar.
Step = Callable[[Any, Any, np.random.Generator], Any]
UNARY = [pt.neg, abs, pt.sqr, pt.sign, pt.floor, pt.ceil, pt.round, pt.trunc, pt.invert, pt.isnan]
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod),
    *(pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq, pt.maximum, pt.minimum),
    *(pt.and_, pt.or_, pt.xor),
]
ROUNDED = [pt.exp, pt.log, pt.log1p, pt.expm1, pt.sqrt, pt.sigmoid, pt.softplus, pt.tanh, pt.erf]
ROUNDED += [pt.exp2, pt.log2, pt.log10, pt.gammaln, pt.special.softmax]
REDUCTIONS = [pt.sum, pt.prod, pt.max, pt.min, pt.any, pt.all, pt.mean]
STEPS: list[Step] = [
    *[lambda x, y, rng: rng.choice(UNARY)(x)] * 3,
    *[lambda x, y, rng: rng.choice(BINARY)(x, y)] * 8,
    *[lambda x, y, rng: _cast(x, rng.choice(DTYPES))] * 3,
    *[lambda x, y, rng: rng.choice(ROUNDED)(x.astype("float64"))] * 2,
    lambda x, y, rng: rng.choice(BINARY)(x, rng.choice(REDUCTIONS)(y)),
    lambda x, y, rng: rng.choice(BINARY)(x / x.max(), 1),
    lambda x, y, rng: rng.choice(REDUCTIONS)(x),
    lambda x, y, rng: pt.tile(rng.choice(REDUCTIONS)(_matrix(x), axis=0), 3),
    lambda x, y, rng: [2, 2.0, 10.0, 3][rng.integers(4)] ** (x > y).sum(),
    lambda x, y, rng: x ** [2, 3, -1.0, 0.5][rng.integers(4)],
    lambda x, y, rng: pt.switch(x, y, int(rng.integers(3))),
    lambda x, y, rng: pt.clip(x, -1, y),
    lambda x, y, rng: x[rng.integers(SIZE, size=SIZE)],
    lambda x, y, rng: pt.concatenate([x[:5], y[5:]]),
    lambda x, y, rng: x[2:5].set(_cast(y[:3], "int8").astype(y.dtype) / 2),
    lambda x, y, rng: x[rng.integers(SIZE, size=4)].inc(y[:4]),
    lambda x, y, rng: rng.choice([pt.cumsum, pt.cumprod])(x + np.int64(0)),
    lambda x, y, rng: (_matrix(x) @ _matrix(y).T @ _matrix(x)).ravel(),
    lambda x, y, rng: x @ y,
    lambda x, y, rng: _recurrence(x, y),
]


def random_graphs(x: Any, rng: np.random.Generator) -> list[Any]:
    """Return the last two of a few vectors that are made from `x` and from random data."""
    made, data = [x, x > 0], rng.integers(0, 8, (3, SIZE))
    constants = [pt.as_tensor(row.astype(rng.choice(DTYPES))) for row in data]
    while len(made) < 4 or rng.random() < 0.8:
        first, second = made[-1 - rng.integers(2)], (made + constants)[rng.integers(len(made) + 3)]
        pair = (first, second) if rng.random() < 0.7 else (second, first)
        try:
            made.append(pt.broadcast_to(rng.choice(STEPS)(*pair, rng), (SIZE,)))
        except (TypeError, ValueError, OverflowError, NotImplementedError):
            continue  # Such as the negative of a boolean.
    return made[-2:]


class _Endless(BaseException):
    """PyTensor's rewrites undo each other for ever on a few graphs, and catch plain exceptions."""


@contextmanager
def _time_limit(seconds: int) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise _Endless

    before = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def run_case(seed: int) -> str:
    """Return `SAME`, `REFUSED`, `INVALID`, `UNDECIDED`, or else what differs."""
    rng = np.random.default_rng(seed)
    points = rng.normal(0, 2, (POINTS, SIZE))
    points[::2] = np.round(4 * points[::2]) / 4
    with pm.Model() as model:
        value = model.rvs_to_values[pm.Flat("x", shape=SIZE)]
    layout, graphs = Layout({"x": (SIZE,)}), random_graphs(value, rng)
    terms = [pt.arctan(one.astype("float64") + value) for one in graphs]
    total = pt.add(*terms).sum()
    try:
        with _time_limit(REWRITING_SECONDS):
            outputs = [*graphs, total, pytensor.grad(rewrite_pregrad(total), value)]
            reference = pytensor.function([value], outputs, mode=REWRITTEN)
        expected = list(map(np.array, zip(*map(reference, points), strict=True)))
    except (Exception, _Endless):
        return INVALID
    try:
        found = ValueGraphs(model, layout, graphs, stable=False).compiled()(points)
        found += DensityGraphs(model, layout, terms).compiled().density(points)
    except Unsupported:
        return REFUSED
    is_single = any(one.dtype == "float32" for one in ancestors(graphs) if one.owner)
    # A point without a finite gradient is impossible, whichever way that fails.
    expected[-1] = np.where(np.isfinite(expected[-1]), expected[-1], found[-1])
    if (name := _difference(found, expected, is_single)) is None:
        return SAME
    # PyTensor's rewrites take x / x for 1, and its sums may round either way.
    written = evaluate_at(model, layout, [*graphs, total], points)
    if _difference(found, [*written, expected[-1]], is_single) is None:
        return SAME
    nudged = evaluate_at(model, layout, [*graphs, total], np.nextafter(points, np.inf))
    overflows = is_single and any(np.isinf(one).any() for one in written)
    if overflows or _difference(written, expected, is_single):
        return UNDECIDED
    return (
        UNDECIDED
        if _difference([x[1::2] for x in nudged], [x[1::2] for x in written], is_single)
        else f"the {name} differs"
    )


def _difference(found: Sequence[Array], expected: Sequence[Array], is_single: bool) -> str | None:
    names = ("first value", "second value", "log density", "gradient")
    for name, ours, theirs in zip(names, found, expected, strict=False):
        tolerance = 0 if theirs.dtype.kind != "f" else 1e-3 if is_single else 1e-8
        if not np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True):
            return name
    return None


def run(seeds: Sequence[int]) -> dict[int, str]:
    """Return the outcome for each seed."""
    with warnings.catch_warnings(action="ignore"), pytensor.config.change_flags(cxx=""):
        return {seed: run_case(seed) for seed in seeds}


def main() -> int:
    """Print the counts and the seeds that differ; fail if there are any."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    logging.getLogger("pytensor").setLevel(logging.CRITICAL)
    outcomes = run(range(arguments.first, arguments.first + arguments.count))
    faults = {
        k: one for k, one in outcomes.items() if one not in (SAME, REFUSED, INVALID, UNDECIDED)
    }
    print(dict(Counter(outcomes.values())), faults or "No difference.", sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
