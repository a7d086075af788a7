"""Hold a hierarchy's estimate against what the walks along its scales have seen."""

from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.skeleton import Skeleton

# Chains that are narrower than this share of a scale's Laplace profile have missed its neck.
MIN_COVERAGE = 0.8
# That profile is a fair witness only while the conditional log weights spread less than this.
MAX_TRUSTED_SPREAD = 1.0


def guard_hierarchy(
    estimate: Estimate | None, skeleton: Skeleton | None, hints: Hints
) -> Estimate | None:
    """Doubt an estimate that may have missed the neck of a funnel without a sign."""
    if estimate is None:
        return None
    held = np.empty(0, dtype=int) if skeleton is None else skeleton.planes.held
    if skeleton is not None:
        estimate = replace(estimate, funnels=skeleton.funnels())
    if not np.isin(hints.governing, held).all():
        return replace(estimate, doubt="a centred hierarchy could not be straightened")
    if skeleton is None or estimate.doubt:
        return estimate
    if not skeleton.closed:
        return replace(estimate, doubt="a scale parameter could not be followed into its tails")
    if estimate.source != "chains" or skeleton.spread > MAX_TRUSTED_SPREAD:
        return estimate
    return _compare_with_profiles(estimate, skeleton)


def _compare_with_profiles(estimate: Estimate, skeleton: Skeleton) -> Estimate:
    """Hold chains against the walks, which went further into the scales' tails than they did."""
    held, moments = skeleton.planes.held, estimate.moments
    variances = np.array([profile.variance for profile in skeleton.profiles])
    expected = skeleton.planes.scale * np.sqrt(variances @ skeleton.axes**2)
    if (moments.sd[held] < MIN_COVERAGE * expected).any():
        return replace(estimate, doubt="its chains did not cover a scale parameter's range")
    # A chain that never visits a long tail knows neither its variance nor its error.
    kurtosis = np.array([profile.kurtosis for profile in skeleton.profiles])
    floor = moments.sd[held] * np.sqrt((kurtosis - 1) / (4 * estimate.ess))
    mcse_sd = moments.mcse_sd.copy()
    mcse_sd[held] = np.where(kurtosis > 2 * moments.kurtosis[held], floor, 0).clip(mcse_sd[held])
    return replace(estimate, moments=moments._replace(mcse_sd=mcse_sd))
