"""How precisely a sample settles each element of a quantity, by that element's own draws.

A parameter that is merely noisy or unidentified does not count against a quantity. One that a probe
disputes does, as far as the quantity moves with it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.judge.jumps import unseen_variance
from pymc_vbdiag.modes.symmetries import Symmetry
from pymc_vbdiag.sample.pareto import MAX_PARETO_K, pareto_k
from pymc_vbdiag.sample.weighted import Moments, Sample

# In terms of `Moments.noise`. Below this, a factor 1.2 in a standard deviation is four errors away.
MAX_NOISE = 0.045
# A yes-or-no quantity's probability may have this error, which 400 draws give at even odds.
MAX_PROBABILITY_ERROR = 0.025
# The usual limit (Vehtari et al., 2021).
MAX_RHAT = 1.01
# The error, in sds, of what is known to be in doubt but not by how much.
GROSS_ERROR = 0.15
# Early errors are rough, so a goal is given up only if it is out of reach by this factor.
BENEFIT_OF_DOUBT = 3.0
# The tail of a variance is fitted from this kurtosis on,
HEAVY_KURTOSIS = 8.0
# if one draw owns this share of it.
DOMINANT_SHARE = 0.02
# A tail that is too heavy will not end if, among this many draws,
CONCLUSIVE_DRAWS = 1000
# one owns this share of the variance.
CONCLUSIVE_SHARE = 0.15
# With this kurtosis an sd takes tens of thousands of draws.
LONG_KURTOSIS = 80.0
# With this one it takes over 2,000 effective draws, about what a default run of NUTS gives.
NUTS_KURTOSIS = 17.0
# Beyond that, chains do not wait for this share of a variable that stays open anyway.
LONGEST_SHARE = 0.02
# That of an event with a chance of one in two hundred.
RARE_KURTOSIS = 200.0
# A quantity is regressed on this many disputed parameters. The next one's error counts in full.
REGRESSED = 8
# A quantity may depend on a parameter that it reads without any correlation, so none counts less.
MIN_SLOPE = 0.1
# An error below this many sds is not worth passing on.
NEGLIGIBLE_BIAS = 0.008
# A constant must stay so when some draws are moved this many times as far from their mean.
INFLATIONS = (3.0, 10.0, 30.0)
# That is tried on this many draws.
INFLATED_DRAWS = 32


@dataclass(frozen=True)
class Assessment:
    """The moments of some elements, and what else is known of each.

    Attributes
    ----------
    moments : Moments
        With errors that include `bias`.
    bias : array of shape (2, element)
        The errors of the mean and the sd, in sds, that the draws' own scatter does not show.
    rhat : array
        NaN without chains.
    is_identified : boolean array
        Whether it ignores the symmetries that keep chains from mixing.
    is_heavy : boolean array
        Whether a few extreme draws own its variance, so that its errors cannot be measured.
    has_long_tails : boolean array
        Whether it would take tens of thousands of draws, which are not worth a large budget.
    is_hopeless : boolean array
        Whether it is clear that more draws will not settle it.
    is_binary : boolean array
        Whether it is only ever 0 or 1, so that its mean, a probability, says all.
    """

    moments: Moments
    bias: Array
    rhat: Array
    is_identified: Array
    is_heavy: Array
    has_long_tails: Array
    is_hopeless: Array
    is_binary: Array

    @property
    def noise(self) -> Array:
        """That of the moments, or more for what else stands in the way; it falls as they do."""
        by_rhat = noise_by_rhat(self.rhat)
        of_moments = np.maximum(self.moments.noise, np.where(self.is_heavy, MAX_NOISE, 0))
        of_chance = np.nan_to_num(self.moments.mcse_mean, nan=np.inf) / MAX_PROBABILITY_ERROR
        return np.fmax(np.where(self.is_binary, MAX_NOISE * of_chance, of_moments), by_rhat)

    @property
    def is_precise(self) -> Array:
        """Whether its mean and sd can be trusted, if the sample as a whole can."""
        return self.noise < MAX_NOISE

    @property
    def is_ordinary(self) -> Array:
        """Whether a sample of a usual size could settle it."""
        return ~(self.is_hopeless | self.has_long_tails)

    def disputed(self, bias: Array, *, is_lasting: bool = False) -> "Assessment":
        """Add errors in sds; more draws will not reduce those that are lasting."""
        # A constant has no error, but an event that no draw has seen can be disputed.
        is_constant = (self.moments.sd == 0) & (self.moments.mcse_mean == 0)
        bias = np.where(is_constant, 0.0, bias * np.ones((2, 1)))
        is_lost = is_lasting & ~(np.maximum(bias[0] / 2, bias[1]) < MAX_NOISE)
        return replace(
            self,
            moments=self.moments.widened(bias),
            bias=np.hypot(self.bias, bias),
            is_hopeless=self.is_hopeless | is_lost,
        )

    def with_unseen(self, variance: Array) -> "Assessment":
        """Add to each sd's error what rare values, which no draw has seen, would add to it."""
        sd = self.moments.sd
        error = np.where(sd > 0, np.sqrt(1 + variance / sd**2) - 1, 0.0)
        return replace(
            self,
            moments=self.moments.widened(np.array([np.zeros_like(error), error])),
            is_hopeless=self.is_hopeless | ((error > MAX_NOISE) & ~self.is_binary),
        )

    def unidentified(self, moved: Array) -> "Assessment":
        """Mark the elements that a symmetry moves."""
        found = self.disputed(np.where(moved, GROSS_ERROR, 0.0), is_lasting=True)
        return replace(found, is_identified=self.is_identified & ~moved)

    def take(self, elements: Array) -> "Assessment":
        """Return some of the elements."""
        _, *others = vars(self).values()
        moments = Moments(*(field[elements] for field in self.moments))
        return Assessment(moments, *(field[..., elements] for field in others))


