"""The causes that a verdict can name, each with the evidence that it needs and its cure."""

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.description import Description, Provenance
from pymc_vbdiag.engine.estimate import Diagnosis
from pymc_vbdiag.report import shape_causes
from pymc_vbdiag.report.model_causes import (
    Cause,
    batching_causes,
    breakdown,
    changed_data,
    density_causes,
    miscompilation,
    omissions,
)
from pymc_vbdiag.report.shortfalls import no_estimate, other_modes, symmetry
from pymc_vbdiag.result.flags import CLEAR_SHIFT, FAULTS, Tolerances, assign_flags, severity

# A converged fit is the best Gaussian of its kind, which is near the affine one and no wider.
UNCONVERGED_SHIFT = 0.3
GROSS_SHIFT = 1.0
UNCONVERGED_WIDTH, GROSS_WIDTH = 1.25, 2.0
# An unconverged fit is advised this many times its steps, or as many times PyMC's default.
MORE_STEPS, DEFAULT_STEPS = 5, 10_000

STRANDED = Cause(
    "the fit has drifted to impossible values, where no gradient leads it back",
    "more steps will not help, but a prior that rules them out will",
)


def find_causes(
    diagnosis: Diagnosis,
    description: Description,
    provenance: Provenance,
    flat: Comparison,
    tolerances: Tolerances,
    table: pd.DataFrame,
) -> list[Cause]:
    """List the causes behind a `summary`'s table, the most pressing first."""
    owners, library, batching = (
        np.array(description.owners),
        description.library,
        provenance.batching,
    )
    symmetric = symmetry(diagnosis, owners, table)
    causes = [
        miscompilation(provenance),
        breakdown(provenance.origin, flat.sd, library),
        *batching_causes(batching if diagnosis.problem.has_fit else batching.lasting()),
        *density_causes(diagnosis, unreliable=not table["reliable"].all()),
        other_modes(diagnosis, owners),
        symmetric,
        no_estimate(diagnosis, owners, table, library),
    ]
    # A fit that broke down, or to another density, has no reason to be near this posterior.
    if table["flag"].isin(FAULTS).any() and not (
        provenance.origin.breakdown or batching.has_misled
    ):
        shown = description.reported
        order = shown[np.argsort(-severity(flat.mean_shift, flat.sd_ratio, tolerances)[shown])]
        faulty = order[np.isin(assign_flags(flat, tolerances)[order], FAULTS)]
        if provenance.data_change in ("known", "in_losses"):
            causes.append(changed_data(provenance, too_wide=_is_too_wide(flat, faulty)))
        elif diagnosis.is_stranded:
            causes.append(STRANDED)
        elif not (symmetric or batching.is_outgrown):
            causes += _faults_of_fit(diagnosis, description, provenance, flat, table, faulty)
    return [cause for cause in (*causes, *omissions(description, diagnosis)) if cause]


def _faults_of_fit(
    diagnosis: Diagnosis,
    description: Description,
    provenance: Provenance,
    flat: Comparison,
    table: pd.DataFrame,
    faulty: Array,
) -> list[Cause | None]:
    """Explain the `faulty` parameters, or else how a variable is wrong although none of them is."""
    names, owners = np.array(description.names), np.array(description.owners)
    origin, call = provenance.origin, description.library.fit
    steps = max(origin.steps, DEFAULT_STEPS)
    funnel, unconverged = shape_causes.funnel(diagnosis, owners, flat), None
    # Of draws, nothing is known but that they are off.
    if origin.kind == "optimised" and (far := _far_off(diagnosis, flat, faulty, not funnel)):
        steps *= MORE_STEPS
        unconverged = Cause(
            f"the fit has not converged{_how_far(table, names[far[0]], owners[far[0]], far[1])}",
            f"scale any predictors, or try `{call.format(f'n={steps:_}')}`",
        )
    full_rank = f"try `{description.library.full_rank.format(f'n={steps:_}')}`"
    trusted = faulty[flat.reliable[faulty]]
    narrow = trusted[flat.sd_ratio[trusted] > 1] if len(faulty) else description.reported
    shape = [
        funnel,
        None if funnel else shape_causes.skew(diagnosis, owners, trusted),
        shape_causes.missed_correlation(diagnosis, names, narrow, full_rank),
    ]
    changed = None
    if provenance.data_change == "unknown" and len(faulty):
        if unconverged or not any(shape) or not (funnel or _is_near_mean_field(diagnosis, narrow)):
            changed = changed_data(provenance, too_wide=_is_too_wide(flat, faulty))
    return [unconverged, changed, *shape]


def _is_too_wide(flat: Comparison, faulty: Array) -> bool:
    return bool(len(faulty) and (flat.sd_ratio[faulty] < 1 / GROSS_WIDTH).all())


def _is_near_mean_field(diagnosis: Diagnosis, narrow: Array) -> bool:
    """Return whether correlation alone could make the fit as narrow as it is."""
    if not isinstance(cov := diagnosis.correction.cov, np.ndarray):
        return True
    conditional_sd = shape_causes.share_left(cov) * diagnosis.correction.moments.sd
    return not (UNCONVERGED_WIDTH * diagnosis.problem.fit.sd < conditional_sd)[narrow].any()


def _far_off(
    diagnosis: Diagnosis, flat: Comparison, faulty: Array, is_strict: bool
) -> tuple[int, str] | None:
    """Return a parameter that no converged fit would get so wrong, and the column that shows it.

    The fit is compared with the best Gaussian. In a funnel only gross differences tell.
    """
    best = diagnosis.survey.affine
    if not len(faulty) or best.unbounded.any():
        return None
    is_strict = is_strict and best.converged and bool(flat.reliable[faulty].all())
    scale = np.maximum(best.sd, flat.sd)
    shift = np.minimum(np.abs(flat.vi_mean - best.mean) / scale, np.abs(flat.mean_shift))[faulty]
    width = (flat.vi_sd / scale)[faulty]
    # Mean-field and full-rank optima can differ most in the scales themselves.
    steady = flat.reliable[faulty] & ~np.isin(faulty, diagnosis.survey.suspects)
    limit = UNCONVERGED_SHIFT if is_strict else np.where(steady, GROSS_SHIFT, CLEAR_SHIFT / 2)
    if (shift > limit).any():
        return faulty[np.argmax(np.where(shift > limit, shift, 0))], "mean_shift"
    if width.max() > (UNCONVERGED_WIDTH if is_strict else GROSS_WIDTH):
        return faulty[np.argmax(width)], "sd_ratio"
    return None


def _how_far(table: pd.DataFrame, name: str, owner: str, column: str) -> str:
    """Quote a parameter's figure as the table has it, or else its variable's worst row."""
    rows = table[table.index == name] if name in table.index else table[table["variable"] == owner]
    if not len(rows) or rows["flag"].iloc[0] not in FAULTS:
        return ""
    label, figure = rows.index[0], rows[column].iloc[0]
    if column == "mean_shift":
        return f" ({label} is {abs(figure):.3g} standard deviations away)"
    return f" ({label} is {1 / figure:.3g} times too wide)" if figure < 1 else ""
