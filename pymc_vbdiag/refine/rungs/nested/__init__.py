"""Importance sampling from a nested Laplace approximation.

The hyperparameters are drawn from their measured marginals. Each draw gets its own conditional
Gaussian for the rest, so that a funnel is fitted as closely at its narrow end as at its wide one.
Groups that are far from normal are integrated out by quadrature instead.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.estimate import Estimates
from pymc_vbdiag.refine.hyperparameters.proposal import Proposal
from pymc_vbdiag.refine.rungs.nested.covariance import nested_covariance
from pymc_vbdiag.refine.rungs.nested.pool import smoothed_pool
from pymc_vbdiag.refine.rungs.nested.sampler import Sampler
from pymc_vbdiag.refine.weights import weigh

# Beyond this spread of the conditional log weights, importance sampling is no match for chains.
MAX_SPREAD = 1.3
MAX_CENTRED_SPREAD = 1.6
# Weights this uneven show that the Laplace marginals are far off.
HOPELESS_EFFICIENCY = 0.05
# The allowance is the cost of this many conditionals, within a limit.
ALLOWED_CONDITIONALS = 620
ALLOWED_DEAR_CONDITIONALS = 70
MAX_ALLOWANCE = 8000
# On a large model chains never get further with the same evaluations.
CEILING = 24_000


def nested_laplace(context: Context) -> Estimates:
    """Propose the weighted draws' moments."""
    exploration, survey = context.explore(), context.survey
    if exploration is None:
        return
    if exploration.spread > (MAX_CENTRED_SPREAD if exploration.solver.is_skewed else MAX_SPREAD):
        return
    is_dear = survey.is_large or exploration.solver.draw_cost > 1
    # With nothing held or integrated out, this would only repeat the first rung.
    if not (len(exploration.held) or is_dear or survey.affine.gaussian.is_diagonal):
        return
    target, proposal = context.problem.target, Proposal(exploration, is_dear=is_dear)
    if (marginals := [marginal.profile for marginal in proposal.marginals]) != exploration.profiles:
        context.note_marginals(exploration, marginals)
    start, sampler = target.evals, Sampler(exploration, proposal, context.rng, is_dear=is_dear)
    blind = np.r_[context.problem.hints.governing, exploration.held]
    cost: float = exploration.solver.partition.structure.cost + 5
    allowance, growth = min(ALLOWED_CONDITIONALS * cost, MAX_ALLOWANCE), 0.0
    while (draws := sampler.extend(growth)) is not None:
        if not growth and sampler.needs_finer_rule():
            start, sampler = target.evals, Sampler(exploration, proposal, context.rng, is_dear=True)
            continue
        if is_dear and not growth:
            cost = (target.evals - start) / sampler.count
            allowance = ALLOWED_DEAR_CONDITIONALS * cost
        estimate = weigh("nested_laplace", draws, exploration.held, blind, sampler.lost)
        evidence = sampler.complete(estimate.evidence)
        if evidence.efficiency < HOPELESS_EFFICIENCY:
            context.distrust_profiles()
        growth = yield replace(
            estimate,
            evidence=evidence,
            chords=sampler.chords,
            allowance=allowance,
            ceiling=np.inf if survey.is_large else CEILING,
            covariance=partial(nested_covariance, sampler, draws, estimate),
            pool=partial(smoothed_pool, sampler, estimate) if is_dear else None,
        )
