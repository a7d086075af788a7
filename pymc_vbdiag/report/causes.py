"""The causes that a verdict can name, each with the evidence that it needs and its cure."""

import numpy as np
import pandas as pd

from pymc_vbdiag.comparison.fits import ComparedFit
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.description import Provenance
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.report import refits, shape_causes
from pymc_vbdiag.report.model_causes import (
    Cause,
    batching_causes,
    breakdown,
    changed_data,
    density_causes,
    miscompilation,
    omissions,
)
from pymc_vbdiag.report.modes import one_labelling, other_modes
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.shortfalls import long_tails, no_estimate, symmetry
from pymc_vbdiag.result.flags import CLEAR_SHIFT, FAULTS, assign_flags, severity

# A converged fit is the best Gaussian of its kind, which is within this many sds of the affine one,
UNCONVERGED_SHIFT = 0.3
# and at most this many times as wide.
UNCONVERGED_WIDTH = 1.25
# It is at most this many times as narrow as that one's conditionals.
UNCONVERGED_THINNESS = 1.5
# Where that Gaussian is no sure guide, only a shift of this many sds tells,
GROSS_SHIFT = 1.0
# or this many times the width.
GROSS_WIDTH = 2.0
# An optimiser's noise leaves the ELBO a smaller slope than this, in nats for each of the fit's sds.
CLIMBING = 2.0

STRANDED = Cause(
    "the fit has drifted to impossible values, where no gradient leads it back",
    "more steps will not help, but a prior that rules them out will",
)


def find_causes(outcome: Outcome, table: pd.DataFrame) -> list[Cause]:
    """List the causes behind a `summary`'s table, the most pressing first."""
    estimate, provenance = outcome.estimate, outcome.provenance
    symmetric = symmetry(outcome, table)
    causes = [
        miscompilation(outcome.compilation),
        provenance and breakdown(provenance, outcome.flat.sd, outcome.description.library),
        *batching_causes(outcome.batching),
        *density_causes(estimate.defects, unreliable=not table["reliable"].all()),
        other_modes(outcome),
        symmetric or one_labelling(outcome),
        no_estimate(outcome, table),
        long_tails(outcome, table),
    ]
    if provenance and outcome.compared and table["flag"].isin(FAULTS).any():
        causes += _why_wrong(outcome, outcome.compared, provenance, table, bool(symmetric))
    return [cause for cause in (*causes, *omissions(outcome)) if cause]


def _why_wrong(
    outcome: Outcome,
    compared: ComparedFit,
    provenance: Provenance,
    table: pd.DataFrame,
    is_symmetric: bool,
) -> list[Cause | None]:
    # A fit that broke down, or to another density, has no reason to be near this posterior.
    if provenance.breakdown or provenance.batching.has_misled:
        return []
    flat, shown, tolerances = outcome.flat, outcome.description.reported, outcome.tolerances
    order = shown[np.argsort(-severity(flat.mean_shift, flat.sd_ratio, tolerances)[shown])]
    faulty = order[np.isin(assign_flags(flat, tolerances)[order], FAULTS)]
    if provenance.data_change in ("known", "in_losses"):
        return [changed_data(provenance, too_wide=_is_too_wide(flat, faulty))]
    if outcome.estimate.survey.centre.is_stranded and compared.is_start:
        return [STRANDED]
    # No Gaussian is near a posterior with several modes, or near its main one from within another.
    if is_symmetric or provenance.batching.is_outgrown or other_modes(outcome):
        return []
    return _faults_of_fit(outcome, compared, provenance, table, faulty)


