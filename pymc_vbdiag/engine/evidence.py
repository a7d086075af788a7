"""The log evidence, from importance weights that nothing puts in doubt."""

from collections.abc import Sequence

import numpy as np

from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.judgement import Judgement, judge
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.sample.drawn import LogEvidence

MAX_ERROR = 0.1


def log_evidence(
    problem: Problem,
    survey: Survey,
    judgements: Sequence[Judgement],
    findings: Findings,
    rng: np.random.Generator,
) -> LogEvidence:
    """Return that of the last weighted sample, if it is sound and misses no known mass."""
    weighted = [one for one in judgements if not one.estimate.sample.chains]
    if findings.without_variance.any():
        return LogEvidence(obstacle="the posterior may be improper")
    if not weighted:
        return LogEvidence(obstacle="there are no importance weights")
    last = weighted[-1]
    if last.findings is not findings:
        last = judge(problem, last.estimate, findings)
    if findings.modes is not None and len(findings.modes.mass) > 1:
        return LogEvidence(obstacle="the posterior has other modes")
    if last.doubt or not last.estimate.log_evidence.error < MAX_ERROR:
        return LogEvidence(obstacle="the importance weights are too uneven")
    # Moments can be given for one labelling of a mixture, but the evidence counts them all.
    symmetries = findings.with_symmetries(problem, survey, rng).symmetries or []
    if any(one.is_broken_by(last.params.moments) for one in symmetries):
        return LogEvidence(obstacle="the posterior has images under a symmetry")
    return last.estimate.log_evidence._replace(obstacle="")
