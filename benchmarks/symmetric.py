"""Score quantities that ignore a model's symmetry: python -m benchmarks.symmetric.

The parameters are not identified, and the quantities' moments are known by quadrature.
"""

import argparse
import logging
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.densities import FIRST_UNSEEN, MAX_EVALS, MAX_FALSE_SHARE
from benchmarks.generated.posterior import Density, log_integer, log_uniform
from benchmarks.scoring import score, within
from pymc_vbdiag.comparison.fits import compare_fit
from pymc_vbdiag.comparison.quantities import Compared
from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.engine.whole import estimate
from pymc_vbdiag.result.flags import FAULTS, Tolerances, first_decided


class Symmetric(NamedTuple):
    """A density over variables of some `shapes`, and a quantity with its true moments."""

    density: Density
    shapes: tuple[tuple[int, ...], ...]
    start: Array
    quantity: Callable[[Array], Array]
    mean: Array
    sd: Array


def product(rng: np.random.Generator, rank: int, noise: float | None = None) -> Symmetric:
    """Observe ``a @ B`` with noise. Given the length of `a` it is normal, at any rotation."""
    count, noise = log_integer(rng, 4, 25), noise or log_uniform(rng, 0.1, 1.0)
    y = rng.normal(0, np.hypot(np.sqrt(rank) * log_uniform(rng, 0.5, 1.5), noise), count)

    def density(x: Array) -> tuple[float, Array]:
        a, loadings = x[:rank], x[rank:].reshape(rank, count)
        pull = (y - a @ loadings) / noise**2
        value = -(x @ x + noise**2 * pull @ pull) / 2
        return value, np.r_[loadings @ pull, np.outer(a, pull).ravel()] - x

    def quantity(points: Array) -> Array:
        return np.einsum("nk,nkm->nm", points[:, :rank], points[:, rank:].reshape(-1, rank, count))

    lengths = np.linspace(0, 12, 6001)[1:, None]
    variances = lengths**2 + noise**2
    logp = (rank - 1) * np.log(lengths) - (
        lengths**2 + count * np.log(variances) + y @ y / variances
    ) / 2
    gain = lengths**2 / variances
    start = np.r_[np.eye(rank)[0], y, np.zeros((rank - 1) * count)]
    moments = _moments(logp[:, 0], gain * y, gain * noise**2)
    return Symmetric(density, ((rank,), (rank, count)), start, quantity, *moments)


def clusters(rng: np.random.Generator) -> Symmetric:
    """Fit three equal clusters that overlap, so that their labels switch; sort their centres."""
    gap, count = rng.uniform(0.8, 2.0), log_integer(rng, 30, 80)
    y = rng.normal(gap * rng.integers(-1, 2, count))

    def density(x: Array) -> tuple[float, Array]:
        logs = -((y[:, None] - x) ** 2) / 2
        slope = (special.softmax(logs, axis=1) * (y[:, None] - x)).sum(axis=0)
        return np.logaddexp.reduce(logs, axis=1).sum() - x @ x / 4, slope - x / 2

    axis = np.linspace(-5, 5, 126)
    grid, kernels = (
        np.indices([len(axis)] * 3).reshape(3, -1),
        np.exp(-((y[:, None] - axis) ** 2) / 2),
    )
    logp = sum(np.log(row[grid].sum(axis=0)) for row in kernels) - (axis[grid] ** 2).sum(axis=0) / 4
    moments = _moments(logp, np.sort(axis[grid].T), 0.0)
    return Symmetric(density, ((3,),), gap * np.arange(-1.0, 2), np.sort, *moments)


def _moments(logp: Array, means: Array, variances: Array | float) -> tuple[Array, Array]:
    mean = (weights := special.softmax(logp)) @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


KINDS: dict[str, Callable[[np.random.Generator], Symmetric]] = {
    "sign": lambda rng: product(rng, 1),
    "rotation": lambda rng: product(rng, log_integer(rng, 2, 4)),
    "permutation": clusters,
}


def compare_case(
    case: Symmetric, rng: np.random.Generator, max_evals: int
) -> tuple[Estimate, Compared]:
    """Judge a case's quantity, after a rough fit near one of its modes."""
    dim, sizes = len(case.start), [int(np.prod(shape)) for shape in case.shapes]
    fit = Fit.normal(case.start + rng.normal(0, 0.1, dim), np.full(dim, log_uniform(rng, 0.1, 0.5)))
    problem = Problem(
        Target(case.density, grad=True, max_evals=max_evals),
        dim,
        Hints(variables=tuple(np.split(np.arange(dim), np.cumsum(sizes)[:-1])), shapes=case.shapes),
        variables={"quantity": Variable(np.arange(dim), size=len(case.mean))},
        expand=lambda points, _: {"quantity": case.quantity(points)},
    )
    found = estimate(problem, fit.moments, Settings(wanted=np.arange(dim)), rng)
    return found, compare_fit(found, fit, no_indices(), 0, rng).variables["quantity"]


@np.errstate(all="ignore")
def run_case(kind: str, seed: int) -> dict[str, float]:
    """Count one case's elements under each score."""
    case = KINDS[kind](rng := np.random.default_rng(seed))
    quantity = compare_case(case, rng, MAX_EVALS)[1]
    found, flags = quantity.comparison, first_decided(quantity.grounds, Tolerances())
    fit, truth = (found.vi_mean, found.vi_sd), (case.mean, case.sd)
    scores = score((found.mean, found.sd), fit, truth, found.reliable, flags)._asdict()
    covered = np.abs(np.subtract(found[2:4], truth)) < 2 * np.array(found[4:6])
    scores |= {
        "off": (off := ~within(*fit, *truth, 1.5, 1.0)),
        "flagged": off & np.isin(flags, FAULTS),
    }
    scores |= {
        "mean_covered": covered[0] & found.reliable,
        "sd_covered": covered[1] & found.reliable,
    }
    return {"quantities": len(flags)} | {name: own.sum() for name, own in scores.items()}


def main() -> int:
    """Print the counts; fail if too much was falsely trusted."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20, help="how many cases of each kind")
    parser.add_argument("--first", type=int, default=FIRST_UNSEEN, help="the first seed")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    seeds = range(arguments.first, arguments.first + arguments.count)
    table = pd.DataFrame({k: pd.DataFrame(run_case(k, s) for s in seeds).sum() for k in KINDS}).T
    print(table.to_string())
    false = table[["false_reliable", "false_ok"]].to_numpy().sum()
    return int(false > MAX_FALSE_SHARE * table["quantities"].sum())


if __name__ == "__main__":
    sys.exit(main())
