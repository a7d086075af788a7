"""Several chains that make Hamiltonian transitions under one tuning.

All chains share the length of each trajectory, which is random, so that no period of the posterior
resonates with it. That costs about half the steps of the no-U-turn rule, which must go twice as far
as it moves.

A trajectory that fails is tried again with shorter steps, so that a narrow region neither keeps the
chains out nor traps them. Its end can be accepted only if the longer steps fail on the way back
too, which keeps the transition reversible (Modi, Barnett and Carpenter, 2024).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.jit.kernel import MIN_SHARED_WORK
from pymc_vbdiag.samplers.chains.pullback import Evaluation, Pullback
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.trajectories import MAX_ENERGY_ERROR, MAX_STEPS, Ends, Trajectories

# A trajectory has failed if its energy has changed by this much.
FAILED_ENERGY_ERROR = 4.0
# Each of its steps is then cut into so many, one after the other.
RETRIES = (3, 9)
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
        return min(self.duration / self.step + 0.5, self.max_steps)


class Draws(NamedTuple):
    """Some draws of each chain; every array has the leading axes (chain, draw).

    Attributes
    ----------
    positions, slopes : array
        In the map's coordinates, before any refit.
    points, gradients, log_densities : array
        The model's.
    errors : array
        The rise of the energy along each first trajectory; infinite at an impossible point.
    diverged : array
        Whether the last one that was tried diverged.
    durations : array
        How long that was; zero if it was rejected.
    last_sound : array
        Its last point with a small error.
    """

    positions: Array
    slopes: Array
    points: Array
    gradients: Array
    log_densities: Array
    errors: Array
    diverged: Array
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


class _Start(NamedTuple):
    """One chain's state and momentum, and the largest rise of the energy that it accepts."""

    found: Evaluation
    momentum: Array
    allowance: float


@dataclass
class _Tally:
    """The evaluations of some chains, the spare ones of each, and where trajectories failed."""

    spare: Array
    evals: int = 0
    failures: list[Evaluation] = field(default_factory=list)


