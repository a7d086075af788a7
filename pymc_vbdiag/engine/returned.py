"""Choose the draws that the user gets, in an order that shows ArviZ what they are worth.

Chains stay in their order. Weighted draws that repeat, or that share their hyperparameters, stand
next to each other, so that they count as a chain's draws do while it stands still.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.deadline import OutOfTime
from pymc_vbdiag.core.limits import chain_count
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.judge.assessment import HEAVY_KURTOSIS
from pymc_vbdiag.judge.judgement import Judgement

# A draw further out than this many sds is in a tail, for the order of resampling.
EXTREME_SDS = 3.0


class Returned(NamedTuple):
    """Equally weighted draws, one chain after another.

    Attributes
    ----------
    log_densities : array
        NaN where there was no budget for them.
    modes : array
        The number of each one's mode.
    diverging : boolean array
        Whether its chain diverged since the draw before.
    """

    points: Array
    log_densities: Array
    modes: Array
    diverging: Array

    @classmethod
    def of(cls, judgement: Judgement, rows: Array) -> "Returned":
        """Take some rows of a judged sample."""
        drawn, diverging = judgement.drawn, np.zeros(len(rows), dtype=bool)
        if drawn.diverged is not None:
            diverging[np.minimum(np.searchsorted(rows, drawn.diverged), len(rows) - 1)] = True
        levels = np.full(len(rows), np.nan)
        if drawn.log_densities is not None:
            levels = drawn.log_densities[rows]
        return cls(drawn.sample.points[rows], levels, np.zeros(len(rows), dtype=int), diverging)

    def take(self, rows: Array) -> "Returned":
        """Return some of the draws."""
        return Returned(*(field[rows] for field in self))

    def completed(self, target: Target) -> Array:
        """Return the log densities, with those that are missing if the budget allows for all."""
        levels, is_missing = self.log_densities.copy(), np.isnan(self.log_densities)
        if 0 < is_missing.sum() <= target.remaining:
            with suppress(BudgetExhausted, OutOfTime):
                levels[is_missing] = target(self.points[is_missing])[0]
        return levels


def choose_rows(judgement: Judgement, count: int, rng: np.random.Generator) -> Array:
    """Return so many rows of a sample, in the order in which they are shown."""
    sample, order = judgement.drawn.sample, _order_by_extremes(judgement)
    if sample.chains:
        parts = np.gcd(chain_count(count), sample.chains)
        owners = order * parts // len(sample)
        rows = [sample.resample(count // parts, rng, order[owners == i]) for i in range(parts)]
        return np.sort(np.concatenate(rows))
    chosen = sample.resample(count, rng, order)
    clusters = chosen if sample.clusters is None else sample.clusters[chosen]
    return chosen[np.lexsort([chosen, rng.permutation(clusters.max() + 1)[clusters]])]


def _order_by_extremes(judgement: Judgement) -> Array:
    """Sort the draws by the heavy-tailed element in which each is most extreme, and by how far.

    Resampling in this order gives each tail its share, so that few draws still show its variance.
    The ordinary draws come first, as they were, which keeps those of a chain far apart.
    """
    sample, columns = judgement.drawn.sample, 0
    largest, owner = np.full(len(sample), EXTREME_SDS), np.zeros(len(sample), dtype=int)
    for name, found in judgement.variables.items():
        is_heavy = found.is_precise & (found.moments.kurtosis > HEAVY_KURTOSIS)
        if is_heavy.any() and judgement.sample_for(name) is sample:
            mean, sd = found.moments.values[:, is_heavy]
            sizes = np.abs(judgement.values_of(name)[:, is_heavy] - mean) / sd
            owner = np.where(sizes.max(axis=1) > largest, columns + 1 + sizes.argmax(axis=1), owner)
            largest, columns = np.fmax(largest, sizes.max(axis=1)), columns + len(sd)
    return np.lexsort([largest, owner])
