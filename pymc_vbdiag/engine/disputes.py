"""Look again at the probes that contradict chains, since those are approximations too."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.probes.tails import Tail

# A marginal claims to have no mass where its logarithm is this far below its peak.
EMPTY_DEPTH = 6.0


def reconsidered(judgement: Judgement) -> Findings:
    """Return the findings that stand after chains have run; the same object if none changes."""
    sample, findings = judgement.drawn.sample, judgement.findings
    if not (sample.chains and len(judgement.contradicted)):
        return findings
    chains = sample.points.reshape(sample.chains, -1, judgement.problem.dim)
    followed = np.intersect1d(judgement.contradicted, judgement.drawn.hyper)
    refuted = [one.param in followed and _is_refuted(one, chains) for one in findings.tails]
    if any(refuted):
        pairs = zip(findings.tails, refuted, strict=True)
        tails = (one._replace(error=np.inf) if is_refuted else one for one, is_refuted in pairs)
        findings = replace(findings, tails=tuple(tails))
    return _retraced(judgement, findings, chains[:, -1])


def _is_refuted(tail: Tail, chains: Array) -> bool:
    """Return whether all chains have left a marginal's bulk, where the map started them, for good.

    Laplace's rule can be off by tens of nats, as it is for a product of two sets of effects.
    """
    if not (tail.is_marginal and np.isfinite(tail.error)):
        return False
    places = (np.median(chains[..., tail.param], axis=1) - tail.origin) / tail.unit
    peak = tail.profile.logpdf(tail.profile.grid).max()
    return bool((tail.profile.logpdf(places) < peak - EMPTY_DEPTH).all())


def _retraced(judgement: Judgement, findings: Findings, anchors: Array) -> Findings:
    """Trace each disputed line again, once, through a draw of each chain.

    A line is a conditional, which says little if it goes through a point that is not typical.
    """
    lines = np.array([one.param for one in findings.tails if not one.is_marginal], dtype=int)
    disputed = np.intersect1d(lines, judgement.contradicted)
    if len(disputed := np.setdiff1d(disputed, findings.confirmed)):
        around = Gaussian(*judgement.params.moments.values)
        with suppress(BudgetExhausted):
            found = findings.retraced(judgement.problem.target, around, anchors, disputed)
            return replace(found, confirmed=np.r_[findings.confirmed, disputed])
    return findings
