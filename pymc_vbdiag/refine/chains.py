"""The third rung: short chains of an existing sampler, in the best coordinates known."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from pymc_vbdiag.arviz_compat import rhat
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.refine.estimate import ACCEPTABLE_NOISE, GOAL_NOISE, OUT_OF_BUDGET, Estimate
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.transport import Straightening, Visit, Whitening

CHAINS = 4
BATCHES_PER_CHAIN = 8
# Steps per chain: in each window that sets the scales, unused at its start, and for the step size.
SCALING_STEPS = (14, 20)
BURN_IN = 4
TUNING_STEPS = 16
MIN_STEPS = 96
FIRST_LOOK = 256
MIN_EVALS = 2000
MAX_RHAT = 1.05
# With heavier tails than this, a chain's own error bar for its variance is not to be believed.
MAX_KURTOSIS = 25.0
# Straightened coordinates reach the neck, so a rare divergence there is no sign of a missed one.
MAX_DIVERGENT_SHARE = 0.005


class Kernel(Protocol):
    """A Markov kernel that adapts until told to stop."""

    def step(self, position: Array) -> tuple[Array, bool]:
        """Return the next position, and whether the trajectory diverged."""

    def stop_tuning(self) -> None:
        """Freeze the adaptation."""


KernelFactory = Callable[[Callable[[Array], tuple[float, Array]], int, np.random.Generator], Kernel]


class _Runner:
    """Steps a kernel in rescaled coordinates, and makes no evaluation twice."""

    def __init__(
        self, density: Whitening | Straightening, factory: KernelFactory, rng: np.random.Generator
    ) -> None:
        self._density, self._factory, self._rng = density, factory, rng
        self._scale = np.ones(density.dim)
        self._visits: dict[bytes, Visit] = {}
        self._kernel = factory(self._evaluate, density.dim, rng)

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        if (key := position.tobytes()) not in self._visits:
            self._visits[key] = self._density(self._scale * position)
        return self._visits[key].value, self._scale * self._visits[key].slope

    def run(self, path: list[Array], steps: int) -> tuple[list[Visit], int]:
        """Extend a path of positions; return its new visits and the number of divergences."""
        kept, divergences = [], 0
        for _ in range(steps):
            position, diverged = self._kernel.step(path[-1])
            self._evaluate(position)
            path.append(position)
            kept.append(self._visits[position.tobytes()])
            self._visits = {position.tobytes(): kept[-1]}
            divergences += diverged
        return kept, divergences

    def warm_up(self) -> list[list[Array]] | None:
        """Tune the scales and then the step size; return one path per chain, if all can start."""
        paths = [[start] for _ in range(CHAINS) if (start := self._start()) is not None]
        if len(paths) < CHAINS:
            return None
        for steps in SCALING_STEPS:
            slopes = [visit.slope for path in paths for visit in self.run(path, steps)[0][BURN_IN:]]
            positions = self._scale * [
                position for path in paths for position in path[BURN_IN + 1 :]
            ]
            # For a normal coordinate this is its variance, however little the chain has moved.
            variance = np.std(positions, axis=0) / np.std(slopes, axis=0)
            scale = np.sqrt(np.clip(np.nan_to_num(variance, nan=1.0), 1e-3, 1e3))
            paths = [[path[-1] * self._scale / scale] for path in paths]
            self._scale, self._visits = scale, {}
            self._kernel = self._factory(self._evaluate, self._density.dim, self._rng)
        for path in paths:
            self.run(path, TUNING_STEPS)
        self._kernel.stop_tuning()
        return paths

    def _start(self) -> Array | None:
        for shrinkage in 0.7 ** np.arange(20):
            position = shrinkage * self._rng.standard_normal(self._density.dim)
            if np.isfinite(self._evaluate(position)[0]):
                return position
        return None


def run_chains(
    target: Target,
    density: Whitening | Straightening,
    frame: Gaussian,
    factory: KernelFactory,
    rng: np.random.Generator,
    *,
    patience: float,
) -> Estimate | None:
    """Extend a few chains until the moments are settled, or `patience` evaluations are spent."""
    if target.remaining < MIN_EVALS or (longest := max_draws(frame.dim) // CHAINS) < MIN_STEPS:
        return None
    runner, first = _Runner(density, factory, rng), target.evals
    chains: list[list[Visit]] = [[] for _ in range(CHAINS)]
    divergences = 0
    with suppress(BudgetExhausted):
        if (paths := runner.warm_up()) is None:
            return None
        next_look: float = FIRST_LOOK
        while len(chains[0]) < longest:
            for chain, path in zip(chains, paths, strict=True):
                visits, diverged = runner.run(path, BATCHES_PER_CHAIN)
                del path[:-1]
                chain += visits
                divergences += diverged
            if len(chains[0]) < next_look:
                continue
            noise = estimate_moments(_pool(chains, frame)).noise
            if noise.max() < (ACCEPTABLE_NOISE if target.evals - first > patience else GOAL_NOISE):
                break
            next_look = len(chains[0]) * 1.15
    if (length := min(map(len, chains))) < MIN_STEPS // 4:
        return None
    sample = _pool([chain[:length] for chain in chains], frame)
    moments = estimate_moments(sample)
    plain = estimate_moments(Sample(sample.points, sample.weights, sample.groups))
    ess = min(np.quantile((plain.sd / plain.mcse_mean) ** 2, 0.1), len(sample.points))
    allowed = MAX_DIVERGENT_SHARE if density.opens_necks else 0.0
    doubt = ""
    if length < MIN_STEPS:
        doubt = OUT_OF_BUDGET
    elif divergences > allowed * len(sample.points):
        doubt = "its chains diverged"
    elif not rhat(sample.points.reshape(CHAINS, length, -1)).max() < MAX_RHAT:
        doubt = "its chains disagree"
    estimate = Estimate.from_sample("chains", sample, moments, ess=ess, doubt=doubt)
    return estimate and replace(estimate, vetoed=moments.kurtosis > MAX_KURTOSIS)


def _pool(chains: list[list[Visit]], frame: Gaussian) -> Sample:
    """Pool equally long chains, in consecutive batches."""
    points = np.array([visit.point for chain in chains for visit in chain])
    gradients = np.array([visit.gradient for chain in chains for visit in chain])
    batches = np.arange(len(points)) * CHAINS * BATCHES_PER_CHAIN // len(points)
    controls = Controls(frame.push(frame.pull(gradients)), frame.sd**2, frame.mean)
    return Sample(points, np.full(len(points), 1 / len(points)), batches, controls)
