"""The log of the density's integral: from weights that nothing puts in doubt, or from chains."""

from collections.abc import Sequence
from contextlib import suppress
from enum import Enum, auto

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.judgement import Judgement, judge
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.sample.bridge import bridge_sampling
from pymc_vbdiag.sample.drawn import LogIntegral
from pymc_vbdiag.sample.weighted import Sample

# The evidence is given if its error is below this, so that a Bayes factor is known to a tenth.
MAX_ERROR = 0.1
# Bridge sampling takes up to so many of the chains' draws, and as many of its own,
BRIDGE_DRAWS = 2000
# but no more than this share of the evaluations so far.
BRIDGE_SHARE = 0.1
# With fewer draws it could not measure its own error.
FEWEST_BRIDGE_DRAWS = 200


class NoIntegral(Enum):
    """Why there is none."""

    IN_DOUBT = auto()
    IMPROPER = auto()
    IMPRECISE = auto()
    OTHER_MODES = auto()
    SYMMETRY = auto()


def labelling_of(judgement: Judgement, findings: Findings) -> Labelling:
    """Return the labelling that a sample has, of all that the symmetries allow."""
    moments = judgement.params.moments
    return Labelling.of(findings.symmetries or [], Gaussian(moments.mean, moments.sd))


def log_integral(
    problem: Problem, judgements: Sequence[Judgement], findings: Findings, rng: np.random.Generator
) -> LogIntegral | NoIntegral:
    """Return the most precise that a sound sample gives. It counts every labelling."""
    if findings.without_variance.any():
        return NoIntegral.IMPROPER
    weighted = [one for one in judgements if one.drawn.log_integral]
    found: list[LogIntegral] = []
    for last in (*weighted[-1:], *judgements[len(weighted) :][-1:]):
        if last.findings is not findings:
            last = judge(problem, last.drawn, findings)
        if last.doubts or any(one.error < MAX_ERROR / 2 for one in found):
            continue
        labelling, moments = labelling_of(last, findings), last.params.moments
        others = [
            one for one in findings.symmetries or [] if one.kind not in ("sign", "permutation")
        ]
        if last.symmetries or any(one.is_broken_by(moments) for one in others):
            return NoIntegral.SYMMETRY
        value, error = _of_one_labelling(problem, last, labelling, rng)
        found += [LogIntegral(value + labelling.log_count, error)] if np.isfinite(error) else []
    return min(found, key=lambda one: one.error, default=NoIntegral.IMPRECISE)


def _of_one_labelling(
    problem: Problem, judgement: Judgement, labelling: Labelling, rng: np.random.Generator
) -> LogIntegral:
    sample, target = judgement.drawn.sample, problem.target
    if (found := judgement.drawn.log_integral) is not None:
        kept = sample.weights @ labelling.keeps(sample.points) if labelling.symmetries else 1.0
        return found._replace(value=found.value + float(np.log(kept)))

    def log_density(points: Array) -> Array:
        return np.where(labelling.keeps(points), target(points)[0], -np.inf)

    count = int(min(BRIDGE_DRAWS, BRIDGE_SHARE * target.evals / 2, target.remaining / 2.1))
    if count >= FEWEST_BRIDGE_DRAWS:
        with suppress(BudgetExhausted, np.linalg.LinAlgError):
            sample = Sample.unweighted(labelling(sample.points), sample.chains)
            return bridge_sampling(log_density, sample, count, rng)
    return LogIntegral()
