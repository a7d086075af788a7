"""Why some of a correction is not reliable, and what would mend that."""

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Library
from pymc_vbdiag.core.problem import USUAL_BUDGET
from pymc_vbdiag.engine.estimate import UNCONFIRMED, Diagnosis
from pymc_vbdiag.report.model_causes import Cause, call_again, some
from pymc_vbdiag.result.tally import name_variables

# Without a forecast, the advice is this many times the evaluations.
MORE_EVALS = 5
SYMMETRIES = {
    "rotation": "can be rotated",
    "permutation": "can swap their components",
    "sign": "can change sign",
}


def other_modes(diagnosis: Diagnosis, owners: Array) -> Cause | None:
    """Report on any restarts."""
    if (modes := diagnosis.modes) is None:
        return None
    if modes.affected.any() and modes.rivals.any():
        count, mass = modes.rivals.sum(), modes.mass[modes.rivals].sum()
        subject = "another mode holds" if count == 1 else f"{count} other modes hold"
        share, moved = f"{mass:.{0 if mass > 0.01 else 1}%}", some(owners[modes.affected])
        cure = "rule it out with the priors, or sample across modes with pm.sample_smc"
        if diagnosis.correction.reliable[modes.affected].all():
            cure = "the corrected draws include it"
        return Cause(f"{subject} about {share} of the mass, with different values of {moved}", cure)
    if modes.relabelling.any():
        return Cause(
            "there is another mode, but it is a mere relabelling of the components",
            "the result is for one labelling, which an ordered transform would fix",
        )
    if not modes.restarts:
        again = call_again(
            diagnosis,
            f"restarts={diagnosis.settings.restarts}, max_evals={_much_more(diagnosis):_}",
        )
        what = "no restart converged, so other modes were not ruled out"
        return Cause(what, f"raise max_evals, {again}")
    return None


def symmetry(diagnosis: Diagnosis, owners: Array, table: pd.DataFrame) -> Cause | None:
    """Name the symmetries that kept parameters from settling; `owners` are the variables' names."""
    if not (found := diagnosis.symmetries):
        return None
    kinds = [kind for kind in SYMMETRIES if any(one.kind == kind for one in found)]
    kinds = kinds[:1] if "rotation" in kinds else kinds
    moved = some(owners[np.unique(np.concatenate([one.moved for one in found]))])
    cure = "only quantities that ignore it can be judged"
    return Cause(
        f"the model has a {' and '.join(kinds)} symmetry ({moved} "
        f"{' and '.join(SYMMETRIES[kind] for kind in kinds)} without changing the posterior)",
        cure if table["is_identified"].all() else f"{cure}, so put those in a Deterministic",
    )


def no_estimate(
    diagnosis: Diagnosis, owners: Array, table: pd.DataFrame, library: Library
) -> Cause | None:
    """Explain what is unreliable in a `summary`, unless another cause has."""
    unreliable = table[is_open := ~table["reliable"] & table["is_identified"]]
    survey, correction, defects = diagnosis.survey, diagnosis.correction, diagnosis.defects
    if not len(unreliable):
        return None
    resumed, nuts = call_again(diagnosis, "resume=result"), f"run NUTS with `{library.sample}`"
    if diagnosis.passes:
        nuts = "run NUTS on a model that holds as many of the rows as fit in memory"
    if diagnosis.interrupted:
        what = f"{correction.doubt}, so this is the best estimate so far"
        return Cause(what, f"let it finish with {resumed}")
    if defects.no_gradient or defects.rounding > 1 or diagnosis.problem.is_misweighted:
        return None
    if (flat := survey.affine.unbounded).any():
        what = f"the posterior is improper or unidentified in {some(owners[flat])}"
        return Cause(what, "use proper priors")
    if (heavy := diagnosis.without_variance).any():
        return Cause(
            f"the posterior of {some(owners[heavy])} is improper or has no finite variance",
            f"use priors with lighter tails, or report quantiles and {nuts}",
        )
    if correction.doubt == UNCONFIRMED:
        return Cause(f"the estimate is in doubt because {UNCONFIRMED}", nuts)
    left, lacking = ~correction.reliable, name_variables(table, is_open)
    if diagnosis.modes is not None and left.any() and diagnosis.modes.affected[left].all():
        return None
    if not diagnosis.settings.refine:
        refined = call_again(diagnosis, 'refine="auto"')
        return Cause(f"no Gaussian was confirmed for {lacking}", f"go further with {refined}")
    if not correction.doubt and diagnosis.is_sample_full:
        what = f"the most draws that are kept in memory do not settle {lacking}"
        return Cause(what, f"report fewer elements, or {nuts}")
    if not correction.doubt and unreliable["is_hopeless"].all():
        return Cause(
            f"rare values or long tails leave the moments of {lacking} open",
            "go by the quantiles",
        )
    if not (diagnosis.out_of_budget or diagnosis.is_short_of_time):
        suspects = some(owners[survey.suspects])
        what = f"the estimate is in doubt because {correction.doubt} (look at {suspects})"
        return Cause(what, nuts)
    if diagnosis.is_short_of_time:
        what = f"the time was too short to settle {lacking}"
        return Cause(what, f"raise max_time, or go on without it, {resumed}")
    noise = np.maximum(unreliable["mcse_sd"], unreliable["mcse_mean"] / 2) / unreliable["sd"]
    if more := diagnosis.evals_needed(noise.to_numpy(), unreliable["r_hat"].to_numpy()):
        cure = "raise max_evals to what will probably do,"
    else:
        cure, more = "raise max_evals, or run NUTS if that does not help,", _much_more(diagnosis)
    again = call_again(diagnosis, f"resume=result, max_evals={more:_}")
    return Cause(f"there is no estimate within budget for {lacking}", f"{cure} {again}")


def _much_more(diagnosis: Diagnosis) -> int:
    return int(float(f"{max(MORE_EVALS * diagnosis.evals, USUAL_BUDGET):.1g}"))
