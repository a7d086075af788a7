"""Places to begin at: from the priors, and from wherever else helps where those are vague."""

from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem

# A parameter's spread is read from this many draws of its prior.
SPREAD_DRAWS = 8
# Of every four starts, one lies around the known mode, from this many of its sds away,
NEAREST_SDS = 3.0
# and one around zero, at up to this many times the parameter's own size.
MAX_MAGNIFICATION = 4.0
# Of the two that the priors give, one is moved this many times as far from their middle, to reach
# their tails. The other stays, since a prior's own modes can be narrow.
INFLATION = 1.25
# An impossible start is moved halfway to the known mode, up to so many times.
MAX_RETREATS = 6


class Starts:
    """Scatters some `params`, and leaves the others where the Gaussian at `home` has them."""

    def __init__(
        self, problem: Problem, home: Gaussian, params: Array, rng: np.random.Generator
    ) -> None:
        self._problem, self._home, self._params, self._rng = problem, home, params, rng
        self._sizes = 2 + 1.5 * np.abs(home.mean) + 3 * home.sd
        # The logarithm of a scale that is a few units off is already far out.
        self._centres, scales = np.zeros(home.dim), problem.hints.scales
        self._centres[scales], self._sizes[scales] = home.mean[scales], 2.0

    @cached_property
    def reach(self) -> Array:
        """How far each parameter may move in one step, which is about its prior's sd."""
        reach = self._sizes.copy()
        own = self._prior(SPREAD_DRAWS).std(axis=0)
        reach[self._params] = np.where(own > 0, own, reach[self._params])
        return reach

    def draw(self, count: int) -> Array:
        """Return so many whole points, nearly all of them possible."""
        home, params, rng = self._home, self._params, self._rng
        points, values = np.tile(home.mean, (count, 1)), self._prior(count)
        middle = np.median(values, axis=0)
        values[2::4] = middle + INFLATION * (values[2::4] - middle)

        lengths = np.exp(rng.uniform(-1, 1, (count, 1)) * np.log(MAX_MAGNIFICATION))
        around_zero = self._centres[params] + self._sizes[params] * lengths * _signed(rng, values)
        values = np.where(np.isnan(values), around_zero, values)
        values[1::4] = around_zero[1::4]

        widest = np.maximum(self.reach[params] / home.sd[params], MAX_MAGNIFICATION * NEAREST_SDS)
        sds = NEAREST_SDS * (widest / NEAREST_SDS) ** rng.random((len(values[3::4]), 1))
        offsets = (home.draw(len(sds), rng) - home.mean)[:, params]
        values[3::4] = home.mean[params] + sds * offsets
        points[:, params] = values
        return self._possible(points)

    def _prior(self, count: int) -> Array:
        if self._problem.draw_prior is None:
            return np.full((count, len(self._params)), np.nan)
        return self._problem.draw_prior(self._params, count, self._rng)

    def _possible(self, points: Array) -> Array:
        rows, target = np.arange(len(points)), self._problem.target
        for _ in range(MAX_RETREATS):
            if not 0 < len(rows) <= target.remaining:
                break
            rows = rows[np.isneginf(target(points[rows])[0])]
            points[rows] = (points[rows] + self._home.mean) / 2
        return points


def _signed(rng: np.random.Generator, like: Array) -> Array:
    return rng.uniform(-1, 1, like.shape)
