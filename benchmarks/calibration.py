"""Score `check` on random PyMC models with exact moments: python -m benchmarks.calibration.

Every free variable and Deterministic is scored on the user's scale, in the table and in the draws.
To repeat one case: --first SEED --count 1 --families FAMILY --verbose.
"""

import sys
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

import pymc_vbdiag
from benchmarks.modelled.cases import FAMILIES, generate
from benchmarks.modelled.posterior import Marginal
from benchmarks.runs import Row, effort, parse, print_faults, run_cases, tabulate
from benchmarks.scoring import false_in_draws, score, worst_factor
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import element_labels

# Thresholds are set on seeds below this one, and figures are published from it on.
FIRST_UNSEEN = 400_000
# Of posteriors, since the elements of one tend to fail together.
MAX_FALSE_SHARE = 1 / 200
FALSE_TERMS = ("false_reliable", "false_draw", "false_ok")
# A mode is counted from this share on,
MIN_SHARE = 0.01
# and has a border with its neighbour if they are this many times their sds apart.
SEPARATE_SDS = 2.5
# A posterior is settled if this share of its elements is reliable.
SETTLED_SHARE = 0.95
SAMPLE = ("chain", "draw")


def run_case(family: str, seed: int, max_evals: int | None = None) -> Row:
    """Fit and check one case. Its seconds include compilation, if it is its template's first."""
    start = time.perf_counter()
    case = generate(family, seed)
    fitted = time.perf_counter()
    result = pymc_vbdiag.check(
        case.approx, case.model, max_evals=max_evals, quiet=True, cores=1, random_seed=seed
    )
    checked = time.perf_counter()
    attrs = result["diagnostics"].attrs
    return {
        "family": family,
        "seed": seed,
        "description": case.posterior.description,
        "fit": case.fit_kind,
        "source": attrs["source"],
        "evals": int(attrs["evals"]),
        "setup_seconds": fitted - start,
        "seconds": checked - fitted,
        **score_result(result, case.posterior.truth),
        **score_intervals(result, case.posterior.ends),
        "modes": int((result["modes"]["mass"] > MIN_SHARE).sum()) if "modes" in result else 1,
        "share_off": _share_error(result, case.posterior.marginal),
    }


def _share_error(result: Any, marginal: Marginal | None) -> float:
    """Return the largest error in the mass on one side of a gap between two modes."""
    if marginal is None or "modes" not in result:
        return np.nan
    modes = result["modes"].sel(element=marginal.name)
    mass, centres, spreads = (modes[name].values for name in ("mass", "centre", "spread"))
    order = np.argsort(centres)
    mass, centres, spreads = mass[order], centres[order], spreads[order]
    gaps, widths = np.diff(centres), spreads[1:] + spreads[:-1]
    cuts = centres[:-1] + gaps * spreads[:-1] / widths
    true = np.array([marginal.weights[marginal.values < cut].sum() for cut in cuts])
    # Modes that overlap in this variable have no border in it.
    return float(np.abs(np.cumsum(mass)[:-1] - true)[gaps > SEPARATE_SDS * widths].max(initial=0.0))


@np.errstate(all="ignore")
def score_result(result: Any, moments: dict[str, tuple[Array, Array]]) -> Row:
    """Count the elements under each score; `worst_z` looks at reliable ones only."""

    def flat(variables: Any) -> Array:
        return np.concatenate([np.ravel(variables[name]) for name in moments])

    def stated(statistic: str) -> Array:
        return flat(result["statistics"].sel(statistic__=statistic))

    true_mean, true_sd = (flat({name: one[i] for name, one in moments.items()}) for i in (0, 1))
    owners = flat({name: np.full(np.size(one[0]), name) for name, one in moments.items()})
    mean, sd, reliable = stated("mean"), stated("sd"), stated("reliable") > 0
    fit, truth = (stated("vi_mean"), stated("vi_sd")), (true_mean, true_sd)
    drawn = flat(result["posterior"].mean(SAMPLE)), flat(result["posterior"].std(SAMPLE))
    scores = score((mean, sd), fit, truth, reliable, flat(result["flags"]))._asdict()
    scores["false_draw"] = false_in_draws(drawn, truth, reliable)
    gaps = np.abs([mean - true_mean, sd - true_sd])
    z = (gaps / [stated("mcse_mean"), stated("mcse_sd")])[:, reliable]
    is_false = np.any([scores[term] for term in FALSE_TERMS], axis=0)
    return {
        "elements": len(mean),
        **{term: int(values.sum()) for term, values in scores.items()},
        "mean_covered": int((z[0] <= 2).sum()),
        "sd_covered": int((z[1] <= 2).sum()),
        "sd_off": worst_factor(sd, true_sd),
        "mean_off": float((gaps[0] / true_sd).max()),
        "worst_z": float(z.max()) if z.size else np.nan,
        "false_in": " ".join(np.unique(owners[is_false])),
    }


