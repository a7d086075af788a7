"""One-dimensional densities that reach further than a sample, and what it misses of them."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.numerics.lines import values_along
from pymc_vbdiag.numerics.profile import PROBES, Profile, trace_profiles
from pymc_vbdiag.sample.weighted import EVEN_WEIGHT

LINES_AT_ONCE = 12
MAX_SCANS = 3
EVALS_PER_LINE = 30
SCREENING_PROBES = (8.0, -8.0, 20.0, -20.0)
# A line has found something if this share of its second moment is remote,
NOTABLE_SHARE = 0.05
# which is beyond this many sds.
BULK = 4.0
# A coordinate that keeps this share of its sd given the others is scanned along its own axis.
INDEPENDENT = 0.8
# A marginal reading is off by at least this many sds.
READING_ERROR = 0.015
# It is off by this much more for each unit of the other parameters' departure from the normal,
DEPARTURE_ERROR = 0.1
# and by this times the square of the largest gap that earlier readings found.
SUSPECT_ERROR = 1.5
# A reading that broke off may have been going astray before that.
OPEN_ERROR = 0.07
# Chains that get this share of the way to a heavy draw would meet the mass that it stands for.
NEARLY_AS_FAR = 0.85


class Tail(NamedTuple):
    """The density of one parameter, at ``origin + unit * position``.

    Attributes
    ----------
    error : float
        How far its place and width may be off, in standard deviations.
    is_marginal : bool
        Whether the others were integrated out. If not, they were held at a typical draw.
    is_remote : bool
        Whether this is such a line, with notable mass far from its peak.
    """

    param: int
    origin: float
    unit: float
    profile: Profile
    error: float = 0.0
    is_marginal: bool = True
    is_remote: bool = False

    @property
    def mean(self) -> float:
        """The parameter's mean under this density."""
        return self.origin + self.unit * self.profile.mean

    @property
    def sd(self) -> float:
        """Its standard deviation."""
        return self.unit * np.sqrt(self.profile.variance)

    @property
    def summit(self) -> Array:
        """The parameter's values at the three highest nodes."""
        return self.origin + self.unit * self.profile.nodes[np.argsort(self.profile.values)[-3:]]

    def missed(self, mean: float, sd: float, low: float, high: float) -> float:
        """Return what lies outside the range of a sample with these moments, over its variance.

        The density first moves towards the sample as far as its own error allows. What a normal
        would have out there is part of the sample's ordinary error, and is not counted.
        """
        slack = 2 * self.error
        centre = self.mean + np.clip(mean - self.mean, -slack * sd, slack * sd)
        shrinkage = np.clip(sd / self.sd, np.exp(-slack), 1.0)
        x = centre + shrinkage * self.unit * (self.profile.grid - self.profile.mean)
        outside = (self.profile.mass * ((x < low) | (x > high))) @ ((x - mean) / sd) ** 2
        edges = np.array([mean - low, high - mean]) / sd
        normal = special.chdtrc(3, edges**2).sum() / 2
        return max(outside - normal, 0.0) + (self.profile.remainder if self.profile.closed else 0.0)


class Reached(NamedTuple):
    """The weighted draws of some `params`, a column each, from an earlier sample."""

    params: Array
    values: Array
    weights: Array

    def missed(self, mean: Array, sd: Array, span: Array) -> Array:
        """Return what lies outside the `span` of a later sample, over each parameter's variance.

        A heavy draw can overstate the mass around it many times. So it does not count if the later
        sample has come nearly as far, and has found no such mass.
        """
        own = self.params
        z, (low, high) = (self.values - mean[own]) / sd[own], (span - mean)[:, own] / sd[own]
        is_heavy = self.weights * len(self.weights) > EVEN_WEIGHT
        needed = np.where(is_heavy[:, None], NEARLY_AS_FAR * z, z)
        return self.weights @ np.where((needed < low) | (needed > high), z**2, 0.0)


def measured_marginals(survey: Survey) -> list[Tail]:
    """Return the marginal method's readings, each with its own error.

    A reading maximises over the other parameters where it should integrate. That is wrong as far as
    their gradients depart from a normal's, and as the marginals of likelier suspects did.
    """
    tails, gaussian, best, earlier = [], survey.marginal.gaussian, survey.affine, 0.0
    worst, second = np.r_[np.sort(survey.departure)[::-1], 0.0][:2]
    for i, profile in survey.marginal.profiles.items():
        if profile.usable:
            others = second if survey.departure[i] == worst else worst
            error = READING_ERROR + DEPARTURE_ERROR * others + SUSPECT_ERROR * earlier**2
            error += OPEN_ERROR * (not profile.closed)
            tails.append(tail := Tail(i, gaussian.mean[i], gaussian.sd[i], profile, error))
            shift = abs(tail.mean - best.mean[i]) / best.sd[i]
            earlier = max(earlier, shift / 2, abs(np.log(tail.sd / best.sd[i])))
    return tails


