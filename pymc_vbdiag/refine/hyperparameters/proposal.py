"""The importance proposal for the hyperparameters, drawn through its quantile functions."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.cells import CELLS
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration
from pymc_vbdiag.refine.hyperparameters.marginals import trace_marginals

# A variance is made in the tails, so a share of the draws favours them: more along the axis that
# leads, less along the others. Half of it follows a power of the density, half the variance.
LEADING_SHARE = 0.7
FOLLOWING_SHARE = 0.5
TEMPERING = 0.4
# Of that share, this much is a Cauchy, which keeps some mass beyond the nodes.
DEFENSIVE_SHARE = 0.08


class Histogram:
    """A profile with `tail_share` of its mass moved to its tails, as a step density.

    Its cells are flat in a Cauchy's quantiles, so that two more cells cover the whole line.
    """

    def __init__(self, profile: Profile, tail_share: float) -> None:
        self._mean, self._sd = profile.mean, np.sqrt(profile.variance)
        knots = np.arange(len(profile.nodes))
        edges = np.interp(np.arange(len(profile.grid) + 1) / CELLS, knots, profile.nodes)
        self._edges = np.r_[0.0, self._to_unit(edges), 1.0]
        tempered = profile.mass**TEMPERING * np.diff(edges) ** (1 - TEMPERING)
        tilted = profile.mass * (profile.grid - self._mean) ** 2 / profile.variance
        tails = np.r_[0.0, tempered / tempered.sum() + tilted, 0.0] / 2
        tails += DEFENSIVE_SHARE * (np.diff(self._edges) - tails)
        mass = (1 - tail_share) * np.r_[0.0, profile.mass, 0.0] + tail_share * tails
        self._levels = np.r_[0.0, np.cumsum(mass)]
        with np.errstate(divide="ignore"):
            self._heights = np.log(mass / np.diff(self._edges))

    def _to_unit(self, t: Array) -> Array:
        return 0.5 + np.arctan((t - self._mean) / self._sd) / np.pi

    def ppf(self, levels: Array) -> Array:
        """Return quantiles."""
        unit = np.interp(levels, self._levels, self._edges)
        return self._mean + self._sd * np.tan(np.pi * (unit - 0.5))

    def logpdf(self, t: Array) -> Array:
        """Return the log density."""
        cells = self._edges[1:-1].searchsorted(self._to_unit(t))
        return self._heights[cells] - np.log(np.pi * (self._sd + (t - self._mean) ** 2 / self._sd))


class Proposal:
    """A mixture with one part per axis: its position from its marginal, and the others given it."""

    def __init__(self, exploration: Exploration, *, is_dear: bool) -> None:
        count = len(exploration.profiles)
        self._exploration = exploration
        self.marginals = trace_marginals(exploration, is_dear=is_dear)
        self._leading = [Histogram(marginal.profile, LEADING_SHARE) for marginal in self.marginals]
        # Each fattened tail costs efficiency, so with many axes each is fattened less.
        share = FOLLOWING_SHARE / max(count - 2, 1)
        self._following = [Histogram(profile, share) for profile in exploration.profiles]

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Map rows of ``k + 1`` uniforms to positions; also return their log densities."""
        if not (count := len(self.marginals)):
            return uniforms[:, :0], np.zeros(len(uniforms))
        choices, positions = (uniforms[:, -1] * count).astype(int), np.empty_like(uniforms[:, 1:])
        for axis, histogram in enumerate(self._following):
            positions[:, axis] = histogram.ppf(uniforms[:, axis])
        for axis, marginal in enumerate(self.marginals):
            leading = self._leading[axis].ppf(uniforms[(rows := choices == axis), axis])
            shifts, stretches = marginal.given(leading)
            positions[rows] = shifts + stretches * positions[rows]
            positions[rows, axis] = leading
        parts = [self._log_part(axis, positions) for axis in range(count)]
        return positions, special.logsumexp(parts, axis=0) - np.log(count)

    def covers(self, positions: Array) -> Array:
        """Return which positions lie within the nodes of every axis's marginal."""
        ends = np.reshape([one.profile.nodes[[0, -1]] for one in self.marginals], (-1, 2)).T
        return ((positions >= ends[0]) & (positions <= ends[1])).all(axis=1)

    def surrogate(self, positions: Array) -> tuple[Array, Array]:
        """Return the log of the profiles' product, and features whose mean is zero under it.

        Those are the standardised positions, their squares and their products, in that order.
        """
        profiles = self._exploration.profiles
        pairs = zip(profiles, positions.T, strict=True)
        log_density = sum((profile.logpdf(t) for profile, t in pairs), np.zeros(len(positions)))
        z = (positions - [p.mean for p in profiles]) / np.sqrt([p.variance for p in profiles])
        first, second = np.triu_indices(len(profiles), 1)
        return log_density, np.hstack([z, z**2 - 1, z[:, first] * z[:, second]])

    def _log_part(self, axis: int, positions: Array) -> Array:
        shifts, stretches = self.marginals[axis].given(positions[:, axis])
        histograms = [*self._following[:axis], self._leading[axis], *self._following[axis + 1 :]]
        pairs = zip(histograms, ((positions - shifts) / stretches).T, strict=True)
        return sum(one.logpdf(t) for one, t in pairs) - np.log(stretches).sum(axis=1)
