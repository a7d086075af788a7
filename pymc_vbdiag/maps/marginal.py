"""The hyperparameters' joint marginal, as a triangular map that is refitted to its own draws.

Each axis starts with the profile that was traced through the centre. A refit bends each profile's
tails, and lets its place and width depend on the axes before it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import optimize

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.numerics.tabulated import Tabulated

# Draws come from the density to the power 1 / (1 + TEMPERING / sqrt(k)), for k hyperparameters.
# That reaches into the tails, and costs about a sixth of the draws whatever k is.
TEMPERING = 0.8
# The log density's slope may change at these many sds from its mean, on either side.
HINGES = np.array([0.0, 1.0, 2.0])
# A bend undoes at most this share of a tail's fall, or it could rise beyond the farthest draw.
MAX_LIFT = 0.7
# A wider axis would throw its long tail to scales at which no conditional can be computed.
MAX_LOG_WIDENING = 1.0
MAX_NORMAL_SCORE = 3.0
# The prior sd of each coefficient, over the error of a log density.
PRIOR_SD = 1.5
MAX_REFIT_STEPS = 20


@dataclass(frozen=True)
class _Axis:
    """One axis's law: ``t = mean + sd * shift + exp(log_scale) * (x - mean)``, x from `table`.

    The `coefficients` are those of the shift and of the log scale on the features of the earlier
    axes, and then those of the hinges.
    """

    base: Tabulated
    mean: float
    sd: float
    coefficients: Array

    @cached_property
    def table(self) -> Tabulated:
        bends = self._hinges(self.base.knots) @ self.coefficients[-2 * len(HINGES) :]
        falls = self.base.heights.max() - self.base.heights
        return Tabulated(self.base.knots, self.base.heights + bends.clip(max=1 + MAX_LIFT * falls))

    def place(self, x: Array, features: Array) -> Array:
        shift, log_scale = self._placement(features)
        return self.mean + self.sd * shift + np.exp(log_scale) * (x - self.mean)

    def unplace(self, t: Array, features: Array) -> tuple[Array, Array]:
        """Return x, and the log scale."""
        shift, log_scale = self._placement(features)
        return self.mean + (t - self.mean - self.sd * shift) * np.exp(-log_scale), log_scale

    def height(self, t: Array, features: Array) -> tuple[Array, Array]:
        """Return the log density up to a constant, and its derivatives in the coefficients."""
        x, log_scale = self.unplace(t, features)
        hinges, slope = self._hinges(x), self.table.slope(x)
        height = np.interp(x, self.base.knots, self.base.heights) - log_scale
        by_shift, by_scale = -slope * self.sd * np.exp(-log_scale), -slope * (x - self.mean) - 1
        return height + hinges @ self.coefficients[-hinges.shape[1] :], np.hstack(
            [by_shift[:, None] * features, by_scale[:, None] * features, hinges]
        )

    def _placement(self, features: Array) -> tuple[Array, Array]:
        shift, log_scale = self.coefficients[: 2 * features.shape[1]].reshape(2, -1) @ features.T
        return shift, log_scale.clip(max=MAX_LOG_WIDENING)

    def _hinges(self, x: Array) -> Array:
        z = (x[:, None] - self.mean) / self.sd
        return np.maximum(np.hstack([z - HINGES, -z - HINGES]), 0.0)


class Marginal:
    """An approximate marginal of the positions along the axes, and a wider proposal for them.

    The `axes` stand for the positions' columns in the given `order`.
    """

    def __init__(self, axes: list[_Axis], order: Array) -> None:
        self._axes, self._order = axes, order
        power = 1 / (1 + TEMPERING / np.sqrt(max(len(axes), 1)))
        self._proposals = [axis.table.tempered(power) for axis in axes]

    @classmethod
    def of(cls, profiles: list[Profile], first: int = 0) -> "Marginal":
        """Return the product of the profiles, of which one comes `first`."""
        order = np.argsort(np.arange(len(profiles)) != first, kind="stable")
        axes = []
        for j, one in enumerate(profiles[i] for i in order):
            coefficients = np.zeros(2 * (1 + 2 * j + len(HINGES)))
            axes.append(_Axis(Tabulated.of(one), one.mean, np.sqrt(one.variance), coefficients))
        return cls(axes, order)

    def propose(self, levels: Array) -> Array:
        """Map points of the unit cube to draws of the proposal."""
        positions = np.zeros(levels.shape)
        for j, (axis, proposal) in enumerate(zip(self._axes, self._proposals, strict=True)):
            positions[:, j] = axis.place(proposal.ppf(levels[:, j]), self._features(positions)[j])
        return positions[:, np.argsort(self._order)]

    def log_proposal(self, positions: Array) -> Array:
        """Return the log density of those."""
        return self.evaluate(positions)[1]

    def evaluate(self, positions: Array) -> tuple[Array, Array, Array]:
        """Return the log densities of the marginal and the proposal, and the former's scores.

        Under the marginal, the scores are independent standard normals.
        """
        positions, (own, proposed) = positions[:, self._order], np.zeros((2, len(positions)))
        scores, features = np.empty(positions.shape), self._features(positions)
        for j, axis in enumerate(self._axes):
            x, log_scale = axis.unplace(positions[:, j], features[j])
            own += axis.table.logpdf(x) - log_scale
            proposed += self._proposals[j].logpdf(x) - log_scale
            scores[:, j] = axis.table.normal_scores(x)
        return own, proposed, scores

    def refitted(self, positions: Array, log_densities: Array) -> "Marginal":
        """Fit the marginal to estimates of its log density, by least squares."""
        known = np.isfinite(log_densities)
        positions = positions[np.ix_(known, self._order)]
        wanted = log_densities[known] - np.median(log_densities[known])
        # Far below the bulk an error matters less, and the profiles' shapes no longer hold.
        weights, features = np.exp(np.minimum(wanted, 0) / 6), self._features(positions)
        start = np.concatenate([axis.coefficients for axis in self._axes])
        edges = np.cumsum([len(axis.coefficients) for axis in self._axes])[:-1]

        def axes_of(coefficients: Array) -> list[_Axis]:
            pairs = zip(self._axes, np.split(coefficients, edges), strict=True)
            return [_Axis(axis.base, axis.mean, axis.sd, own) for axis, own in pairs]

        @lru_cache(1)
        def system(*values: float) -> Array:
            """Return the residuals in the first column, and their derivatives in the others."""
            coefficients = np.array(values)
            heights, derivatives = zip(
                *map(_Axis.height, axes_of(coefficients), positions.T, features), strict=True
            )
            rows = np.column_stack([sum(heights) - wanted, *derivatives])
            # The normalising constant is free.
            rows -= np.average(rows, axis=0, weights=weights**2)
            prior = np.column_stack([coefficients, np.eye(len(start))]) / PRIOR_SD
            return np.vstack([weights[:, None] * rows, prior])

        found = optimize.least_squares(
            lambda coefficients: system(*coefficients)[:, 0].copy(),
            start,
            lambda coefficients: system(*coefficients)[:, 1:].copy(),
            loss="soft_l1",
            ftol=1e-3,
            max_nfev=MAX_REFIT_STEPS,
        )
        return Marginal(axes_of(found.x), self._order)

    def _features(self, positions: Array) -> list[Array]:
        """Return for each axis a constant, and two powers of each earlier axis's normal score."""
        columns = [np.ones(len(positions))]
        for axis, t in zip(self._axes[:-1], positions.T, strict=False):
            score = axis.base.normal_scores(t).clip(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE)
            columns += [score, score**2 / 2]
        return [np.column_stack(columns[: 1 + 2 * j]) for j in range(len(self._axes))]