def scan_lines(
    target: Target, gaussian: Gaussian, first: Array, rng: np.random.Generator
) -> list[Tail]:
    """Trace the density far out along each parameter's line through one draw of the Gaussian.

    After those that come `first`, the parameters with the weakest pull from afar are taken, for
    as long as any is found to have a long tail or another mode.
    """
    tails: list[Tail] = []
    with suppress(BudgetExhausted):
        anchors = np.vstack([gaussian.draw(3, rng), gaussian.mean])
        anchor = anchors[np.argmax(np.isfinite(target(anchors)[0]))]
        conditional_sd = _conditional_sd(gaussian)
        order = np.arange(gaussian.dim)
        count = int(np.clip(target.remaining // EVALS_PER_LINE, 1, LINES_AT_ONCE))
        if gaussian.dim <= min(MAX_SCANS * count, target.remaining / (4 * EVALS_PER_LINE)):
            count = gaussian.dim
        if gaussian.dim > count:
            order = np.argsort(
                _pull_from_afar(target, gaussian, conditional_sd, anchor, first, rng)
            )
        for indices in np.split(order, np.arange(count, gaussian.dim, count))[:MAX_SCANS]:
            found = lines_through(target, gaussian, anchor, indices)
            tails += found
            if not any(tail.is_remote and tail.param not in first for tail in found):
                break
    return tails


def lines_through(target: Target, gaussian: Gaussian, anchor: Array, indices: Array) -> list[Tail]:
    """Trace some parameters' lines through one point."""
    profiles = _trace_lines(target, gaussian, _conditional_sd(gaussian), anchor, indices)
    # Without remote mass only a line's shape tells anything: its place depends on the draw.
    tails = []
    for i, profile in zip(indices.tolist(), profiles, strict=True):
        if profile.usable:
            is_remote = has_remote_mass(profile)
            error = 0.0 if is_remote else np.inf
            tails.append(
                Tail(i, gaussian.mean[i], gaussian.sd[i], profile, error, False, is_remote)
            )
    return tails


def _trace_lines(
    target: Target, gaussian: Gaussian, conditional_sd: Array, anchor: Array, indices: Array
) -> list[Profile]:
    """Move each parameter alone, or with those that the Gaussian ties to it."""
    steps = np.zeros((len(indices), gaussian.dim))
    steps[np.arange(len(indices)), indices] = gaussian.sd[indices]
    tied = conditional_sd[indices] < INDEPENDENT * gaussian.sd[indices]
    steps[tied] = gaussian.push(gaussian.pull(steps[tied])) / gaussian.sd[indices[tied], None] ** 2
    starts = anchor - ((anchor - gaussian.mean) / gaussian.sd)[indices, None] * steps
    return trace_profiles(partial(values_along, target, starts, steps), [PROBES] * len(steps))


def has_remote_mass(profile: Profile) -> bool:
    """Return whether there is mass far from both the Gaussian and the line's own nearest peak."""
    mass, grid = profile.mass, profile.grid
    heights = np.r_[-np.inf, profile.logpdf(grid), -np.inf]
    peaks = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
    peak = peaks[np.argmin(np.abs(grid[peaks]))]
    # A normal falls by a half at one standard deviation.
    width = np.abs(grid - grid[peak])[heights[1:-1] < heights[peak + 1] - 0.5].min(initial=1e3)
    far = (np.abs(grid) > BULK) & (np.abs(grid - grid[peak]) > BULK * width)
    return bool(mass[far] @ grid[far] ** 2 > NOTABLE_SHARE) or profile.heavy_tailed


def _conditional_sd(gaussian: Gaussian) -> Array:
    if gaussian.is_diagonal:
        return gaussian.sd
    inverse = linalg.solve_triangular(
        gaussian.factor, np.eye(gaussian.dim), lower=True, check_finite=False
    )
    return 1 / np.linalg.norm(inverse, axis=0)


def _pull_from_afar(
    target: Target,
    gaussian: Gaussian,
    sd: Array,
    anchor: Array,
    first: Array,
    rng: np.random.Generator,
) -> Array:
    """Move all parameters far out at once; return each one's pull back, less a normal's."""
    signs = rng.choice([-1.0, 1.0], gaussian.dim)
    signs[first] = 0.0
    reaches = np.array(SCREENING_PROBES)[:, None]
    points = anchor + reaches * signs * sd
    values, gradients = target(points)
    excess = (gaussian.score(points) - gradients) * signs * sd / reaches
    pull = excess[np.isfinite(values)].min(axis=0, initial=np.inf)
    pull[first] = -np.inf
    return pull
