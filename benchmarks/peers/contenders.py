"""Each method, run with its defaults on one core, and measured in the same way."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pymc_extras.inference as extras

import pymc_vbdiag as pm_vbdiag
from benchmarks.accuracy import FIT_STEPS, score_result
from benchmarks.peers.clocks import Meter
from benchmarks.runs import Row
from benchmarks.scoring import is_near, is_right
from pymc_vbdiag.bridge.fits.approximations import read_fit
from pymc_vbdiag.bridge.fits.draws import find_draws, read_draws
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.model.reading import read_layout
from pymc_vbdiag.core.arrays import Array

# The tuning steps and draws per chain that are tried in turn, with two chains.
SHORT_RUNS = ((50, 50), (75, 100), (100, 200), (150, 400), (200, 800), (300, 1600), (400, 3200))
SHORT_CHAINS = 2
# The defaults of pymc-extras, which the counts of evaluations need.
PATH_DRAWS, ELBO_DRAWS, DADVI_DRAWS = 1000, 10, 30
WIDE_FROM, WIDE_DRAWS = 10_000, 200
# What the accuracy benchmark's row says of a check, and is kept here.
KEPT = ("source", "evals", "right", "reliable", "false_reliable", "false_ok", "false_alarm")
KEPT += ("flagged", "fit_shift", "sd_off", "mean_off")


@dataclass
class Contest:
    """One posterior, and what the earlier methods left for the later ones."""

    model: Any
    reference: dict[str, Any]
    seed: int
    fit_params: dict[str, Array] = field(default_factory=dict)
    share_to_match: float = 1.0

    def __post_init__(self) -> None:
        self.full, self.layout = on_full_data(self.model), read_layout(self.model)

    def score(self, fit: Any) -> Row:
        """Return the share right of a fit's moments, and whether all are near the reference."""
        pairs = (fit.mean, fit.sd), (self.reference["mean"], self.reference["sd"])
        return {"right": float(is_right(*pairs).mean()), "settled": bool(is_near(*pairs).all())}

    def score_draws(self, container: Any) -> Row:
        """Score an ArviZ object, by the Gaussian that it stores if there is one."""
        fit, _ = read_draws(container, find_draws(container), self.full, self.layout)
        return self.score(fit)


def advi(contest: Contest, method: str = "advi") -> Iterator[Row]:
    """Fit; an evaluation is one step, on a minibatch if the model has them."""
    meter, model = Meter(), contest.model
    approx = pm.fit(FIT_STEPS, method, model=model, random_seed=contest.seed, progressbar=False)
    row, fit = meter.read(), read_fit(approx, contest.layout)
    params = {name: shared.get_value() for name, shared in approx.groups[0].params_dict.items()}
    row |= {"params_of_fit": params} if method == "advi" else {}
    yield row | {"evals": FIT_STEPS} | contest.score(fit)


def check(contest: Contest) -> Iterator[Row]:
    """Check the mean-field fit, whose own cost is in its own row; then check it again."""
    approx = pm.MeanField(model=contest.model)
    for name, shared in approx.groups[0].params_dict.items():
        shared.set_value(contest.fit_params[name])
    call = partial(pm_vbdiag.check, approx)
    yield _ours(contest, call)
    yield _ours(contest, call) | {"method": "check, again"}


def fit(contest: Contest) -> Iterator[Row]:
    """Find the same posterior with no variational fit."""
    yield _ours(contest, partial(pm_vbdiag.fit, contest.model))


def _ours(contest: Contest, call: Callable[..., Any]) -> Row:
    draws = WIDE_DRAWS if contest.layout.dim > WIDE_FROM else 1000
    meter = Meter()
    result = call(draws=draws, cores=1, random_seed=contest.seed, quiet=True)
    row, scores = meter.read(), score_result(result, contest.reference)
    row["settled"] = bool(scores["reliable"] == 1 and not scores["false_reliable"])
    return row | {key: scores[key] for key in KEPT}


def nuts(contest: Contest, **options: Any) -> Iterator[Row]:
    """Run nutpie."""
    yield _compiled_nutpie(contest)(**options)


def shortest_nuts(contest: Contest) -> Iterator[Row]:
    """Lengthen a run of nutpie until it is as right as `check`; only the last run is charged."""
    sample = _compiled_nutpie(contest)
    for tune, draws in SHORT_RUNS:
        row = sample(tune=tune, draws=draws, chains=SHORT_CHAINS)
        if matched := row["right"] >= contest.share_to_match:
            break
    yield row | {"note": f"{tune} + {draws} steps{'' if matched else ', not matched'}"}


def _compiled_nutpie(contest: Contest) -> Callable[..., Row]:
    """Compile once, and return a function that samples and is charged for that each time."""
    compiling = Meter()
    compiled = nutpie.compile_pymc_model(contest.full)
    seconds = compiling.read()["seconds"]

    def sample(**options: Any) -> Row:
        meter = Meter()
        trace = nutpie.sample(compiled, seed=contest.seed, cores=1, progress_bar=False, **options)
        row, groups = meter.read(), ("warmup_sample_stats", "sample_stats")
        row["seconds"] += seconds
        row["evals"] = sum(int(trace[group]["n_steps"].sum()) for group in groups)
        return row | contest.score_draws(trace)

    return sample


def laplace(contest: Contest) -> Iterator[Row]:
    """Fit pymc-extras' Laplace approximation."""
    meter = Meter()
    fit = extras.fit_laplace(model=contest.full, random_seed=contest.seed, progressbar=False)
    yield meter.read() | {"evals": int(fit["optimizer_result"]["nfev"])} | contest.score_draws(fit)


def fit_pathfinder(model: Any, seed: int) -> Any:
    """Run all of Pathfinder's paths in this process."""
    # The pymc-extras for PyMC 5 has another name for that.
    is_new = "parallel" in inspect.signature(extras.fit_pathfinder).parameters
    in_process = {"parallel": False} if is_new else {"concurrent": None}
    return extras.fit_pathfinder(model, random_seed=seed, progressbar=False, **in_process)


def pathfinder(contest: Contest) -> Iterator[Row]:
    """Run Pathfinder; line searches go uncounted, and older releases give no count."""
    meter = Meter()
    fit = fit_pathfinder(contest.full, contest.seed)
    row = meter.read()
    if "lbfgs" in fit:
        row["evals"] = int(np.sum(PATH_DRAWS + (1 + ELBO_DRAWS) * fit["lbfgs"]["niter"].values))
    yield row | contest.score_draws(fit)


def dadvi(contest: Contest) -> Iterator[Row]:
    """Run DADVI; a Hessian-vector product counts as two evaluations per draw."""
    meter = Meter()
    fit = extras.fit_dadvi(contest.full, random_seed=contest.seed, progressbar=False)
    counts = fit["optimizer_result"]
    evals = DADVI_DRAWS * int(counts["nfev"] + 2 * counts["nhev"])
    yield meter.read() | {"evals": evals} | contest.score_draws(fit)
