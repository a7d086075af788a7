"""Choose the hyperparameters, and what to integrate out, so that the rest is near normal."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.laplace.collapsed import CollapsedSolver
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.elimination import TooDense
from pymc_vbdiag.methods.survey import Survey

# At most so many of the model's scales become hyperparameters at first,
MAX_HINTED = 8
# and so many parameters in all.
MAX_HYPERPARAMETERS = 24
# Others are tried only until there are this many,
MAX_SEARCHED = 4
# and within this share of the budget.
SEARCH_SHARE = 0.25
# A misfit is measured on this many draws,
MISFIT_DRAWS = 48
# or on as many as these evaluations pay for.
MISFIT_EVALS = 200
# Below this misfit, another hyperparameter would gain little.
GOOD_MISFIT = 0.15
# Below this one, so would quadrature.
SKEWED_MISFIT = 0.4
# Either is kept only if it leaves at most this share of the misfit.
MIN_IMPROVEMENT = 0.6
# Quadrature that leaves more than this would not serve for weights, and chains do without it.
MAX_COLLAPSED_MISFIT = 1.0
# Centring costs only two evaluations for each conditional.
MIN_CENTRING_GAIN = 0.8


class Choice(NamedTuple):
    """A solver, and the sd of the log weights of its conditional Gaussian; infinite without one."""

    solver: ConditionalSolver
    misfit: float


def choose_hyperparameters(
    problem: Problem, survey: Survey, required: Array, rng: np.random.Generator
) -> Choice:
    """Take the model's scales and any `required`, then what makes the rest much more normal."""

    def attempt(hyper: Array) -> Choice:
        gaussian, structure = survey.affine.gaussian, survey.centre.structure
        partition = Partition(gaussian, hyper, structure, sheared=False)
        solver = ConditionalSolver(problem.target, partition, is_rough=survey.centre.is_large)
        return measure(solver, np.zeros(len(hyper)), rng)

    target, hinted = problem.target, problem.hints.ranked(survey.departure)[:MAX_HINTED]
    best = attempt(np.r_[hinted, required[~np.isin(required, hinted)]][:MAX_HYPERPARAMETERS])
    candidates = np.argsort(-survey.departure)
    if survey.centre.is_large and survey.centre.structure is not None:
        # One effect among hundreds changes little.
        candidates = candidates[np.isin(candidates, survey.centre.structure.hubs)]
    with suppress(BudgetExhausted), target.limit(SEARCH_SHARE * target.remaining):
        while (
            best.misfit > GOOD_MISFIT and len(hyper := best.solver.partition.hyper) < MAX_SEARCHED
        ):
            trials = candidates[~np.isin(candidates, hyper)][:MAX_SEARCHED]
            cost = len(trials) * (3 * best.solver.partition.structure.cost + MISFIT_DRAWS)
            if not 0 < cost < target.remaining:
                break
            if (
                survey.centre.is_large
                and np.isfinite(best.misfit)
                and (len(hinted) or best.misfit < 1)
            ):
                break
            winner = min((attempt(np.r_[hyper, i]) for i in trials), key=lambda one: one.misfit)
            # With few coordinates, taking them all is cheaper than judging each.
            if winner.misfit >= MIN_IMPROVEMENT * best.misfit and problem.dim > MAX_SEARCHED:
                break
            best = winner
    return best


def mend_skew(plain: Choice, hyper: Array, rng: np.random.Generator) -> Choice:
    """Integrate any groups out, or else centre the draws, if that makes the weights more even."""
    solver, groups = plain.solver, plain.solver.partition.structure.groups
    if not SKEWED_MISFIT < plain.misfit < np.inf:
        return plain
    if groups is not None:
        with suppress(TooDense):
            collapsed = measure(CollapsedSolver(solver, hyper, groups, rng), hyper, rng)
            if collapsed.misfit < min(MIN_IMPROVEMENT * plain.misfit, MAX_COLLAPSED_MISFIT):
                return collapsed
    if not solver.partition.structure.members:
        return plain
    centred = measure(solver.on_means(), hyper, rng)
    return centred if centred.misfit < MIN_CENTRING_GAIN * plain.misfit else plain


def measure(solver: ConditionalSolver, hyper: Array, rng: np.random.Generator) -> Choice:
    """Measure the misfit at some values of the hyperparameters."""
    found = solver.at(hyper)
    if not np.isfinite(found.log_marginal[0]):
        return Choice(solver, np.inf)
    if not solver.partition.dim:
        return Choice(solver, 0.0)
    count = int(np.clip(MISFIT_EVALS // solver.draw_cost, 8, MISFIT_DRAWS))
    z = rng.standard_normal((1, count, solver.partition.dim)) * solver.drawn
    values = solver.draw(hyper[None], solver.centred(hyper[None], found), z, rng).values
    log_weights = (values + np.vecdot(z, z) / 2)[0]
    if np.isnan(log_weights).any() or not np.isfinite(log_weights).any():
        return Choice(solver, np.inf)
    # A few impossible draws only cost their own share.
    misfit = float(np.std(np.maximum(log_weights, special.logsumexp(log_weights) - 20)))
    solver.note_misfit(misfit)
    return Choice(solver, misfit)
