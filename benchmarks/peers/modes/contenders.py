"""Each method's draws, and whether it tells its user to doubt them."""

from typing import Any, NamedTuple

import nutpie
import pymc as pm
from pymc.stats.convergence import run_convergence_checks

import pymc_vbdiag as pm_vbdiag
from benchmarks.peers.clocks import cpu_seconds
from benchmarks.peers.contenders import fit_pathfinder

# On one core `pm.sample_smc` would run two, and advise four.
SMC_CHAINS = 4
# The usual limit for importance weights. Pathfinder prints the number without judging it.
MAX_PARETO_K = 0.7


class Answer(NamedTuple):
    """A method's result, the CPU clock when it was there, and whether it came with a warning."""

    result: Any
    finished: float
    warned: bool


def ours(model: pm.Model, seed: int) -> Answer:
    """Run `fit`, which warns by marking an element unreliable."""
    result = pm_vbdiag.fit(model, cores=1, random_seed=seed, quiet=True)
    finished, reliable = cpu_seconds(), result["statistics"].sel(statistic__="reliable")
    return Answer(result, finished, not all((one > 0).all() for one in reliable.data_vars.values()))


def nuts(model: pm.Model, seed: int) -> Answer:
    """Run nutpie, with the warnings that `pm.sample` gives."""
    trace = nutpie.sample(nutpie.compile_pymc_model(model), seed=seed, cores=1, progress_bar=False)
    return Answer(trace, cpu_seconds(), bool(run_convergence_checks(trace, model)))


def smc(model: pm.Model, seed: int) -> Answer:
    """Run sequential Monte Carlo, with the warnings that it gives."""
    trace = pm.sample_smc(
        model=model,
        chains=SMC_CHAINS,
        cores=1,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    return Answer(trace, cpu_seconds(), bool(run_convergence_checks(trace, model)))


def pathfinder(model: pm.Model, seed: int) -> Answer:
    """Run multi-path Pathfinder, with its own warnings and one for uneven weights."""
    fit = fit_pathfinder(model, seed)
    finished, summary = cpu_seconds(), fit["pathfinder"]
    is_even = "pareto_k" in summary and float(summary["pareto_k"]) <= MAX_PARETO_K
    return Answer(fit, finished, bool(summary.attrs.get("warnings")) or not is_even)


METHODS = {"fit": ours, "nutpie": nuts, "SMC": smc, "Pathfinder": pathfinder}
