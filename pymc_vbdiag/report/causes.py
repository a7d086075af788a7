"""The causes that a verdict can name, each with the evidence that it needs and its cure."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.description import Provenance
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.diagnosis import Diagnosis
from pymc_vbdiag.report.model_causes import (
    NAMED,
    Cause,
    batching_causes,
    changed_data,
    density_causes,
)
from pymc_vbdiag.result.flags import CLEAR_SHIFT, FAULTS

# A converged fit is the best Gaussian of its kind, which is near the affine one and no wider.
UNCONVERGED_SHIFT = 0.3
GROSS_SHIFT = 1.0
UNCONVERGED_WIDTH = 1.25
# The share of a marginal's sd that is left given the other parameters, if correlation matters.
HIDDEN_SHARE = 0.87
MIN_CORRELATION = 0.2
MIN_SKEW = 0.4
# A funnel is to blame if the posterior is this much wider along it than the best Gaussian.
FUNNEL_WIDTH = 1.15


def find_causes(
    diagnosis: Diagnosis,
    labels: Array,
    flat: Comparison,
    order: Array,
    flags: Array,
    provenance: Provenance,
    *,
    suspect: bool,
) -> list[Cause]:
    """List the causes, the most pressing first.

    `order` holds the reported parameters, worst first. `suspect` says that a variable on the
    user's scale is wrong, which it can be although its parameters are right one by one.
    """
    faulty = order[np.isin(flags[order], FAULTS)]
    trusted = faulty[flat.reliable[faulty]]
    funnel = _funnel(diagnosis, labels, flat) if len(faulty) or suspect else None
    narrow = trusted[flat.sd_ratio[trusted] > 1]
    batching, unreliable = provenance.batching, order[~flat.reliable[order]]
    # A fit to another density has no reason to be near this posterior, converged or not.
    misled = batching.has_misled
    unconverged = _unconverged(diagnosis, labels, flat, faulty, strict=funnel is None)
    shape = [
        funnel,
        _correlation(diagnosis, labels, narrow if len(faulty) or not suspect else order),
        None if funnel else _skew(diagnosis, labels, flat, trusted),
    ]
    changed = None
    if provenance.has_changed is not False and len(faulty) and not misled:
        unexplained = not any(shape) or (not funnel and _below_mean_field(diagnosis, narrow))
        if provenance.has_changed or unconverged or unexplained:
            too_wide = bool((flat.sd_ratio[faulty] < 0.5).all())
            changed = changed_data(is_known=bool(provenance.has_changed), too_wide=too_wide)
    causes = [
        *batching_causes(batching),
        *density_causes(diagnosis, unreliable=bool(len(unreliable))),
        _other_modes(diagnosis, labels),
        _no_estimate(diagnosis, labels, unreliable),
        None if misled or provenance.has_changed else unconverged,
        changed,
        *shape,
    ]
    return [cause for cause in causes if cause]


def _below_mean_field(diagnosis: Diagnosis, narrow: Array) -> bool:
    """Return whether the fit is narrower than correlation alone would make it."""
    if not isinstance(cov := diagnosis.correction.cov, np.ndarray) or not len(narrow):
        return False
    left = np.abs(np.diag(np.linalg.pinv(correlation(cov), hermitian=True))) ** -0.5
    conditional_sd = left * diagnosis.correction.moments.sd
    return bool((UNCONVERGED_WIDTH * diagnosis.problem.fit.sd < conditional_sd)[narrow].any())


def _other_modes(diagnosis: Diagnosis, labels: Array) -> Cause | None:
    if (modes := diagnosis.modes) is None:
        return None
    if modes.affected.any() and modes.rivals.any():
        count, mass = modes.rivals.sum(), modes.mass[modes.rivals].sum()
        subject = "another mode holds" if count == 1 else f"{count} other modes hold"
        share, names = f"{mass:.{0 if mass > 0.01 else 1}%}", _names(labels[modes.affected])
        cure = "rule it out with the priors, or sample across modes with pm.sample_smc"
        if diagnosis.correction.reliable[modes.affected].all():
            cure = "the corrected draws include it"
        return Cause(f"{subject} about {share} of the mass, with different values of {names}", cure)
    if modes.relabelling.any():
        return Cause(
            "there is another mode, but it is a mere relabelling of the components",
            "the result is for one labelling, which an ordered transform would fix",
        )
    if not modes.restarts:
        return Cause("no restart converged, so other modes were not ruled out", "raise max_evals")
    return None


def _no_estimate(diagnosis: Diagnosis, labels: Array, unreliable: Array) -> Cause | None:
    if diagnosis.modes is not None:
        unreliable = unreliable[~diagnosis.modes.affected[unreliable]]
    if not len(unreliable):
        return None
    survey, doubt = diagnosis.survey, diagnosis.correction.doubt
    if diagnosis.interrupted:
        return Cause(f"{doubt}, so this is the best estimate so far", "let it finish")
    defects = diagnosis.defects
    if defects.no_gradient or defects.rounding > 1 or diagnosis.problem.is_misweighted:
        return None
    if (flat := survey.affine.unbounded).any():
        return Cause(
            f"the posterior is improper or unidentified in {_names(labels[flat])}",
            "use proper priors",
        )
    if (heavy := diagnosis.without_variance).any():
        return Cause(
            f"the posterior of {_names(labels[heavy])} is improper or has no finite variance",
            "use priors with lighter tails, or run NUTS and report quantiles",
        )
    if not diagnosis.settings.refine:
        return Cause(
            f"no Gaussian was confirmed for {_names(labels[unreliable])}",
            'use refine="auto", or run NUTS',
        )
    if diagnosis.out_of_budget:
        return Cause(
            f"there is no estimate within budget for {_names(labels[unreliable])}",
            "raise max_evals, or run NUTS",
        )
    suspects = _names(labels[survey.suspects])
    return Cause(f"the estimate is in doubt because {doubt} (look at {suspects})", "run NUTS")


def _unconverged(
    diagnosis: Diagnosis, labels: Array, flat: Comparison, faulty: Array, *, strict: bool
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
        distance = f"{abs(flat.mean_shift[worst]):.3g} standard deviations away"
        return Cause(f"the fit has not converged ({labels[worst]} is {distance})", cure)
    if width.max() > (UNCONVERGED_WIDTH if strict else 2.0):
        worst = faulty[np.argmax(width)]
        excess = f"{1 / flat.sd_ratio[worst]:.3g} times too wide"
        return Cause(f"the fit has not converged ({labels[worst]} is {excess})", cure)
    return None


def _funnel(diagnosis: Diagnosis, labels: Array, flat: Comparison) -> Cause | None:
    """Blame a scale along which the other parameters' spread was seen to change."""
    scales = diagnosis.funnels
    scales = scales[flat.sd[scales] > FUNNEL_WIDTH * diagnosis.survey.affine.sd[scales]]
    if len(centred := scales[np.isin(scales, diagnosis.problem.hints.governing)]):
        return Cause(
            f"the posterior is a funnel along {_names(labels[centred])}",
            "non-centre the variables that it scales",
        )
    if len(scales):
        return Cause(
            f"the posterior is a funnel along {_names(labels[scales])}",
            "no Gaussian fit follows it, so use the corrected draws",
        )
    return None


