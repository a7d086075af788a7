"""The causes that a verdict can name, each with the evidence that it needs and its cure."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.description import Description, Provenance
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.diagnosis import Diagnosis
from pymc_vbdiag.report.model_causes import (
    Cause,
    batching_causes,
    changed_data,
    density_causes,
    omissions,
    some,
)
from pymc_vbdiag.report.shortfalls import no_estimate, other_modes, symmetry
from pymc_vbdiag.result.flags import CLEAR_SHIFT, FAULTS, Tolerances, assign_flags, severity

# A converged fit is the best Gaussian of its kind, which is near the affine one and no wider.
UNCONVERGED_SHIFT = 0.3
GROSS_SHIFT = 1.0
UNCONVERGED_WIDTH = 1.25
# The share of a marginal's sd that is left given the other parameters, if correlation matters.
HIDDEN_SHARE = 0.87
RIDGE = 1e-9
MIN_CORRELATION = 0.2
MIN_SKEW = 0.4
# The sd of a normal sample's skewness, times the root of its size.
SKEW_NOISE = 6**0.5
FALSE_ALARM_RATE = 0.01
# A funnel is to blame if the posterior is this much wider along it than the best Gaussian.
FUNNEL_WIDTH = 1.15


def find_causes(
    diagnosis: Diagnosis,
    description: Description,
    provenance: Provenance,
    flat: Comparison,
    tolerances: Tolerances,
    table: pd.DataFrame,
) -> list[Cause]:
    """List the causes behind a `summary`'s table, the most pressing first."""
    names, shown = np.array(description.names), description.reported
    order = shown[np.argsort(-severity(flat.mean_shift, flat.sd_ratio, tolerances)[shown])]
    # A variable on the user's scale can be wrong although its parameters are right, and vice versa.
    is_wrong = bool(table["flag"].isin(FAULTS).any())
    faulty = order[np.isin(assign_flags(flat, tolerances)[order], FAULTS) & is_wrong]
    trusted, symmetric = (
        faulty[flat.reliable[faulty]],
        symmetry(diagnosis, np.array(description.owners), table),
    )
    funnel = _funnel(diagnosis, names, flat) if is_wrong and not symmetric else None
    narrow, batching = trusted[flat.sd_ratio[trusted] > 1], provenance.batching
    unconverged = None
    # A fit to another density has no reason to be near this posterior, converged or not.
    if not (batching.has_misled or provenance.has_changed or symmetric):
        unconverged = _unconverged(diagnosis, names, flat, faulty, table, strict=funnel is None)
    shape = [
        funnel,
        _correlation(diagnosis, names, order if is_wrong and not len(faulty) else narrow),
        None if funnel else _skew(diagnosis, names, trusted),
    ]
    changed = None
    if provenance.has_changed is not False and len(faulty) and not batching.has_misled:
        explained = symmetric or (
            any(shape) and (funnel or not _below_mean_field(diagnosis, narrow))
        )
        if provenance.has_changed or unconverged or not explained:
            too_wide = bool((flat.sd_ratio[faulty] < 0.5).all())
            changed = changed_data(is_known=bool(provenance.has_changed), too_wide=too_wide)
    is_reliable = bool(table["reliable"].all())
    causes = [
        *batching_causes(batching if diagnosis.problem.has_fit else batching.lasting()),
        *density_causes(diagnosis, unreliable=not is_reliable),
        other_modes(diagnosis, names),
        symmetric,
        no_estimate(diagnosis, names, table),
        unconverged,
        changed,
        *shape,
        *omissions(description),
    ]
    remedy = "use the corrected draws" if is_reliable else "trust only what is marked reliable"
    return [
        cause._replace(cure=cause.cure.replace("{remedy}", remedy)) for cause in causes if cause
    ]


def _below_mean_field(diagnosis: Diagnosis, narrow: Array) -> bool:
    """Return whether the fit is narrower than correlation alone would make it."""
    if not isinstance(cov := diagnosis.correction.cov, np.ndarray) or not len(narrow):
        return False
    left = np.abs(np.diag(np.linalg.pinv(correlation(cov), hermitian=True))) ** -0.5
    conditional_sd = left * diagnosis.correction.moments.sd
    return bool((UNCONVERGED_WIDTH * diagnosis.problem.fit.sd < conditional_sd)[narrow].any())


