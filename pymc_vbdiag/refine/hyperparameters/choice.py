"""Choose what to hold, and whether to integrate groups out, so that the rest is near normal."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.numerics.collapsed import CollapsedSolver
from pymc_vbdiag.numerics.conditional import ConditionalSolver
from pymc_vbdiag.numerics.partition import Partition
from pymc_vbdiag.numerics.sparse.elimination import TooDense

MAX_HINTED = 8
MAX_HELD = 24
MAX_SEARCHED = 4
TRIAL_DRAWS = 48
TRIAL_EVALS = 200
# The spread of the conditional log weights below which holding more, or quadrature, would gain
# little; and the factor by which either must reduce it.
GOOD_SPREAD = 0.15
QUADRATURE_SPREAD = 0.4
MIN_IMPROVEMENT = 0.6
# Centring costs only two evaluations for each conditional.
MIN_CENTRING_GAIN = 0.8
QUADRATIC_SPREAD = 1e-3
# A large model's modes need not be found closely, and each costs a factorisation.
LARGE_TOLERANCE = 0.02


class Choice(NamedTuple):
    """A solver, and the sd of the log weights of its conditional Gaussian; infinite without one."""

    solver: ConditionalSolver
    spread: float


def choose_held(
    problem: Problem, survey: Survey, required: Array, rng: np.random.Generator
) -> Choice:
    """Hold the model's scales, then any suspect that makes the rest much more normal."""

    def attempt(held: Array) -> Choice:
        partition = Partition(survey.affine.gaussian, held, survey.structure, sheared=False)
        solver = ConditionalSolver(problem.target, partition)
        if survey.is_large:
            solver.tolerance = LARGE_TOLERANCE
        return measure(solver, np.zeros(len(held)), rng)

    hinted = problem.hints.ranked(survey.departure)[:MAX_HINTED]
    best = attempt(np.r_[hinted, required[~np.isin(required, hinted)]][:MAX_HELD])
    budget, candidates = problem.target.remaining, np.argsort(-survey.departure)
    if survey.is_large and survey.structure is not None:
        # One effect among hundreds changes little.
        candidates = candidates[np.isin(candidates, survey.structure.hubs)]
    while best.spread > GOOD_SPREAD and len(held := best.solver.partition.hyper) < MAX_SEARCHED:
        trials = candidates[~np.isin(candidates, held)][:MAX_SEARCHED]
        cost = len(trials) * (3 * best.solver.partition.structure.cost + TRIAL_DRAWS)
        if not cost or problem.target.remaining - cost < 0.75 * budget:
            break
        if survey.is_large and np.isfinite(best.spread) and (len(hinted) or best.spread < 1):
            break
        tried = [best]
        with (
            suppress(BudgetExhausted),
            problem.target.limit(problem.target.remaining - 0.75 * budget),
        ):
            for index in trials:
                tried.append(attempt(np.r_[held, index]))
        winner = min(tried[1:] or tried, key=lambda one: one.spread)
        # With few coordinates left, holding them all is cheaper than judging each.
        is_small = survey.departure.size <= MAX_SEARCHED and winner is not best
        if winner.spread >= MIN_IMPROVEMENT * best.spread and not is_small:
            break
        best = winner
    return best


def mend_skew(plain: Choice, held: Array, rng: np.random.Generator) -> Choice:
    """Integrate any groups out, or else centre the draws, if that makes the weights more even."""
    solver, groups = plain.solver, plain.solver.partition.structure.groups
    if not QUADRATURE_SPREAD < plain.spread < np.inf:
        return plain
    if groups is not None:
        with suppress(TooDense):
            collapsed = measure(CollapsedSolver(solver, held, groups), held, rng)
            if collapsed.spread < MIN_IMPROVEMENT * plain.spread:
                return collapsed
    solver.is_skewed = bool(solver.partition.structure.members)
    centred = measure(solver, held, rng) if solver.is_skewed else plain
    solver.is_skewed = centred.spread < MIN_CENTRING_GAIN * plain.spread
    return centred if solver.is_skewed else plain


def measure(solver: ConditionalSolver, held: Array, rng: np.random.Generator) -> Choice:
    """Measure the spread of the log weights, given some held values."""
    found = solver.at(held)
    if not np.isfinite(found.log_marginal[0]):
        return Choice(solver, np.inf)
    if not solver.drawn.any():
        return Choice(solver, 0.0)
    count = int(np.clip(TRIAL_EVALS // solver.draw_cost, 8, TRIAL_DRAWS))
    z = rng.standard_normal((1, count, solver.partition.dim)) * solver.drawn
    found = solver.centred(held[None], found)
    log_weights = (solver.draw(held[None], found, z).values + (z**2).sum(axis=2) / 2)[0]
    if not np.isfinite(log_weights).any():
        return Choice(solver, np.inf)
    # A few impossible draws only cost their own share.
    spread = float(np.std(np.maximum(log_weights, special.logsumexp(log_weights) - 20)))
    solver.is_quadratic = spread < QUADRATIC_SPREAD and solver.draw_cost == 1
    return Choice(solver, spread)
