"""Each method, run with its defaults and measured in the same way."""

import resource
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pymc_extras.inference as extras

import pymc_vbdiag as pm_vbdiag
from benchmarks.accuracy import FIT_STEPS
from benchmarks.large import Case
from benchmarks.peers.clocks import compile_clock, model_clock
from benchmarks.scoring import is_right, score
from pymc_vbdiag.bridge.fits.approximations import read_fit
from pymc_vbdiag.bridge.fits.draws import find_draws, read_draws
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.model.reading import read_layout
from pymc_vbdiag.core.arrays import Array

# The tuning steps and draws per chain that are tried in turn, with two chains.
SHORT_RUNS = ((50, 50), (75, 100), (100, 200), (150, 400), (200, 800), (300, 1600), (400, 3200))
SHORT_CHAINS = 2
TIMED_DRAWS = 100
MAX_REPEATS, REPEATED_SECONDS = 7, 3.0
# The defaults of nutpie and pymc-extras, which the counts of evaluations need.
DEFAULT_CHAINS, DEFAULT_TUNE, DEFAULT_DRAWS = 6, 400, 1000
PATH_DRAWS, ELBO_DRAWS, DADVI_DRAWS = 1000, 10, 30
WIDE_FROM, WIDE_DRAWS = 10_000, 200

Row = dict[str, Any]


@dataclass
class Contest:
    """One posterior, and what the earlier methods left for the later ones."""

    case: Case
    seed: int
    time_limit: float
    fit_params: dict[str, Array] = field(default_factory=dict)
    share_to_match: float = 1.0

    def __post_init__(self) -> None:
        self.full, self.layout = on_full_data(self.case.model), read_layout(self.case.model)

    def right(self, mean: Array, sd: Array) -> float:
        """Return the share of the parameters that these moments get right."""
        return float(is_right((mean, sd), (self.case.mean, self.case.sd)).mean())

    def right_in_draws(self, container: Any) -> float:
        """Score an ArviZ object, by the Gaussian that it stores if there is one."""
        fit = read_draws(container, find_draws(container), self.full, self.layout)
        return self.right(fit.mean, fit.sd)


class Meter:
    """Measures from its creation."""

    def __init__(self) -> None:
        self._compiling, self._start = compile_clock(), time.perf_counter()

    def read(self) -> Row:
        """Return the time with and without compilation, and the peak memory."""
        seconds = time.perf_counter() - self._start
        # Linux reports kilobytes. Forked workers share the parent's pages.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        return {"seconds": seconds, "running": seconds - self._compiling.seconds, "memory": peak}


def advi(contest: Contest, method: str = "advi") -> Iterator[Row]:
    """Fit; an evaluation is one step, on a minibatch if the model has them."""
    meter, model = Meter(), contest.case.model
    approx = pm.fit(FIT_STEPS, method, model=model, random_seed=contest.seed, progressbar=False)
    row, fit = meter.read(), read_fit(approx, contest.layout)
    params = {name: shared.get_value() for name, shared in approx.groups[0].params_dict.items()}
    row |= {"params_of_fit": params} if method == "advi" else {}
    yield row | {"evals": FIT_STEPS, "right": contest.right(fit.mean, fit.sd)}


def check(contest: Contest, cores: int | None = None) -> Iterator[Row]:
    """Check the mean-field fit, whose own cost is in its own row; by default twice."""
    approx = pm.MeanField(model=contest.case.model)
    for name, shared in approx.groups[0].params_dict.items():
        shared.set_value(contest.fit_params[name])
    run = partial(_one_check, contest, partial(pm_vbdiag.check, approx), cores)
    yield run()
    if cores is None:
        yield _quickest(run) | {"method": "check, again"}


def fit(contest: Contest) -> Iterator[Row]:
    """Find the same posterior with no variational fit."""
    yield _one_check(contest, partial(pm_vbdiag.fit, contest.case.model), None)


def _quickest(run: Callable[[], Row]) -> Row:
    """Repeat a short run, with the same seed, since other load can double its time."""
    rows = [run()]
    while len(rows) < MAX_REPEATS and sum(row["running"] for row in rows) < REPEATED_SECONDS:
        rows.append(run())
    return min(rows, key=lambda row: row["running"])