def _unconverged(
    diagnosis: Diagnosis,
    names: Array,
    flat: Comparison,
    faulty: Array,
    table: pd.DataFrame,
    *,
    strict: bool,
) -> Cause | None:
    """Compare the fit with the best Gaussian; in a funnel only gross differences tell."""
    best = diagnosis.survey.affine
    if not len(faulty) or best.unbounded.any():
        return None
    strict = strict and best.converged and bool(flat.reliable[faulty].all())
    scale = np.maximum(best.sd, flat.sd)
    shift = np.minimum(np.abs(flat.vi_mean - best.mean) / scale, np.abs(flat.mean_shift))[faulty]
    width = (flat.vi_sd / scale)[faulty]
    cure = "fit for more steps, or scale the predictors"
    # Mean-field and full-rank optima can differ most in the scales themselves.
    steady = flat.reliable[faulty] & ~np.isin(faulty, diagnosis.survey.suspects)
    limit = UNCONVERGED_SHIFT if strict else np.where(steady, GROSS_SHIFT, CLEAR_SHIFT / 2)
    if (shift > limit).any():
        worst = faulty[np.argmax(shift * (shift > limit))]
        name, size = _as_listed(table, names[worst], "mean_shift")
        distance = f" ({name} is {abs(size):.3g} standard deviations away)" * (abs(size) > 0)
        return Cause(f"the fit has not converged{distance}", cure)
    if width.max() > (UNCONVERGED_WIDTH if strict else 2.0):
        worst = faulty[np.argmax(width)]
        name, ratio = _as_listed(table, names[worst], "sd_ratio")
        excess = f" ({name} is {1 / ratio:.3g} times too wide)" * (ratio < 1)
        return Cause(f"the fit has not converged{excess}", cure)
    return None


def _as_listed(table: pd.DataFrame, name: str, column: str) -> tuple[str, float]:
    """Return a parameter's figure as the table has it, or else that of the table's worst row."""
    row = int(np.argmax(table.index == name))
    return table.index[row], float(table[column].iloc[row])


def _funnel(diagnosis: Diagnosis, names: Array, flat: Comparison) -> Cause | None:
    """Blame a scale along which the other parameters' spread was seen to change."""
    scales = diagnosis.funnels
    scales = scales[flat.sd[scales] > FUNNEL_WIDTH * diagnosis.survey.affine.sd[scales]]
    if len(centred := scales[np.isin(scales, diagnosis.problem.hints.governing)]):
        return Cause(
            f"the posterior is a funnel along {some(names[centred])}",
            "non-centre the variables that it scales",
        )
    if len(scales):
        return Cause(
            f"the posterior is a funnel along {some(names[scales])}",
            "no Gaussian fit follows it, so {remedy}",
        )
    return None


def _correlation(diagnosis: Diagnosis, names: Array, narrow: Array) -> Cause | None:
    cov = diagnosis.correction.cov
    if isinstance(cov, LowRank) or not len(narrow) or not diagnosis.correction.reliable.any():
        return None
    corr, own = correlation(cov), diagnosis.problem.fit.moments
    if own.is_diagonal and diagnosis.problem.fit.logpdf is None:
        # These particles are too few to say which correlations they hold.
        return None
    missed = corr[narrow] - correlation(own.cov)[narrow]
    missed = np.abs(np.where(np.abs(corr[narrow]) > MIN_CORRELATION, missed, 0.0))
    if MIN_CORRELATION <= missed.max() < 2 * MIN_CORRELATION:
        # Given the others, a parameter keeps a variance of one over its entry in the precision.
        left = np.abs(np.diag(np.linalg.inv(corr + RIDGE * np.eye(len(corr)))))[narrow] ** -0.5
        missed[left > HIDDEN_SHARE] = 0.0
    row, other = np.unravel_index(np.argmax(missed), missed.shape)
    # Only chains count their correlations from draws, unaided by Gaussians.
    noise = _chance(diagnosis, missed.size) if diagnosis.correction.source == "chains" else 0.0
    if missed[row, other] < max(MIN_CORRELATION, noise) or names[narrow[row]] == names[other]:
        return None
    pair = f"of {corr[narrow[row], other]:.2f} between {names[narrow[row]]} and {names[other]}"
    if own.is_diagonal and diagnosis.problem.fit.is_normal:
        return Cause(
            f"mean-field hides a correlation {pair}",
            '{remedy}, or method="fullrank_advi"',
        )
    return Cause(f"the fit misses a correlation {pair}", "{remedy}, or fit longer")


def _skew(diagnosis: Diagnosis, names: Array, faulty: Array) -> Cause | None:
    skewness = np.nan_to_num(diagnosis.correction.moments.skewness[faulty])
    if not (
        skewed := np.abs(skewness) > max(MIN_SKEW, SKEW_NOISE * _chance(diagnosis, len(faulty)))
    ).any():
        return None
    return Cause(
        f"the posterior is skewed in {some(names[faulty[skewed]])}",
        "no Gaussian fit follows it, so {remedy}",
    )


def _chance(diagnosis: Diagnosis, count: int) -> float:
    """Return how large the largest of this many means of standard normal draws can be by chance."""
    ess = max(diagnosis.correction.ess, 1.0)
    return -special.ndtri(FALSE_ALARM_RATE / (2 * max(count, 1))) / np.sqrt(ess)
