"""Why some of a correction is not reliable, and what would mend that."""

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.diagnosis import Diagnosis
from pymc_vbdiag.report.model_causes import Cause, some

SYMMETRIES = {
    "rotation": "can be rotated",
    "permutation": "can swap their components",
    "sign": "can change sign",
}


def other_modes(diagnosis: Diagnosis, names: Array) -> Cause | None:
    """Report on any restarts."""
    if (modes := diagnosis.modes) is None:
        return None
    if modes.affected.any() and modes.rivals.any():
        count, mass = modes.rivals.sum(), modes.mass[modes.rivals].sum()
        subject = "another mode holds" if count == 1 else f"{count} other modes hold"
        share, moved = f"{mass:.{0 if mass > 0.01 else 1}%}", some(names[modes.affected])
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
        return Cause("no restart converged, so other modes were not ruled out", "raise max_evals")
    return None


def symmetry(diagnosis: Diagnosis, owners: Array, table: pd.DataFrame) -> Cause | None:
    """Name the symmetries that kept parameters from settling; `owners` are the variables' names."""
    if not (found := diagnosis.symmetries):
        return None
    kinds = [kind for kind in SYMMETRIES if any(one.kind == kind for one in found)]
    kinds = kinds[:1] if "rotation" in kinds else kinds
    moved = some(owners[np.unique(np.concatenate([one.moved for one in found]))])
    return Cause(
        f"the model has a {' and '.join(kinds)} symmetry ({moved} "
        f"{' and '.join(SYMMETRIES[kind] for kind in kinds)} without changing the posterior)",
        "only quantities that ignore it can be judged"
        + ", so put those in a Deterministic" * (not table["is_identified"].all()),
    )


def no_estimate(diagnosis: Diagnosis, names: Array, table: pd.DataFrame) -> Cause | None:
    """Explain what is unreliable in a `summary`, unless another cause has."""
    unreliable = table[~table["reliable"] & table["is_identified"]]
    survey, correction, defects = diagnosis.survey, diagnosis.correction, diagnosis.defects
    if not len(unreliable):
        return None
    if diagnosis.interrupted:
        return Cause(f"{correction.doubt}, so this is the best estimate so far", "let it finish")
    if defects.no_gradient or defects.rounding > 1 or diagnosis.problem.is_misweighted:
        return None
    if (flat := survey.affine.unbounded).any():
        what = f"the posterior is improper or unidentified in {some(names[flat])}"
        return Cause(what, "use proper priors")
    if (heavy := diagnosis.without_variance).any():
        return Cause(
            f"the posterior of {some(names[heavy])} is improper or has no finite variance",
            "use priors with lighter tails, or run NUTS and report quantiles",
        )
    left, lacking = ~correction.reliable, some(unreliable.index)
    if diagnosis.modes is not None and left.any() and diagnosis.modes.affected[left].all():
        return None
    if not diagnosis.settings.refine:
        return Cause(f"no Gaussian was confirmed for {lacking}", 'use refine="auto", or run NUTS')
    if not correction.doubt and diagnosis.is_sample_full:
        what = f"the most draws that are kept in memory do not settle {lacking}"
        return Cause(what, "report fewer elements, or run NUTS")
    if not correction.doubt and unreliable["is_hopeless"].all():
        return Cause(
            f"rare values or long tails leave the moments of {lacking} open",
            "go by the quantiles",
        )
    if not (diagnosis.out_of_budget or diagnosis.is_short_of_time):
        suspects = some(names[survey.suspects])
        what = f"the estimate is in doubt because {correction.doubt} (look at {suspects})"
        return Cause(what, "run NUTS")
    if diagnosis.is_short_of_time:
        return Cause(f"the time was too short to settle {lacking}", "raise max_time")
    cure = "raise max_evals, or run NUTS"
    noise = np.maximum(unreliable["mcse_sd"], unreliable["mcse_mean"] / 2) / unreliable["sd"]
    if more := diagnosis.evals_needed(noise.to_numpy(), unreliable["r_hat"].to_numpy()):
        cure = f"resume=result with max_evals={more} would probably do, or run NUTS"
    return Cause(f"there is no estimate within budget for {lacking}", cure)
