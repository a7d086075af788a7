"""Integrate over one or two hyperparameters, given what is known conditionally on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, optimize, special

from benchmarks.modelled.posterior import END_LEVELS, Moments
from pymc_vbdiag.core.arrays import Array

# The box is narrowed to where the log density is within this of its peak.
DROP = 22.0
ZOOMS = 3
ZOOM_NODES = 32
# Per axis, by the number of axes.
NODES = {1: 400, 2: 96}
# So many of a variable's elements have their intervals solved for.
SCORED_ENDS = 50


@dataclass(frozen=True)
class Grid:
    """A product of Gauss-Legendre rules, with the posterior's weight at each point.

    Attributes
    ----------
    rules : list
        Each axis's nodes and their widths.
    points : list of arrays of shape (point, 1)
        Each hyperparameter's values, as a column that broadcasts against effects.
    """

    rules: list[tuple[Array, Array]]
    points: list[Array]
    weights: Array

    def mix(self, means: Array, variances: Array | float = 0.0) -> Moments:
        """Return the mean and sd, from conditional means and variances with a row per point."""
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (variances + (means - mean) ** 2))

    def independent(self, means: Array, variances: Array) -> dict[str, Moments]:
        """Return the total and the differences of conditionally independent effects."""
        return {
            "total": self.mix(means.sum(axis=1), variances.sum(axis=1)),
            "steps": self.mix(np.diff(means), variances[:, 1:] + variances[:, :-1]),
        }

    def cuts(
        self, chances: Array, moments: Moments, survival: Callable[[int, float], Array]
    ) -> Array:
        """Return what the first effects exceed with `chances`, given ``survival(index, cut)``."""

        def excess(cut: float, i: int) -> float:
            return self.weights @ survival(i, cut) - chances[i]

        # By Chebyshev's inequality, ten sds hold any chance above 1%.
        low, high = moments[0] - 10 * moments[1], moments[0] + 10 * moments[1]
        return np.array([optimize.brentq(excess, low[i], high[i], i) for i in range(len(chances))])

    def normal_cuts(self, chances: Array, means: Array, variances: Array) -> Array:
        """Return the cuts of conditionally normal effects."""
        return self.cuts(
            chances,
            self.mix(means, variances),
            lambda i, cut: special.ndtr((means[:, i] - cut) / np.sqrt(variances[:, i])),
        )

    def axis_cuts(self, chances: Array) -> Array:
        """Return what each of two hyperparameters exceeds with its chance."""
        return np.array([self._exceeded(axis, chances[axis]) for axis in range(len(self.rules))])

    def axis_ends(self, axis: int) -> Array:
        """Return the ends of a hyperparameter's interval."""
        return np.array([[self._exceeded(axis, 1 - level)] for (level,) in END_LEVELS])

    def ends(self, moments: Moments, survival: Callable[[int, float], Array]) -> Array:
        """Return the ends of the first effects' intervals."""
        count = min(len(moments[0]), SCORED_ENDS)
        return np.array(
            [self.cuts(np.full(count, 1 - p), moments, survival) for (p,) in END_LEVELS]
        )

    def normal_ends(self, means: Array, variances: Array) -> Array:
        """Return those of conditionally normal effects."""
        count = min(means.shape[1], SCORED_ENDS)
        chances = (np.full(count, 1 - level) for (level,) in END_LEVELS)
        return np.array([self.normal_cuts(own, means, variances) for own in chances])

    def _exceeded(self, axis: int, chance: float) -> float:
        nodes, widths = self.rules[axis]
        density = self.weights.reshape(len(self.rules[0][0]), -1).sum(axis=1 - axis) / widths
        cdf = interpolate.CubicSpline(nodes, density).antiderivative()
        # The mass is counted from above, since a scale has density below its first node.
        return cdf.solve(cdf(nodes[-1]) - chance, extrapolate=False)[0]


def integrate(logp: Callable[..., Array], *box: tuple[float, float], refinement: int = 1) -> Grid:
    """Return a grid on the part of `box` that has mass; `logp` maps columns to a column."""
    bounds = list(box)
    for _ in range(ZOOMS):
        axes = [_rule(*ends, ZOOM_NODES)[0] for ends in bounds]
        values = logp(*_columns(axes)).reshape([ZOOM_NODES] * len(axes))
        for i, kept in enumerate(np.nonzero(values > values.max() - DROP)):
            padded = np.r_[bounds[i][0], axes[i], bounds[i][1]]
            bounds[i] = padded[kept.min()], padded[kept.max() + 2]
    rules = [_rule(*ends, refinement * NODES[len(box)]) for ends in bounds]
    points = _columns([nodes for nodes, _ in rules])
    volumes = np.prod(_columns([widths for _, widths in rules]), axis=0)
    return Grid(rules, points, special.softmax(logp(*points) + np.log(volumes)).ravel())


def row_sum(values: Array) -> Array:
    """Sum over effects, and keep a column."""
    return values.sum(axis=1, keepdims=True)


def _rule(low: float, high: float, count: int) -> tuple[Array, Array]:
    nodes, widths = special.roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, widths * (high - low) / 2


def _columns(axes: list[Array]) -> list[Array]:
    return [one.reshape(-1, 1) for one in np.meshgrid(*axes, indexing="ij")]