def _one_check(contest: Contest, call: Callable[..., Any], cores: int | None) -> Row:
    case = contest.case
    draws = WIDE_DRAWS if len(case.mean) > WIDE_FROM else 1000
    meter, in_model = Meter(), model_clock() if cores == 1 else None
    result = call(draws=draws, cores=cores, random_seed=contest.seed, quiet=True)
    row, found = meter.read(), result["diagnostics"]
    pairs = [(found[f"{k}mean"].values, found[f"{k}sd"].values) for k in ("", "vi_")]
    flags = found["flag"].values if "flag" in found else np.full(len(case.mean), "")
    scores = score(*pairs, (case.mean, case.sd), found["reliable"].values, flags)
    row |= {"in_model": in_model.seconds / row["running"]} if in_model else {}
    return row | {
        "evals": found.attrs["evals"],
        "right": scores.right.mean(),
        "reliable": scores.reliable.mean(),
        "false_reliable": scores.false_reliable.sum(),
    }


def nuts(contest: Contest) -> Iterator[Row]:
    """Compile once, then yield the shortest run that is as right as `check`, and the default one.

    A short run that would pass the time limit is not started, nor a default one of twice that.
    Two chains then make the default's whole warm-up and a few draws, and are scaled up to it.
    """
    meter = Meter()
    compiled = nutpie.compile_pymc_model(contest.full)
    compiling = meter.read()["seconds"]

    def sample(**options: int) -> tuple[Row, float]:
        meter = Meter()
        trace = nutpie.sample(compiled, seed=contest.seed, progress_bar=False, **options)
        row, steps = meter.read(), trace["sample_stats"]["n_steps"].values
        row |= {"seconds": compiling + row["seconds"], "right": contest.right_in_draws(trace)}
        row["evals"] = int(steps.sum() + trace["warmup_sample_stats"]["n_steps"].sum())
        return row, float(steps.mean())

    def as_default(row: Row, per_draw: float, steps: int) -> Row:
        further = (DEFAULT_TUNE + DEFAULT_DRAWS - steps) * per_draw
        evals = round(DEFAULT_CHAINS * (row["evals"] / SHORT_CHAINS + further))
        running = evals * row["running"] / row["evals"]
        return {"evals": evals, "running": running, "seconds": compiling + running}

    for (tune, draws), longer in zip(SHORT_RUNS, (*SHORT_RUNS[1:], None), strict=True):
        short, per_draw = sample(tune=tune, draws=draws, chains=SHORT_CHAINS)
        if short["right"] >= contest.share_to_match or longer is None:
            break
        if 2 * short["running"] > contest.time_limit:
            break
    matched = "" if short["right"] >= contest.share_to_match else ", not matched"
    yield short | {"method": "nutpie, shortest", "note": f"{tune} + {draws} steps{matched}"}

    if as_default(short, per_draw, tune + draws)["running"] < 2 * contest.time_limit:
        yield _quickest(lambda: sample()[0])
    else:
        tuned = sample(tune=DEFAULT_TUNE, draws=TIMED_DRAWS, chains=SHORT_CHAINS)
        yield as_default(*tuned, DEFAULT_TUNE + TIMED_DRAWS) | {"note": "scaled"}


def laplace(contest: Contest) -> Iterator[Row]:
    """Fit pymc-extras' Laplace approximation."""
    meter = Meter()
    fit = extras.fit_laplace(model=contest.full, random_seed=contest.seed, progressbar=False)
    evals = int(fit["optimizer_result"]["nfev"])
    yield meter.read() | {"evals": evals, "right": contest.right_in_draws(fit)}


def pathfinder(contest: Contest) -> Iterator[Row]:
    """Run Pathfinder in one process, where the clock can see it; line searches go uncounted."""
    meter = Meter()
    fit = extras.fit_pathfinder(
        contest.full, random_seed=contest.seed, progressbar=False, parallel=False
    )
    evals = int(np.sum(PATH_DRAWS + (1 + ELBO_DRAWS) * fit["lbfgs"]["niter"].values))
    yield meter.read() | {"evals": evals, "right": contest.right_in_draws(fit)}


def dadvi(contest: Contest) -> Iterator[Row]:
    """Run DADVI; a Hessian-vector product counts as two evaluations per draw."""
    meter = Meter()
    fit = extras.fit_dadvi(contest.full, random_seed=contest.seed, progressbar=False)
    counts = fit["optimizer_result"]
    evals = DADVI_DRAWS * int(counts["nfev"] + 2 * counts["nhev"])
    yield meter.read() | {"evals": evals, "right": contest.right_in_draws(fit)}
