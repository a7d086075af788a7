"""Why some of a correction is not reliable, and what would mend that."""

import numpy as np
import pandas as pd

from pymc_vbdiag.core.problem import MAX_BUDGET, USUAL_BUDGET
from pymc_vbdiag.judge.assessment import MAX_NOISE, MAX_PROBABILITY_ERROR, MAX_RHAT
from pymc_vbdiag.judge.doubts import Doubt, gravest
from pymc_vbdiag.judge.judgement import STALLED_RHAT
from pymc_vbdiag.report.model_causes import Cause, some
from pymc_vbdiag.report.modes import unfinished_search
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.result.tally import name_variables

# Without a forecast, the advice is this many times the evaluations.
MORE_EVALS = 5
# A forecast of more than this many times the evaluations is too rough to give.
MAX_FORECAST = 100.0
# With this many evaluations, chains that fail are not merely starved.
FAIR_TRY = USUAL_BUDGET // 2
GO_BY_INTERVAL = "the sd is not settled but the interval is, so report that"
DOUBTS = {
    Doubt.INTERRUPTED: "the check was interrupted",
    Doubt.UNCONFIRMED: "no subsample that fits in memory agrees with the full data",
    Doubt.IMPROPER: "the posterior is improper",
    Doubt.UNEVEN: "too few of its draws carry any weight",
    Doubt.LOST: "it could not be made for a part of the scales' range",
    Doubt.BLIND: "the least normal parameters could not be followed into their tails",
    Doubt.DIVERGED: "its chains diverged",
    Doubt.CONTRADICTED: "it misses mass that a parameter's own density shows",
    Doubt.HEAVY: "a few of its draws carry far too much weight",
}
# These lie in the model or its data, and have causes of their own.
NAMED_ELSEWHERE = {Doubt.NO_GRADIENT, Doubt.MISWEIGHTED, Doubt.ROUNDING}
MENDED_BY_DRAWS = {Doubt.FEW_DRAWS, Doubt.UNMIXED}
SYMMETRIES = {
    "rotation": "can be rotated",
    "hidden-unit": "can swap their components and change their signs",
    "permutation": "can swap their components",
    "shift": "can be shifted in a circle",
    "sign": "can change sign",
}


def symmetry(outcome: Outcome, table: pd.DataFrame) -> Cause | None:
    """Name the symmetries that kept parameters from settling."""
    if not (found := outcome.estimate.symmetries):
        return None
    kinds = [kind for kind in SYMMETRIES if any(one.kind == kind for one in found)]
    # These two include the others.
    kinds = kinds[:1] if kinds[0] in ("rotation", "hidden-unit") else kinds
    moved = some(outcome.owners[np.unique(np.concatenate([one.moved for one in found]))])
    cure = "only quantities that ignore it can be judged"
    return Cause(
        f"the model has a {' and '.join(kinds)} symmetry ({moved} "
        f"{' and '.join(SYMMETRIES[kind] for kind in kinds)} without changing the posterior)",
        cure if table["is_identified"].all() else f"{cure}, so put those in a Deterministic",
    )


def no_estimate(outcome: Outcome, table: pd.DataFrame) -> Cause | None:
    """Explain what is unreliable in a `summary`, unless another cause has."""
    estimate, is_open = outcome.estimate, ~table["reliable"] & table["is_identified"]
    doubts = estimate.correction.doubts
    if not is_open.any():
        return None
    if Doubt.INTERRUPTED in doubts:
        what = f"{DOUBTS[Doubt.INTERRUPTED]}, so this is the best estimate so far"
        return Cause(what, f"let it finish with {outcome.call_again('resume=result')}")
    if doubts & NAMED_ELSEWHERE:
        return None
    if cause := _no_moments(outcome, table[is_open]):
        return cause
    if Doubt.UNCONFIRMED in doubts:
        what = f"the estimate is in doubt because {DOUBTS[Doubt.UNCONFIRMED]}"
        return Cause(what, _run_nuts(outcome))
    if not doubts and (cause := unfinished_search(outcome, _much_more(outcome))):
        return cause
    if not (is_open := is_open & ~_has_only_interval(outcome, table)).any():
        return None
    return _unsettled(outcome, table[is_open], name_variables(table, is_open))


def long_tails(outcome: Outcome, table: pd.DataFrame) -> Cause | None:
    """Name what has a reliable interval, and an sd that no affordable sample would settle."""
    if not (rows := _has_only_interval(outcome, table)).any():
        return None
    return Cause(_tails_of(name_variables(table, rows)), GO_BY_INTERVAL)


def _has_only_interval(outcome: Outcome, table: pd.DataFrame) -> pd.Series:
    estimate = outcome.estimate
    # These have causes of their own.
    is_explained = estimate.effort.is_sample_full or estimate.findings.without_variance.any()
    is_open = ~table["reliable"] & table["is_identified"] & (not is_explained)
    return is_open & table["is_hopeless"] & table["reliable_interval"] & ~table["is_binary"]


def _tails_of(names: str) -> str:
    return f"rare values or long tails leave the moments of {names} open"


