"""Causes that lie in the posterior's shape, which the fit's family cannot take."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.description import Provenance
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.modes.steps import FEWEST_MIXED
from pymc_vbdiag.report.model_causes import Cause, some

# A correlation this strong makes a mean-field fit 13% too narrow; a weaker one explains no flag.
MIN_CORRELATION = 0.5
# Given all the others, a parameter keeps at most this share of its sd if they explain its flag.
HIDDEN_SHARE = 0.8
# Keeps a singular correlation matrix invertible.
JITTER = 1e-9
# A correlation matrix can be inverted with this many effective draws for each parameter.
DRAWS_PER_PARAMETER = 10
# A smaller skewness explains no flag.
MIN_SKEW = 0.4
# The sd of a normal sample's skewness, times the root of its size.
SKEW_NOISE = 6**0.5
FALSE_ALARM_RATE = 0.01
# A funnel is to blame if the posterior is this much wider along it than the best Gaussian.
FUNNEL_WIDTH = 1.15
NO_GAUSSIAN = "no Gaussian fit can follow that"


def funnel(estimate: Estimate, owners: Array, flat: Comparison) -> Cause | None:
    """Blame a scale along which the other parameters' spread was seen to change."""
    scales = estimate.funnels
    scales = scales[flat.sd[scales] > FUNNEL_WIDTH * estimate.survey.affine.sd[scales]]
    if len(centred := scales[np.isin(scales, estimate.problem.hints.governing)]):
        return Cause(
            f"the posterior is a funnel along {some(owners[centred])}",
            "non-centre the variables that it scales",
        )
    if len(scales):
        return Cause(f"the posterior is a funnel along {some(owners[scales])}", NO_GAUSSIAN)
    return None


def own_modes(estimate: Estimate, owners: Array) -> Cause | None:
    """Blame mixture priors, whose choices give a Gaussian fit an optimum for each combination."""
    if len(mixed := estimate.problem.hints.mixed) < FEWEST_MIXED:
        return None
    return Cause(
        f"the mixture prior of {some(owners[mixed])} gives its elements modes of their own",
        NO_GAUSSIAN,
    )


def skew(estimate: Estimate, owners: Array, faulty: Array) -> Cause | None:
    """Name the faulty parameters whose skew is beyond chance."""
    skewness = np.nan_to_num(estimate.correction.moments.skewness[faulty])
    is_skewed = np.abs(skewness) > max(MIN_SKEW, SKEW_NOISE * _chance(estimate, len(faulty)))
    if not is_skewed.any():
        return None
    names = some(owners[faulty[is_skewed]])
    return Cause(f"on the unconstrained scale the posterior is skewed in {names}", NO_GAUSSIAN)


def missed_correlation(
    estimate: Estimate,
    fit: Fit,
    provenance: Provenance,
    names: Array,
    narrow: Array,
    full_rank: str,
) -> Cause | None:
    """Name a correlation that is strong enough to explain why some parameters are too `narrow`.

    `full_rank` is the cure for any of PyMC's Gaussian fits, and for any other that is mean-field.
    """
    cov, _, is_counted = estimate.correction.covariance
    if isinstance(cov, LowRank) or not len(narrow) or not estimate.correction.reliable.any():
        return None
    if fit.moments.is_diagonal and fit.logpdf is None:
        # These particles are too few to say which correlations they hold.
        return None
    corr = correlation(cov)
    is_mean_field = provenance.family == "advi" or (fit.moments.is_diagonal and fit.is_normal)
    missed = np.abs(corr[narrow] - correlation(fit.moments.cov)[narrow])
    missed[(np.abs(corr[narrow]) < MIN_CORRELATION) | (names[narrow, None] == names)] = 0.0
    row, other = np.unravel_index(np.argmax(missed), missed.shape)
    noise = _chance(estimate, missed.size) if is_counted else 0.0
    if missed[row, other] >= max(MIN_CORRELATION, noise):
        pair = f"of {corr[narrow[row], other]:.2f} between {names[narrow[row]]} and {names[other]}"
        if is_mean_field:
            return Cause(f"mean-field hides a correlation {pair}", full_rank)
        return Cause(f"the fit misses a correlation {pair}", full_rank if provenance.family else "")
    is_measured = estimate.correction.ess > DRAWS_PER_PARAMETER * len(corr)
    if is_mean_field and is_measured and (left := share_left(cov)[narrow]).min() < HIDDEN_SHARE:
        return Cause(
            f"mean-field hides that {names[narrow[np.argmin(left)]]} is correlated with many "
            f"others, which leave it {left.min():.0%} of its standard deviation",
            full_rank,
        )
    return None


def share_left(cov: Array) -> Array:
    """Return each parameter's sd given all the others, over its sd.

    The variance that is left is one over its entry in the precision.
    """
    corr = np.nan_to_num(correlation(cov))
    return np.abs(np.diag(np.linalg.inv(corr + JITTER * np.eye(len(corr))))) ** -0.5


def _chance(estimate: Estimate, count: int) -> float:
    """Return how large the largest of this many means of standard normal draws can be by chance."""
    ess = max(estimate.correction.ess, 1.0)
    return -special.ndtri(FALSE_ALARM_RATE / (2 * max(count, 1))) / np.sqrt(ess)