def _correlation(diagnosis: Diagnosis, labels: Array, narrow: Array) -> Cause | None:
    cov = diagnosis.correction.cov
    if isinstance(cov, LowRank) or not len(narrow) or not diagnosis.correction.reliable.any():
        return None
    corr, own = correlation(cov), diagnosis.problem.fit.moments
    if own.is_diagonal and diagnosis.problem.fit.logpdf is None:
        # These particles are too few to say which correlations they hold.
        return None
    missed = corr[narrow] - correlation(own.cov)[narrow]
    missed = np.abs(np.where(np.abs(corr[narrow]) > MIN_CORRELATION, missed, 0.0))
    # Given the others, a parameter keeps a variance of one over its entry in the precision.
    left = np.abs(np.diag(np.linalg.pinv(corr, hermitian=True)))[narrow] ** -0.5
    missed[(left > HIDDEN_SHARE) & (missed.max(axis=1) < 2 * MIN_CORRELATION)] = 0.0
    row, other = np.unravel_index(np.argmax(missed), missed.shape)
    if missed[row, other] < MIN_CORRELATION:
        return None
    pair = f"of {corr[narrow[row], other]:.2f} between {labels[narrow[row]]} and {labels[other]}"
    if own.is_diagonal and diagnosis.problem.fit.is_normal:
        return Cause(
            f"mean-field hides a correlation {pair}",
            'use the corrected draws, or method="fullrank_advi"',
        )
    return Cause(f"the fit misses a correlation {pair}", "use the corrected draws, or fit longer")


def _skew(diagnosis: Diagnosis, labels: Array, flat: Comparison, faulty: Array) -> Cause | None:
    skewness = np.nan_to_num(diagnosis.correction.moments.skewness[faulty])
    if not (skewed := np.abs(skewness) > MIN_SKEW).any():
        return None
    return Cause(
        f"the posterior is skewed in {_names(labels[faulty[skewed]])}",
        "no Gaussian fit follows it, so use the corrected draws",
    )


def _names(labels: Array) -> str:
    return shortlist(list(labels), NAMED)