def noise_by_rhat(rhat: Array) -> Array:
    """Return the noise that an R-hat counts as: the most that is allowed, at its own limit."""
    return MAX_NOISE * np.sqrt(np.maximum(rhat - 1, 0) / (MAX_RHAT - 1))


def is_in_reach(noise: Array, growth: float) -> Array:
    """Return whether a sample that is `growth` times as large might settle some elements."""
    # The square of an error falls as one over the draws.
    return noise**2 < BENEFIT_OF_DOUBT * growth * MAX_NOISE**2


def assess(sample: Sample, values: Array) -> Assessment:
    """Judge each column of `values` by its scatter, its tail and any chains' agreement."""
    moments, size = sample.moments(values), values.shape[1]
    rhat, (largest, khat) = np.full(size, np.nan), np.zeros((2, size))
    if sample.chains and size:
        rhat = np.where(moments.sd > 0, sample.rhat(values), np.nan)
    is_binary = np.isin(values[0], (0, 1))
    is_binary[is_binary] = np.isin(values[:, is_binary], (0, 1)).all(axis=0)
    if values.dtype.kind == "f":
        # A real number is read with its sd, which so rare an event leaves open.
        is_binary &= (moments.sd > 0) & (moments.kurtosis < RARE_KURTOSIS)
    for i in np.flatnonzero((moments.kurtosis > HEAVY_KURTOSIS) & ~is_binary):
        shares = sample.weights * ((values[:, i] - moments.mean[i]) / moments.sd[i]) ** 2
        if (share := np.nanmax(shares)) > DOMINANT_SHARE:
            largest[i], khat[i] = share, pareto_k(np.log(shares))
    is_heavy = khat > MAX_PARETO_K
    # The error of k falls slowly with the draws.
    is_sure = (khat > MAX_PARETO_K + 15 / np.sqrt(len(sample))) & (len(sample) >= CONCLUSIVE_DRAWS)
    is_hopeless = ~np.isfinite(moments.sd) | (is_sure & (largest > CONCLUSIVE_SHARE))
    has_long_tails = (moments.kurtosis > LONG_KURTOSIS) & ~is_binary
    if sample.chains and has_long_tails.any():
        # The variable stays open anyway, and its next longest tails would take most of the draws.
        longest = np.nanquantile(moments.kurtosis[~is_binary], 1 - LONGEST_SHARE)
        limit = np.fmin(np.fmax(longest, NUTS_KURTOSIS), LONG_KURTOSIS / 2)
        has_long_tails = (moments.kurtosis > limit) & ~is_binary
    return Assessment(
        moments,
        np.zeros((2, size)),
        rhat,
        np.ones(size, bool),
        is_heavy,
        has_long_tails,
        is_hopeless,
        is_binary,
    )


