"""Importance sampling through a map."""

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.maps.interface import Map
from pymc_vbdiag.sample.drawn import Drawn, LogIntegral
from pymc_vbdiag.sample.pareto import pareto_k
from pymc_vbdiag.sample.weighted import LARGEST_COUNTS, MIN_ERROR

# Weights go on until they are worth this many draws.
MIN_POOL = 1000
# Pareto k alone passes a Gaussian that is twice too narrow, but its weights are uneven.
MIN_EFFICIENCY = 0.5
# Draws of hyperparameters are uneven by design, since they favour the tails.
MIN_ADAPTIVE_EFFICIENCY = 0.1
# A Gaussian's weights that are at least this efficient may yet show which parameter spoils them.
TELLING_EFFICIENCY = 0.25
# A chain's own work for each step, in a kernel's operations,
STEP_WORK = 15_000
# and for each parameter in that.
PARAMETER_WORK = 150


class ImportanceSampler:
    """Weighs a map's draws by the exact density.

    Its tails could be wrong without a sign in the `blind` parameters. A map that `adapts` has
    conditionals of its own, and is refitted as the sample grows.
    """

    fewest_draws = MIN_POOL

    def __init__(
        self,
        source: str,
        problem: Problem,
        map_: Map,
        blind: Array,
        rng: np.random.Generator,
        *,
        adapts: bool,
    ) -> None:
        self._source, self._problem, self._map, self._blind = source, problem, map_, blind
        self._proposal, self._adapts, self.spent = map_.proposal(rng), adapts, 0
        self.improves = bool(len(map_.params))

    @property
    def capacity(self) -> float:
        """The factor by which the budget and the memory let the sample grow."""
        return min(self._proposal.room, 1 + self._problem.target.remaining / max(self.spent, 1))

    @property
    def overhead(self) -> float:
        """The work beside the model's so far, as the steps that a chain would have made instead."""
        if (kernel := self._problem.target.density.kernel) is None:
            return 0.0
        step = kernel.work + STEP_WORK + PARAMETER_WORK * self._problem.dim
        return self._proposal.overhead / step

    def extend(self, growth: float) -> Drawn | None:
        """Make a first sample, or one `growth` times as large; None if nothing could be added."""
        target, before = self._problem.target, self._problem.target.evals
        found = self._proposal.extend(min(growth, self.capacity) if self.spent else growth)
        self.spent += target.evals - before
        if found is None:
            return None
        weights = special.softmax(found.log_weights.ravel())
        value, error = _log_integral(found.log_weights, found.ratios)
        return Drawn(
            self._source,
            found.sample,
            found.covariance,
            hyper=self._map.params,
            blind=self._blind,
            untraced=np.setdiff1d(np.arange(self._problem.dim), self._map.params),
            khat=pareto_k(found.log_weights.ravel()),
            efficiency=1 / (weights @ weights * len(weights)),
            min_efficiency=MIN_ADAPTIVE_EFFICIENCY if self._adapts else MIN_EFFICIENCY,
            lost=found.lost,
            log_densities=found.log_densities,
            log_integral=LogIntegral(value, error + found.lost),
        )

    def may_pass(self, judgement: Judgement) -> bool:
        """Return whether more draws could lift a sample's doubts."""
        if judgement.doubts.isdisjoint({Doubt.FEW_DRAWS, Doubt.UNEVEN}):
            if not judgement.doubts.isdisjoint({Doubt.LOST, Doubt.BLIND}):
                return False
        # Only a marginal can be refitted, and what a probe contradicts is better made part of one.
        can_improve = self._adapts or judgement.drawn.efficiency >= TELLING_EFFICIENCY
        return can_improve and bool(np.isin(judgement.contradicted, self._map.params).all())


def _log_integral(log_weights: Array, ratios: Array) -> tuple[float, float]:
    """Return the log of the mean weight, and its error; each row is independent of the others.

    The `ratios` of the map's own law to the proposal average one, and share much of the noise.
    """
    own, expected = np.logaddexp.reduce(log_weights, axis=1), ratios.sum(axis=1)
    gaps = special.softmax(own) - expected / expected.sum()
    error = np.sqrt(gaps @ gaps + (LARGEST_COUNTS - 1) * (gaps**2).max() + MIN_ERROR**2)
    return float(np.logaddexp.reduce(own) - np.log(expected.sum())), float(error)
