"""The estimate that is returned: its moments, its covariance and its draws."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import QUANTILES
from pymc_vbdiag.core.covariance import Covariance
from pymc_vbdiag.judge.assessment import HEAVY_KURTOSIS, Assessment
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.judge.verdicts import Verdict
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.weighted import Moments, Sample

# A draw further out than this many sds is in a tail, for the order of resampling.
EXTREME_SDS = 3.0


class Quantity(NamedTuple):
    """The corrected elements of one of the user's variables.

    `sample` and `values` make the whole sample's values again, which may be too many to keep.
    """

    shape: tuple[int, ...]
    verdict: Verdict
    quantiles: Array
    sample: Sample
    values: Callable[[], Array]

    @classmethod
    def of(
        cls,
        assessment: Assessment,
        sample: Sample,
        values: Callable[[], Array],
        returned: Array,
        doubts: frozenset[Doubt],
    ) -> "Quantity":
        """Conclude from an assessment, and from the draws that are `returned` to the user."""
        verdict = Verdict.of(assessment, sample, returned.reshape(len(returned), -1), doubts)
        quantiles = sample.quantiles(values(), list(QUANTILES.values()))
        return cls(returned.shape[1:], verdict, quantiles, sample, values)


@dataclass(frozen=True)
class Correction:
    """Posterior moments and draws, and how far to trust them.

    Attributes
    ----------
    drawn : Drawn
        The whole sample.
    params, variables
        What is said of the flat vector, and of the user's variables.
    draws : array
        Equally weighted rows of the sample, as they were drawn.
    modes : array
        The number of each one's mode.
    ess, draws_ess : float
        The effective size of the whole sample, and that of the `draws`.
    """

    drawn: Drawn
    params: Verdict
    variables: dict[str, Quantity]
    covariance: Covariance
    draws: Array
    modes: Array
    ess: float
    draws_ess: float

    @property
    def moments(self) -> Moments:
        """Those of the flat vector."""
        return self.params.moments

    @property
    def reliable(self) -> Array:
        """Whether each parameter's mean and standard deviation can be trusted."""
        return self.params.reliable

    @property
    def doubts(self) -> frozenset[Doubt]:
        """Why no parameter is reliable."""
        return self.params.doubts

    @classmethod
    def of(cls, judgement: Judgement, count: int, rng: np.random.Generator) -> "Correction":
        """Complete a judged sample, and take so many draws from it."""
        problem, sample = judgement.problem, judgement.drawn.sample
        moments = judgement.params.moments
        rows = sample.resample(count, rng, _order_by_extremes(judgement))
        draws, variables = sample.points[rows], {}
        for name, assessment in judgement.variables.items():
            own, returned = judgement.sample_for(name), problem.expand(draws, [name])[name]
            values = partial(problem.values_of, name, own.points)
            variables[name] = Quantity.of(assessment, own, values, returned, judgement.doubts)
        ess = min(np.quantile(np.nan_to_num(moments.sd / moments.mcse_mean), 0.1) ** 2, len(sample))
        return cls(
            judgement.drawn,
            Verdict.of(judgement.params, sample, None, judgement.doubts),
            variables,
            judgement.drawn.covariance(moments),
            draws,
            np.zeros(count, dtype=int),
            ess,
            _effective_size(sample, rows, ess),
        )

    def revised(self, doubts: Iterable[Doubt] = (), error: float = 0.0) -> "Correction":
        """Judge again with further doubts, and with a further error in sds; NaN if unknown."""
        found = self.revised_by(lambda verdict: verdict.revised(doubts, error))
        return replace(found, ess=0.0) if np.isnan(error) else found

    def revised_by(self, revise: Callable[[Verdict], Verdict]) -> "Correction":
        """Replace every verdict by a function of it."""
        variables = {
            k: one._replace(verdict=revise(one.verdict)) for k, one in self.variables.items()
        }
        return replace(self, params=revise(self.params), variables=variables)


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
            sizes = (
                np.abs(judgement.problem.values_of(name, sample.points)[:, is_heavy] - mean) / sd
            )
            owner = np.where(sizes.max(axis=1) > largest, columns + 1 + sizes.argmax(axis=1), owner)
            largest, columns = np.fmax(largest, sizes.max(axis=1)), columns + len(sd)
    return np.lexsort([largest, owner])


def _effective_size(sample: Sample, rows: Array, ess: float) -> float:
    """Count repeats among the rows, and the dependence that the weights alone do not show."""
    repeats = (np.bincount(rows) ** 2).sum() / len(rows) ** 2
    return float(1 / (repeats + max(1 / max(ess, 1.0) - sample.weights @ sample.weights, 0.0)))