def _faults_of_fit(
    outcome: Outcome,
    compared: ComparedFit,
    provenance: Provenance,
    table: pd.DataFrame,
    faulty: Array,
) -> list[Cause | None]:
    """Explain the `faulty` parameters, or else how a variable is wrong although none of them is."""
    estimate, description, flat = outcome.estimate, outcome.description, outcome.flat
    names, owners, fit = np.array(description.names), outcome.owners, compared.fit
    funnel, unconverged = shape_causes.funnel(estimate, owners, flat), None
    # Of draws, nothing is known but that they are off.
    if provenance.kind == "optimised" and (far := _far_off(estimate, flat, faulty, not funnel)):
        # Where each element has modes of its own, a converged fit can be far from the affine one.
        if not compared.slope > CLIMBING and (choices := shape_causes.own_modes(estimate, owners)):
            return [choices]
        unconverged = Cause(
            f"the fit has not converged{_how_far(table, names[far[0]], owners[far[0]], far[1])}",
            refits.converge(outcome, provenance),
        )
    full_rank = refits.refit(outcome, provenance, "fullrank_advi")
    trusted = faulty[flat.reliable[faulty]]
    narrow = trusted[flat.sd_ratio[trusted] > 1] if len(faulty) else description.reported
    shape = [
        funnel,
        None if funnel else shape_causes.skew(estimate, owners, trusted),
        shape_causes.missed_correlation(estimate, fit, provenance, names, narrow, full_rank),
    ]
    changed = None
    if provenance.data_change == "unknown" and len(faulty):
        is_explained = any(shape) and (funnel or _is_near_mean_field(estimate, fit, narrow))
        if unconverged or not is_explained:
            changed = changed_data(provenance, too_wide=_is_too_wide(flat, faulty))
    return [unconverged, changed, *shape]


def _is_too_wide(flat: Comparison, faulty: Array) -> bool:
    return bool(len(faulty) and (flat.sd_ratio[faulty] < 1 / GROSS_WIDTH).all())


def _is_near_mean_field(estimate: Estimate, fit: Fit, narrow: Array) -> bool:
    """Return whether correlation alone could make the fit as narrow as it is."""
    if not isinstance(cov := estimate.correction.covariance.matrix, np.ndarray):
        return True
    conditional_sd = shape_causes.share_left(cov) * estimate.correction.moments.sd
    return not (UNCONVERGED_WIDTH * fit.sd < conditional_sd)[narrow].any()


def _far_off(
    estimate: Estimate, flat: Comparison, faulty: Array, is_strict: bool
) -> tuple[int, str] | None:
    """Return a parameter that no converged fit would get so wrong, and the column that shows it.

    The fit is compared with the best Gaussian. In a funnel only gross differences tell.
    """
    best = estimate.survey.affine
    if not len(faulty) or best.unbounded.any():
        return None
    is_strict = is_strict and best.converged and bool(flat.reliable[faulty].all())
    scale = np.maximum(best.sd, flat.sd)
    shift = np.minimum(np.abs(flat.vi_mean - best.mean) / scale, np.abs(flat.mean_shift))[faulty]
    width = (flat.vi_sd / scale)[faulty]
    # Mean-field and full-rank optima can differ most in the scales themselves.
    steady = flat.reliable[faulty] & ~np.isin(faulty, estimate.survey.suspects)
    limit = UNCONVERGED_SHIFT if is_strict else np.where(steady, GROSS_SHIFT, CLEAR_SHIFT / 2)
    if (shift > limit).any():
        return faulty[np.argmax(np.where(shift > limit, shift, 0))], "mean_shift"
    if width.max() > (UNCONVERGED_WIDTH if is_strict else GROSS_WIDTH):
        return faulty[np.argmax(width)], "sd_ratio"
    # Not even a mean-field fit should be narrower than a parameter is given all the others.
    thinness = (best.gaussian.conditional_sd / flat.vi_sd)[faulty]
    if is_strict and thinness.max() > UNCONVERGED_THINNESS:
        return faulty[np.argmax(thinness)], "sd_ratio"
    return None


def _how_far(table: pd.DataFrame, name: str, owner: str, column: str) -> str:
    """Quote a parameter's figure as the table has it, or else its variable's worst row."""
    rows = table[table.index == name] if name in table.index else table[table["variable"] == owner]
    if not len(rows) or rows["flag"].iloc[0] not in FAULTS:
        return ""
    label, figure = rows.index[0], rows[column].iloc[0]
    if column == "mean_shift":
        return f" ({label} is {abs(figure):.3g} standard deviations away)"
    if figure < 1:
        return f" ({label} is {1 / figure:.3g} times too wide)"
    return f" ({label} is {figure:.3g} times too narrow)"