def score_intervals(result: Any, ends: dict[str, Callable[[], Array]]) -> Row:
    """Count the 95% intervals with a known truth, the reliable ones, and those ends' faults."""
    counts = np.zeros(4, dtype=int)
    for name, solve in ends.items():
        true = solve()
        labels = element_labels(name, result["posterior"][name].shape[2:], [])[: true.shape[1]]
        table = pymc_vbdiag.summary(result, name, ci_prob=0.95).loc[labels]
        gaps = np.abs(table[["2.5%", "97.5%"]].to_numpy().T - true)
        is_covered = gaps <= 2 * table[["mcse_2.5%", "mcse_97.5%"]].to_numpy().T
        is_false = (gaps > (true[1] - true[0]) / 10).any(axis=0)
        kept = table["reliable_interval"].to_numpy()
        counts += [len(kept), kept.sum(), is_covered[:, kept].sum(), is_false[kept].sum()]
    names = "intervals", "reliable_intervals", "ends_covered", "false_interval"
    return dict(zip(names, counts.tolist(), strict=True))


def describe(row: Row) -> str:
    """Return one case's line."""
    return (
        "{seed:4d} {family:10s} [{description}; fit: {fit}] {source} evals={evals} "
        "{setup_seconds:.1f}+{seconds:.1f}s sd_off={sd_off:.3f} mean_off={mean_off:.3f} "
        "modes={modes} z={worst_z:.1f} right={right}/{elements} reliable={reliable}/{elements} "
        "false reliable/draw/ok={false_reliable}/{false_draw}/{false_ok} {false_in}"
    ).format(**row)


def _per_element(runs: pd.DataFrame) -> Row:
    elements, reliable = runs["elements"].sum(), runs["reliable"].sum()
    return {
        "elements": elements,
        "right": runs["right"].sum() / elements,
        "reliable": reliable / elements,
        **{term: runs[term].sum() for term in FALSE_TERMS},
        "mean_in_2mcse": runs["mean_covered"].sum() / (reliable or np.nan),
        "sd_in_2mcse": runs["sd_covered"].sum() / (reliable or np.nan),
    }


def _per_posterior(runs: pd.DataFrame) -> Row:
    # A posterior with nothing reliable has no coverage (0 / 0), and is left out of that average.
    return {
        "posteriors": len(runs),
        "right": (runs["right"] / runs["elements"]).mean(),
        "reliable": (runs["reliable"] / runs["elements"]).mean(),
        **{term: (runs[term] > 0).sum() for term in FALSE_TERMS},
        "mean_in_2mcse": (runs["mean_covered"] / runs["reliable"]).mean(),
        "sd_in_2mcse": (runs["sd_covered"] / runs["reliable"]).mean(),
        "reliable_95": (runs["reliable_intervals"] / runs["intervals"]).mean(),
        "ends_in_2mcse": (runs["ends_covered"] / (2 * runs["reliable_intervals"])).mean(),
        "false_interval": (runs["false_interval"] > 0).sum(),
        "settled": (runs["reliable"] >= SETTLED_SHARE * runs["elements"]).mean(),
        "several_modes": (runs["modes"] > 1).sum(),
        "share_off": runs["share_off"][runs["reliable"] == runs["elements"]].max(),
        **effort(runs),
    }


def main(
    argv: Sequence[str] | None = None,
    families: Collection[str] = FAMILIES,
    max_false_share: float = MAX_FALSE_SHARE,
) -> int:
    """Print the tables and the faulty cases; fail if one raised or too many were trusted amiss."""
    arguments = parse(argv, __doc__, families, 50, FIRST_UNSEEN, None)
    rows, crashed = run_cases(arguments, run_case, describe)
    if rows:
        print(f"Pooled over elements\n{tabulate(rows, _per_element)}\n")
        print("Per posterior: mean shares, and counts of posteriors with any false element")
        print(tabulate(rows, _per_posterior))
    print_faults(rows, crashed, (*FALSE_TERMS, "false_interval"))
    false = sum(bool(row["false_reliable"] or row["false_draw"]) for row in rows)
    return int(bool(crashed) or false > max_false_share * len(rows))


if __name__ == "__main__":
    sys.exit(main())
