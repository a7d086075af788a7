"""What a stage of warm-up says about the map, and about the tuning of the next stage."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.sample.mixing import effective_size
from pymc_vbdiag.samplers.chains.nuts import Tuning
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.run import Run

# A refit is worth another stage if trajectories take more steps than this,
SHORT_TRAJECTORY = 12
# and it would shorten them by this factor.
MIN_GAIN = 1.6
MAX_CUT_SHARE = 0.1
# Below this effective share of the draws, a parameter diffuses.
DIFFUSIVE_SHARE = 0.06
# Divergences beyond this share of the draws lead to the next of these acceptance rates.
TOLERATED_DIVERGENCES = 0.003
TARGET_ACCEPTS = (0.8, 0.9, 0.96, 0.99)
# In a funnel, another parameter's log gradient changes by this much with one sd of its scale.
FUNNEL_SLOPE = 0.35


class Pilot(NamedTuple):
    """A stage's draws, of shape (chain, draw, d), and the steps that each took on average.

    The `positions` and `slopes` are in the coordinates of the map before any refit.
    """

    positions: Array
    slopes: Array
    points: Array
    gradients: Array
    steps: float

    @classmethod
    def of(cls, run: Run, evals: int) -> "Pilot":
        """Collect the pending draws of a run, which took so many evaluations."""
        positions, slopes, points, gradients = run.peek()
        steps = evals / np.prod(points.shape[:2])
        return cls(run.refit.push(positions), run.refit.unpull(slopes), points, gradients, steps)

    def next_tuning(
        self, run: Run, refit: Refit, planned: Tuning, drifting: Array
    ) -> Tuning | None:
        """Adapt the `planned` tuning of a next stage with `refit`; None if it would gain little.

        The `drifting` parameters move along a symmetry, which no tuning mends.
        """
        (diverged, is_cut), tuning = run.statistics(), run.tuning
        gain = self._path_length(run.refit) / self._path_length(refit)
        # Any refit seems to gain on the stretch of a symmetry's orbit that the chains have seen.
        is_ill_fitted = self.steps > SHORT_TRAJECTORY and gain > MIN_GAIN and not drifting.all()
        sizes = effective_size(self.points)[~drifting]
        is_diffusive = (sizes < DIFFUSIVE_SHARE * diverged.size).any()
        can_lengthen = is_cut.mean() > MAX_CUT_SHARE and planned.max_depth > tuning.max_depth
        accept = tuning.target_accept
        if diverged.mean() > TOLERATED_DIVERGENCES:
            accept = higher_accept(accept)
        if is_ill_fitted or is_diffusive or can_lengthen or accept > tuning.target_accept:
            return planned._replace(target_accept=accept)
        return None

    def funnels(self, scales: Array) -> Array:
        """Return those of the `scales` with which another parameter's curvature changes much."""
        points, gradients = (one.reshape(-1, one.shape[2]) for one in (self.points, self.gradients))
        x, sizes = points[:, scales], np.log(np.abs(gradients) + np.finfo(float).tiny)
        slopes = np.abs(((x - x.mean(axis=0)) / x.std(axis=0)).T @ sizes) / len(x)
        slopes[np.arange(len(scales)), scales] = 0.0
        # The logarithm of a normal's size has an sd of about one.
        chance = np.sqrt(2 * np.log(max(slopes.size, 2)) / len(x))
        return scales[~(slopes.max(axis=1) < FUNNEL_SLOPE + chance)]

    def _path_length(self, refit: Refit) -> float:
        """Return the posterior's greatest width over its least, which trajectories follow."""
        length = 1.0
        for one in (refit.invert(self.positions), refit.pull(self.slopes)):
            centred = one - one.mean(axis=1, keepdims=True)
            length *= float(np.linalg.norm(centred.reshape(-1, one.shape[2]), 2))
        return length


def higher_accept(rate: float) -> float:
    """Return the next target acceptance rate, or the highest."""
    return next((one for one in TARGET_ACCEPTS if one > rate), rate)
