"""Run the three methods on one study, and print them beside a reference and the paper."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.methods import Fit, Target, affine, marginal, stepwise

SEED = 1309
PAPER_SETUP: dict[str, Any] = {"coordinates": "fit", "reading": "vbaimh"}
RUNS: dict[str, tuple[Callable, dict[str, Any]]] = {
    "affine": (affine, {}),
    "marginal": (marginal, {}),
    "stepwise": (stepwise, {}),
    "marginal, fit's coordinates": (marginal, {"coordinates": "fit"}),
    "stepwise, fit's coordinates": (stepwise, {"coordinates": "fit"}),
    "marginal, paper's set-up": (marginal, PAPER_SETUP),
    "stepwise, paper's set-up": (stepwise, PAPER_SETUP),
}


class Figures(NamedTuple):
    """Variance ratios, and correlations in the order (1, 2), (1, 3), ..., (2, 3), ..."""

    ratios: Array
    correlations: Array

    @classmethod
    def of(cls, cov: Array, fit: Fit) -> "Figures":
        """Summarise a covariance."""
        sd = np.sqrt(np.diag(cov))
        return cls((sd / fit.sd) ** 2, (cov / np.outer(sd, sd))[np.triu_indices(len(sd), 1)])

    def errors(self, reference: "Figures") -> tuple[float, float]:
        """Return the worst relative error of a ratio, and the worst error of a correlation."""
        return (
            float(np.abs(self.ratios / reference.ratios - 1).max()),
            float(np.abs(self.correlations - reference.correlations).max()),
        )


def compare(
    make_target: Callable[[], Target],
    fit: Fit,
    reference: Array,
    *,
    names: Sequence[str],
    reference_name: str,
    paper: Mapping[str, Sequence[float]],
) -> None:
    """Print every run's figures and its errors against the covariance `reference`.

    Each row of `paper` holds variance ratios, followed by correlations if the paper gives them.
    """
    truth = Figures.of(reference, fit)
    ratios = [[reference_name, *_cells(truth.ratios), "", ""]]
    correlations = [[reference_name, *_cells(truth.correlations), ""]]
    for label, (method, options) in RUNS.items():
        target = make_target()
        ours = Figures.of(method(target, fit, random_seed=SEED, **options).cov, fit)
        ratio_error, correlation_error = ours.errors(truth)
        ratios.append([label, *_cells(ours.ratios), _percent(ratio_error), f"{target.evals:,}"])
        correlations.append([label, *_cells(ours.correlations), f"{correlation_error:.3f}"])
    for label, row in paper.items():
        ratios.append([f"paper: {label}", *_cells(row[: fit.dim]), "", ""])
        if len(row) > fit.dim:
            correlations.append([f"paper: {label}", *_cells(row[fit.dim :]), ""])
    print_table(["Variance ratio", *names, "worst error", "evaluations"], ratios)
    pairs = [f"{first},{second}" for first, second in combinations(names, 2)]
    print_table(["Correlation", *pairs, "worst error"], correlations)


def compare_unconstrained(
    target: Target, fit: Fit, draws: Array, *, shares: Sequence[int], variances: Sequence[int]
) -> None:
    """Print the methods' errors on the logits of `shares` and the logs of `variances`.

    What disappears on this scale was due to the skew that the bounds cause.
    """

    def unconstrain(points: Array) -> Array:
        free = points.copy()
        free[:, shares] = special.logit(points[:, shares])
        free[:, variances] = np.log(points[:, variances])
        return free

    def log_density(free: Array) -> tuple[float, Array]:
        theta, slope, bend = free.copy(), np.ones(fit.dim), np.zeros(fit.dim)
        theta[shares] = share = special.expit(free[shares])
        slope[shares], bend[shares] = share * (1 - share), 1 - 2 * share
        theta[variances] = slope[variances] = np.exp(free[variances])
        bend[variances] = 1.0
        value, gradient = target.at(theta)
        return value + np.log(slope).sum(), gradient * slope + bend

    free_fit = Fit.from_sampler(lambda n, rng: unconstrain(fit.draw(n, rng)), random_seed=SEED)
    truth = Figures.of(np.cov(unconstrain(draws), rowvar=False), free_fit)
    rows = []
    for method in (affine, marginal, stepwise):
        result = method(Target(log_density, grad=True), free_fit, random_seed=SEED)
        ratio_error, correlation_error = Figures.of(result.cov, free_fit).errors(truth)
        rows.append([method.__name__, _percent(ratio_error), f"{correlation_error:.3f}"])
    print_table(["Worst error, log and logit scale", "variance ratio", "correlation"], rows)


def describe_chains(chains: Array, fit: Fit, names: Sequence[str]) -> None:
    """Print the noise and shape of reference draws of shape ``(chains, draws, d)``."""
    draws = chains.reshape(-1, fit.dim)
    # Chains are independent, so the spread of their variances includes the autocorrelation.
    variances = ((chains - draws.mean(axis=0)) ** 2).mean(axis=1)
    noise = stats.sem(variances) / variances.mean(axis=0)
    print_table(
        [f"Gibbs, {len(draws):,} draws", *names],
        [
            ["mean", *(f"{value:.4g}" for value in draws.mean(axis=0))],
            ["standard error of the variance", *(f"{value:.1%}" for value in noise)],
            ["skewness", *_cells(stats.skew(draws))],
            ["excess kurtosis", *_cells(stats.kurtosis(draws))],
            ["fit's mean is off by (sd)", *_cells((fit.mean - draws.mean(0)) / draws.std(0))],
        ],
    )


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a Markdown table whose columns also line up in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    for label, *cells in (header, rule, *rows):
        padded = map(str.rjust, cells, widths[1:])
        print("|", " | ".join([label.ljust(widths[0]), *padded]), "|")
    print()


def _cells(values: Sequence[float] | Array) -> list[str]:
    return [f"{value:.2f}" for value in values]


def _percent(value: float) -> str:
    return "nan" if np.isnan(value) else f"{value:.1%}"