def inherited(
    sample: Sample, values: Array, sources: Array, bias: Array, least: float = MIN_SLOPE
) -> Array:
    """Pass on the `bias` of some parameters, by the correlations of the values and their squares.

    No correlation counts as less than `least`.
    """
    sources = sources[np.argsort(-bias[:, sources].max(axis=0))]
    rest = bias[:, sources[REGRESSED:]].max(axis=1, keepdims=True, initial=0.0)
    variances = np.tile(np.where(least > 0, rest**2, 0.0), values.shape[1])
    disputed = sources[:REGRESSED][bias[:, sources[:REGRESSED]].max(axis=0) > NEGLIGIBLE_BIAS]
    if not len(disputed):
        return np.sqrt(variances)

    def powers(x: Array) -> Array:
        first = sample.standardised(x)[0]
        return np.array([first, sample.standardised(first * first)[0]])

    causes = powers(sample.points[:, disputed]).mT * sample.weights
    slopes = sample.by_columns(lambda columns: causes @ powers(values[:, columns]), values)
    passed = bias[:, disputed, None] * np.fmax(np.abs(slopes), least)
    return np.sqrt(variances + (passed**2).sum(axis=1))


def moved_elements(
    sample: Sample, found: Assessment, symmetries: list[Symmetry], expand: Callable[[Array], Array]
) -> Array:
    """Return which elements of a function change under any of some symmetries."""
    moved, points = np.zeros(len(found.rhat), dtype=bool), sample.points[:4]
    for symmetry in symmetries:
        gaps = np.abs(expand(symmetry.apply(points)) - expand(points))
        moved |= ~(gaps <= 1e-3 * found.moments.sd).all(axis=0)
    return moved & (found.moments.sd != 0)


def with_rare_events(
    sample: Sample, found: Assessment, expand: Callable[[Array], Array]
) -> Assessment:
    """Give an error to each element that is constant in the sample, but not beyond it."""
    moments = found.moments
    if not (is_constant := moments.sd == 0).any():
        return found
    points = sample.points[np.linspace(0, len(sample) - 1, INFLATED_DRAWS).astype(int)]
    points = np.vstack([points, sample.span])
    middle, change = np.median(points, axis=0), np.zeros(len(is_constant))
    for factor in INFLATIONS:
        gaps = np.nan_to_num(np.abs(expand(middle + factor * (points - middle)) - moments.mean))
        change = np.where(
            change > 0,
            change,
            gaps.max(axis=0, initial=0.0, where=gaps > 1e-5 * np.abs(moments.mean)),
        )
    return with_events(sample, found, change)


def with_events(sample: Sample, found: Assessment, change: Array) -> Assessment:
    """Give an error to each constant element, for an event that would `change` it by so much.

    By the rule of three, an event that n draws never saw may have a chance of 3 / n.
    """
    moments = found.moments
    change = np.where(moments.sd == 0, change, 0.0)
    is_binary = found.is_binary & np.isin(change, (0, 1))
    chance = 3 * (sample.weights @ sample.weights)
    errors = moments.errors + np.outer([chance, np.sqrt(chance)], change)
    return replace(
        found,
        moments=moments.replaced(moments.values, errors),
        is_hopeless=found.is_hopeless | ((change > 0) & ~is_binary),
        is_binary=is_binary,
    )


def with_jumps(
    sample: Sample,
    sources: Array,
    values: Array,
    found: Assessment,
    expand: Callable[[Array], Array],
) -> Assessment:
    """Add to each sd's error what a jump that no draw has seen would add to it."""
    return found.with_unseen(unseen_variance(sample, sources, values, found.moments, expand))
