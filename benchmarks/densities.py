"""Score the diagnosis on random NumPy densities: python -m benchmarks.densities.

Their moments are exact, and are scored in unconstrained space.
"""

import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.generated.cases import FAMILIES, generate
from benchmarks.runs import effort, parse, print_faults, run_cases, tabulate
from benchmarks.scoring import score, worst_factor
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.problem import Settings
from pymc_vbdiag.engine.correction import Correction
from pymc_vbdiag.engine.whole import estimate
from pymc_vbdiag.judge.doubts import gravest
from pymc_vbdiag.result.flags import Tolerances, assign_flags

MAX_EVALS = 50_000
# Thresholds are set on seeds below this one, and figures are published from it on.
FIRST_UNSEEN = 200_000
MAX_FALSE_SHARE = 0.001
CLOSE_CORRELATION = 0.03
FALSE_TERMS = ("false_reliable", "false_ok", "false_alarm")


def run_case(family: str, seed: int, max_evals: int = MAX_EVALS) -> dict[str, Any]:
    """Diagnose one case. Scores count parameters; `worst_z` looks at reliable ones only."""
    case = generate(family, seed)
    truth, fit = case.posterior, case.fit
    start = time.perf_counter()
    problem, rng = truth.problem(max_evals), np.random.default_rng([seed, 1])
    found = estimate(problem, fit.moments, Settings(), rng).correction
    seconds = time.perf_counter() - start

    mean, sd, mcse_mean, mcse_sd = found.moments[:4]
    reliable = found.reliable
    comparison = Comparison(fit.mean, fit.sd, mean, sd, mcse_mean, mcse_sd, reliable)
    with np.errstate(all="ignore"):
        flags = assign_flags(comparison, Tolerances())
        scores = score((mean, sd), (fit.mean, fit.sd), (truth.mean, truth.sd), reliable, flags)
        z = np.abs([(mean - truth.mean) / mcse_mean, (sd - truth.sd) / mcse_sd])[:, reliable]
    return {
        "family": family,
        "seed": seed,
        "description": truth.description,
        "fit": case.fit_kind,
        "params": len(mean),
        "source": found.drawn.source,
        "evals": problem.target.evals,
        "seconds": seconds,
        "sd_off": worst_factor(sd, truth.sd),
        "mean_off": float(np.abs((mean - truth.mean) / truth.sd).max()),
        **_score_correlations(found, truth.corr),
        "worst_z": float(z.max()) if z.size else np.nan,
        **{term: int(values.sum()) for term, values in scores._asdict().items()},
        "mean_covered": int((z[0] <= 2).sum()),
        "sd_covered": int((z[1] <= 2).sum()),
        "khat": found.drawn.khat,
        "doubt": doubt.name.lower() if (doubt := gravest(found.doubts)) else "",
    }


def _score_correlations(found: Correction, corr: Array | None) -> dict[str, float]:
    """Return the worst error among the true correlations, and the share within two errors."""
    scores = {"corr_off": np.nan, "corr_covered": np.nan}
    if corr is not None and not isinstance(found.covariance.matrix, LowRank):
        pairs = np.triu_indices(len(corr), 1)
        gaps = np.abs(correlation(found.covariance.matrix)[pairs] - corr[pairs])
        scores["corr_off"] = gaps.max()
        if found.covariance.mcse_corr is not None and found.reliable.all():
            scores["corr_covered"] = np.mean(gaps < 2 * found.covariance.mcse_corr[pairs])
    return scores


def describe(row: dict[str, Any]) -> str:
    """Return one case's line."""
    return (
        "{seed:4d} {family:10s} [{description}; fit: {fit}] d={params} {source} evals={evals} "
        "{seconds:.1f}s sd_off={sd_off:.3f} mean_off={mean_off:.3f} z={worst_z:.1f} "
        "reliable={share:.2f} false reliable/ok/alarm={false_reliable}/{false_ok}/{false_alarm} "
        "{doubt}"
    ).format(**row, share=row["reliable"] / row["params"])


def _totals(runs: pd.DataFrame) -> dict[str, Any]:
    params, reliable = runs["params"].sum(), runs["reliable"].sum()
    return {
        "cases": len(runs),
        "params": params,
        "right": runs["right"].sum() / params,
        "reliable": reliable / params,
        **{term: runs[term].sum() for term in FALSE_TERMS},
        "mean_in_2mcse": runs["mean_covered"].sum() / (reliable or np.nan),
        "sd_in_2mcse": runs["sd_covered"].sum() / (reliable or np.nan),
        "corr_in_2mcse": runs["corr_covered"].mean(),
        "corr_close": (runs["corr_off"].dropna() < CLOSE_CORRELATION).mean(),
        **effort(runs),
    }


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table and the faulty cases; fail if one raised, or too much was falsely trusted."""
    arguments = parse(argv, __doc__, FAMILIES, 40, FIRST_UNSEEN, MAX_EVALS)
    rows, crashed = run_cases(arguments, run_case, describe)
    if rows:
        print(tabulate(rows, _totals))
    print_faults(rows, crashed, ("false_reliable", "false_ok"))
    false = sum(row["false_reliable"] + row["false_ok"] for row in rows)
    return int(bool(crashed) or false > MAX_FALSE_SHARE * sum(row["params"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
