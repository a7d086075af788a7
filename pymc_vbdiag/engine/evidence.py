"""The log of the density's integral, from importance weights that nothing puts in doubt."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.judgement import Judgement, judge
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.sample.drawn import LogIntegral

# A Bayes factor is then known to about a tenth.
MAX_ERROR = 0.1


class NoIntegral(Enum):
    """Why there is none."""

    IN_DOUBT = auto()
    IMPROPER = auto()
    NO_WEIGHTS = auto()
    OTHER_MODES = auto()
    SYMMETRY = auto()


def log_integral(
    problem: Problem,
    survey: Survey,
    judgements: Sequence[Judgement],
    findings: Findings,
    rng: np.random.Generator,
) -> LogIntegral | NoIntegral:
    """Return that of the last sample which has one, if it is sound and misses no known mass."""
    if findings.without_variance.any():
        return NoIntegral.IMPROPER
    if findings.modes is not None and len(findings.modes.mass) > 1:
        return NoIntegral.OTHER_MODES
    last = next((one for one in reversed(judgements) if one.drawn.log_integral), None)
    if last is None or (found := last.drawn.log_integral) is None:
        return NoIntegral.NO_WEIGHTS
    if last.findings is not findings:
        last = judge(problem, last.drawn, findings)
    if last.doubts or not found.error < MAX_ERROR:
        return NoIntegral.NO_WEIGHTS
    # Moments can be given for one labelling of a mixture, but the evidence counts them all.
    symmetries = findings.with_symmetries(problem, survey, rng).symmetries or []
    if any(one.is_broken_by(last.params.moments) for one in symmetries):
        return NoIntegral.SYMMETRY
    return found
