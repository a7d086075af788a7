"""The estimate that is returned: its moments, its covariance and its draws."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Covariance
from pymc_vbdiag.core.intervals import Intervals
from pymc_vbdiag.engine.returned import Returned, choose_rows
from pymc_vbdiag.judge.assessment import Assessment
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.intervals import judge_intervals
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.judge.verdicts import Verdict
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.quantiles import Part, pooled, quantiles_with_errors
from pymc_vbdiag.sample.weighted import Moments, Sample


class Quantity(NamedTuple):
    """The corrected elements of one of the user's variables.

    `sample` pools the `parts`, one for each mode, and `values` returns its values, which may have
    been too many to keep.
    """

    shape: tuple[int, ...]
    verdict: Verdict
    parts: Sequence[Part]
    sample: Sample
    values: Callable[[], Array]

    @classmethod
    def of(
        cls,
        assessment: Assessment,
        parts: Sequence[Part],
        values: Callable[[], Array],
        returned: Array,
        doubts: frozenset[Doubt],
    ) -> "Quantity":
        """Conclude from an assessment, and from the draws that are `returned` to the user."""
        sample = pooled(parts)
        verdict = Verdict.of(assessment, sample, returned.reshape(len(returned), -1), doubts)
        return cls(returned.shape[1:], verdict, parts, sample, values)

    def intervals(self, levels: Array) -> Intervals:
        """Judge the quantiles at some symmetric levels."""
        found = quantiles_with_errors(self.parts, self.values(), levels)
        return judge_intervals(self.verdict, levels, found)


@dataclass(frozen=True)
class Correction:
    """Posterior moments and draws, and how far to trust them.

    Attributes
    ----------
    drawn : Drawn
        The whole sample.
    params, variables
        What is said of the flat vector, and of the user's variables.
    returned : Returned
        The rows of the sample that the user gets.
    ess, draws_ess : float
        The effective size of the whole sample, and that of those rows.
    """

    drawn: Drawn
    params: Verdict
    variables: dict[str, Quantity]
    covariance: Covariance
    returned: Returned
    ess: float
    draws_ess: float

    @property
    def draws(self) -> Array:
        """The returned draws of the flat vector."""
        return self.returned.points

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
        rows, variables = choose_rows(judgement, count, rng), {}
        returned = Returned.of(judgement, rows)
        for name, assessment in judgement.variables.items():
            variables[name] = Quantity.of(
                assessment,
                [Part(judgement.sample_for(name))],
                partial(judgement.values_of, name),
                problem.expand(returned.points, [name])[name],
                judgement.doubts,
            )
        ess = min(np.quantile(np.nan_to_num(moments.sd / moments.mcse_mean), 0.1) ** 2, len(sample))
        return cls(
            judgement.drawn,
            Verdict.of(judgement.params, sample, None, judgement.doubts),
            variables,
            judgement.drawn.covariance(moments),
            returned,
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


def _effective_size(sample: Sample, rows: Array, ess: float) -> float:
    """Count repeats among the rows, and the dependence that the weights alone do not show."""
    repeats = (np.bincount(rows) ** 2).sum() / len(rows) ** 2
    return float(1 / (repeats + max(1 / max(ess, 1.0) - sample.weights @ sample.weights, 0.0)))