def _no_moments(outcome: Outcome, unreliable: pd.DataFrame) -> Cause | None:
    if (flat := outcome.estimate.survey.affine.unbounded).any():
        what = f"the posterior is improper or unidentified in {some(outcome.owners[flat])}"
        return Cause(what, "use proper priors")
    if (heavy := outcome.estimate.findings.without_variance).any():
        names = some(outcome.owners[heavy])
        what = f"the posterior of {names} is improper or has no finite variance"
        if unreliable["reliable_interval"].all():
            return Cause(what, f"{GO_BY_INTERVAL}, or use priors with lighter tails")
        return Cause(what, f"use priors with lighter tails, or for quantiles {_run_nuts(outcome)}")
    return None


def _unsettled(outcome: Outcome, unreliable: pd.DataFrame, lacking: str) -> Cause:
    """Say what kept the sample from settling some `unreliable` rows."""
    estimate, effort = outcome.estimate, outcome.estimate.effort
    doubt = gravest(estimate.correction.doubts)
    if not estimate.settings.refine:
        refined = outcome.call_again('refine="auto"')
        return Cause(f"no Gaussian was confirmed for {lacking}", f"go further with {refined}")
    if not doubt and effort.is_sample_full:
        what = f"the most draws that are kept in memory do not settle {lacking}"
        return Cause(what, f"report fewer elements, or {_run_nuts(outcome)}")
    if not (doubt or effort.is_short_of_time) and unreliable["is_hopeless"].all():
        return _without_interval(outcome, unreliable, lacking)
    if effort.is_short_of_time:
        cure = f"raise max_time, or go on without it, {outcome.call_again('resume=result')}"
        return Cause(f"the time was too short to settle {lacking}", cure)
    if cause := _stuck_chains(outcome, unreliable):
        return cause
    is_lasting = not effort.is_spent or (doubt is Doubt.DIVERGED and outcome.evals >= FAIR_TRY)
    if doubt and doubt not in MENDED_BY_DRAWS and is_lasting:
        suspects = some(outcome.owners[estimate.survey.suspects])
        what = f"the estimate is in doubt because {DOUBTS[doubt]} (look at {suspects})"
        return Cause(what, _run_nuts(outcome))
    return _out_of_budget(outcome, unreliable, lacking)


def _without_interval(outcome: Outcome, unreliable: pd.DataFrame, lacking: str) -> Cause:
    """Explain moments that no sample would settle, where there is no interval to go by either."""
    what = f"{_tails_of(lacking)}, and the interval too"
    if unreliable["is_binary"].all():
        what = f"the probability of {lacking} depends on values that the draws may miss"
    if not outcome.estimate.effort.is_spent:
        return Cause(what, _run_nuts(outcome))
    again = outcome.call_again(f"resume=result, max_evals={_much_more(outcome):_}")
    return Cause(what, f"raise max_evals to settle that, {again}")


def _stuck_chains(outcome: Outcome, unreliable: pd.DataFrame) -> Cause | None:
    """Say so if chains have had their chance, and disagree by more than any budget would mend."""
    is_stuck = unreliable["r_hat"] > STALLED_RHAT
    needed = _evals_needed(outcome, unreliable) or np.inf
    if not is_stuck.any() or outcome.evals < FAIR_TRY or needed <= MAX_BUDGET:
        return None
    names = name_variables(unreliable, is_stuck)
    cure = f"reparameterise {names}, or use tighter priors"
    if len(scales := outcome.estimate.problem.hints.governing):
        cure = f"non-centre what is scaled by {some(outcome.owners[scales])}, or use tighter priors"
    return Cause(
        f"the chains are stuck in different places for {names} (R-hat up to "
        f"{unreliable['r_hat'].max():.2f}), which more evaluations are unlikely to mend",
        cure,
    )


def _out_of_budget(outcome: Outcome, unreliable: pd.DataFrame, lacking: str) -> Cause:
    if more := _evals_needed(outcome, unreliable):
        cure = "raise max_evals to what will probably do,"
    else:
        cure, more = "raise max_evals, or run NUTS if that does not help,", _much_more(outcome)
    again = outcome.call_again(f"resume=result, max_evals={more:_}")
    return Cause(f"there is no estimate within budget for {lacking}", f"{cure} {again}")


def _run_nuts(outcome: Outcome) -> str:
    if outcome.estimate.effort.passes:
        return "run NUTS on a model that holds as many of the rows as fit in memory"
    return f"run NUTS with `{outcome.description.library.sample}`"


def _evals_needed(outcome: Outcome, rows: pd.DataFrame) -> int | None:
    """Return a round `max_evals` with which a resumed check would settle most of some rows."""
    noise = (np.maximum(rows["mcse_sd"], rows["mcse_mean"] / 2) / rows["sd"]).to_numpy()
    of_chance = MAX_NOISE * rows["mcse_mean"] / MAX_PROBABILITY_ERROR
    noise = np.where(rows["is_binary"], of_chance, noise)
    excess_rhat = (rows["r_hat"].to_numpy() - 1) / (MAX_RHAT - 1)
    growth = np.median(np.fmax((noise / MAX_NOISE) ** 2, excess_rhat))
    if not outcome.estimate.correction.ess or not growth < MAX_FORECAST:
        return None
    return int(float(f"{2 * outcome.evals * max(growth, 1.0):.1g}"))


def _much_more(outcome: Outcome) -> int:
    return int(float(f"{max(MORE_EVALS * outcome.evals, USUAL_BUDGET):.1g}"))
