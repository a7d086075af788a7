"""Several chains that make Hamiltonian transitions under one tuning.

All chains share the length of each trajectory, which is random, so that no period of the posterior
resonates with it. That costs about half the steps of the no-U-turn rule, which must go twice as far
as it moves.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.jit.kernel import MIN_SHARED_WORK
from pymc_vbdiag.samplers.chains.pullback import Evaluation, Pullback
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.trajectories import MAX_ENERGY_ERROR, Trajectories

# This share of the trajectories takes shorter steps, some far shorter, so that no chain sticks.
CAREFUL_SHARE = 0.25
# The chains make about so many operations before the clock and a Ctrl-C are looked at.
WORK_AT_ONCE = 300_000_000
# The operations of a step beside the model's, for each parameter.
PARAMETER_WORK = 60


class Tuning(NamedTuple):
    """The longest step, a trajectory's mean duration, and the most steps that it may take."""

    step: float
    duration: float
    max_steps: int

    @property
    def steps(self) -> float:
        """About how many a trajectory takes."""
        return min((1 + CAREFUL_SHARE) * self.duration / self.step + 0.5, self.max_steps)


class Draws(NamedTuple):
    """Some draws of each chain; every array has the leading axes (chain, draw).

    Attributes
    ----------
    positions, slopes : array
        In the map's coordinates, before any refit.
    points, gradients : array
        The model's.
    errors : array
        The rise of the energy along each trajectory; infinite if it diverged.
    durations : array
        How long it was; zero if it was rejected.
    last_sound : array
        Its last point with a small error.
    """

    positions: Array
    slopes: Array
    points: Array
    gradients: Array
    errors: Array
    durations: Array
    last_sound: Array

    @classmethod
    def joined(cls, parts: Sequence["Draws"]) -> "Draws":
        """Return the draws of some stretches, one after another."""
        return cls(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))

    @property
    def length(self) -> int:
        """The draws of each chain."""
        return int(self.errors.shape[1])

    def last(self, count: int) -> "Draws":
        """Return the last so many draws of each chain."""
        return Draws(*(one[:, -count:] for one in self))


class _Plan(NamedTuple):
    """All that is random in some transitions. The last two have the axes (draw, chain)."""

    lengths: Array
    counts: Array
    momenta: Array
    allowances: Array


class Chains:
    """Chains from some possible `starts`."""

    def __init__(self, density: Pullback, starts: Evaluation, rng: np.random.Generator) -> None:
        self._density, self._state, self._rng = density, starts, rng
        self.use(Refit.identity(density.dim))

    def use(self, refit: Refit) -> None:
        """Go on in other coordinates."""
        self.refit, self._trajectories = refit, Trajectories(self._density, refit)

    def advance(self, count: int, tuning: Tuning) -> Iterator[Draws]:
        """Yield so many draws, stretch by stretch, or as many as the budget pays for."""
        density, target, chains = self._density, self._density.target, len(self._state.value)
        work = PARAMETER_WORK * density.dim + getattr(target.density.kernel, "work", WORK_AT_ONCE)
        work *= chains * tuning.steps
        at_once = max(min(WORK_AT_ONCE / work, VALUES_AT_ONCE / (chains * density.dim)), 1)
        while count and len((plan := self._plan(min(count, int(at_once)), tuning)).counts):
            target.budget.require(chains * plan.counts.sum())
            is_shared = density.is_native and work * len(plan.counts) > MIN_SHARED_WORK
            workers = min(target.threads.count, chains) if is_shared else 1
            groups = np.array_split(np.arange(chains), workers)
            rows = [slice(own[0], own[-1] + 1) for own in groups]
            parts, steps, failures = zip(
                *target.threads.map(partial(self._run, plan), rows), strict=True
            )
            failed = [one for own in failures for one in own]
            density.settle(sum(steps), _stacked(failed) if failed else None)
            count -= len(plan.counts)
            yield Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def _plan(self, count: int, tuning: Tuning) -> _Plan:
        rng, shape = self._rng, self._state.position.shape
        durations = tuning.duration * rng.uniform(0.5, 1.5, count)
        longest = tuning.step * np.sqrt(np.minimum((1 - rng.random(count)) / CAREFUL_SHARE, 1))
        counts = np.minimum(np.ceil(durations / longest), tuning.max_steps).astype(int)
        lengths = np.minimum(durations / counts, longest)
        count = np.count_nonzero(shape[0] * counts.cumsum() <= self._density.target.remaining)
        momenta, allowances = (
            rng.standard_normal((count, *shape)),
            rng.exponential(size=(count, shape[0])),
        )
        return _Plan(lengths[:count], counts[:count], momenta, allowances)

    def _run(self, plan: _Plan, rows: slice) -> tuple[Draws, int, list[Evaluation]]:
        """Move some chains; also return their evaluations, and where trajectories failed."""
        state, steps, failures = Evaluation(*(one[rows] for one in self._state)), 0, []
        shape = len(state.value), len(plan.counts)
        vectors, numbers = np.empty((5, *shape, self._density.dim)), np.empty((2, *shape))
        for i, (length, count, momenta, allowances) in enumerate(zip(*plan, strict=True)):
            ends = self._trajectories(state, momenta[rows], length, count)
            # Metropolis's rule, since the allowances are the logarithms of uniform draws.
            is_accepted = ends.error < allowances[rows]
            for own, new in zip(state, ends.found, strict=True):
                np.copyto(own.T, new.T, where=is_accepted)
            vectors[:, :, i] = (
                state.position,
                state.slope,
                state.point,
                state.gradient,
                ends.last_sound,
            )
            numbers[:, :, i] = ends.error, np.where(is_accepted, length * count, 0.0)
            steps += int(ends.steps.sum())
            if (failed := np.isnan(ends.error)).any():
                failures.append(Evaluation(*(one[failed] for one in ends.found)))
        errors = np.where(numbers[0] < MAX_ENERGY_ERROR, numbers[0], np.inf)
        return Draws(*vectors[:4], errors, numbers[1], vectors[4]), steps, failures


def _stacked(parts: Sequence[Evaluation]) -> Evaluation:
    return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))