class Chains:
    """Chains from some possible `starts`."""

    def __init__(self, density: Pullback, starts: Evaluation, rng: np.random.Generator) -> None:
        self._density, self._state, self._rng = density, starts, rng
        self.use(Refit.identity(density.dim))

    def use(self, refit: Refit) -> None:
        """Go on in other coordinates."""
        self.refit, self._trajectories = refit, Trajectories(self._density, refit)

    def advance(self, count: int, tuning: Tuning, *, retries: bool = True) -> Iterator[Draws]:
        """Yield so many draws, stretch by stretch, or as many as the budget pays for."""
        density, target, chains = self._density, self._density.target, len(self._state.value)
        step = PARAMETER_WORK * density.dim + getattr(target.density.kernel, "work", WORK_AT_ONCE)
        work = step * chains * tuning.steps
        at_once = max(min(WORK_AT_ONCE / work, VALUES_AT_ONCE / (chains * density.dim)), 1)
        while count and len((plan := self._plan(min(count, int(at_once)), tuning)).counts):
            target.budget.require(chains * plan.counts.sum())
            is_shared = density.kernel is not None and work * len(plan.counts) > MIN_SHARED_WORK
            workers = min(target.threads.count, chains) if is_shared else 1
            groups = np.array_split(np.arange(chains), workers)
            rows = [slice(own[0], own[-1] + 1) for own in groups]
            spare = (target.remaining / chains - plan.counts.sum()) if retries else 0.0
            parts, tallies = zip(
                *target.threads.map(partial(self._run, plan, spare), rows), strict=True
            )
            failed = [one for tally in tallies for one in tally.failures]
            density.settle(sum(one.evals for one in tallies), _stacked(failed) if failed else None)
            count -= len(plan.counts)
            yield (
                parts[0]
                if len(parts) == 1
                else Draws(*map(np.concatenate, zip(*parts, strict=True)))
            )

    def _plan(self, count: int, tuning: Tuning) -> _Plan:
        rng, shape = self._rng, self._state.position.shape
        durations = tuning.duration * rng.uniform(0.5, 1.5, count)
        counts = np.minimum(np.ceil(durations / tuning.step), tuning.max_steps).astype(int)
        lengths = np.minimum(durations / counts, tuning.step)
        count = int((shape[0] * counts.cumsum() <= self._density.target.remaining).sum())
        momenta, allowances = (
            rng.standard_normal((count, *shape)),
            rng.exponential(size=(count, shape[0])),
        )
        return _Plan(lengths[:count], counts[:count], momenta, allowances)

    def _run(self, plan: _Plan, spare: float, rows: slice) -> tuple[Draws, _Tally]:
        """Move some chains, each of which has so many `spare` evaluations for retries."""
        state = self._state.take(rows)
        shape, tally = (
            (len(state.value), len(plan.counts)),
            _Tally(np.full(len(state.value), spare)),
        )
        vectors, numbers = np.empty((5, *shape, self._density.dim)), np.empty((4, *shape))
        for i, (length, count, momenta, allowances) in enumerate(zip(*plan, strict=True)):
            ends = self._trajectories(state, momenta[rows], length, count)
            first = ends.error.copy()
            tally.evals += int(ends.steps.sum())
            # Metropolis's rule, since the allowances are the logarithms of uniform draws.
            is_accepted = ends.error < allowances[rows]
            for chain in np.flatnonzero(_has_failed(ends)).tolist():
                own = slice(chain, chain + 1)
                start = _Start(state.take(own), momenta[rows][own], allowances[rows][chain])
                if finer := self._retry(start, length, count, chain, tally):
                    is_accepted[chain] = finer[1]
                    ends.put(own, finer[0])
                if np.isnan(ends.error[chain]):
                    tally.failures.append(ends.found.take(own))
            for held, new in zip(state, ends.found, strict=True):
                np.copyto(held.T, new.T, where=is_accepted)
            vectors[:4, :, i] = state.position, state.slope, state.point, state.gradient
            vectors[4, :, i] = ends.last_sound
            numbers[:, :, i] = state.model_value, first, ends.error, is_accepted
        levels, first, last, moved = numbers
        errors, diverged = np.where(np.isnan(first), np.inf, first), ~(last < MAX_ENERGY_ERROR)
        durations = np.where(moved, plan.lengths * plan.counts, 0.0)
        positions, slopes, points, gradients, last_sound = vectors
        return Draws(
            positions, slopes, points, gradients, levels, errors, diverged, durations, last_sound
        ), tally

    def _retry(
        self, start: _Start, length: float, count: int, chain: int, tally: _Tally
    ) -> tuple[Ends, bool] | None:
        """Return a finer trajectory and whether it is accepted; None if none can be afforded."""

        def follow(found: Evaluation, momentum: Array, cuts: int) -> Ends:
            ends = self._trajectories(found, momentum, length / cuts, count * cuts)
            tally.spare[chain] -= ends.steps[0]
            tally.evals += int(ends.steps[0])
            return ends

        finer, failed = [cuts for cuts in RETRIES if cuts * count <= MAX_STEPS], [1]
        if not finer or 2 * count * sum(finer) > tally.spare[chain]:
            return None
        for cuts in finer:
            ends = follow(start.found, start.momentum, cuts)
            if cuts == finer[-1] or not _has_failed(ends):
                break
            failed.append(cuts)
        ways_back = (follow(ends.found, -ends.momentum, cuts) for cuts in failed)
        return ends, bool(ends.error[0] < start.allowance) and all(map(_has_failed, ways_back))


def _has_failed(ends: Ends) -> Array:
    return ~(np.abs(ends.error) < FAILED_ENERGY_ERROR)


def _stacked(parts: Sequence[Evaluation]) -> Evaluation:
    return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))
