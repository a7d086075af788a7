"""The third rung: short chains of an existing sampler, in the best coordinates known."""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np

from pymc_vbdiag.arviz_compat import rhat
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.refine.estimate import GOAL_NOISE, OUT_OF_BUDGET, Estimate
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.transport import Straightening, Visit, Whitening

CHAINS = 4
BATCHES_PER_CHAIN = 8
TUNING_STEPS = 120
BURN_IN = 10
MIN_STEPS = 96
MIN_EVALS = 2000
MAX_RHAT = 1.05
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
    """Steps a kernel, and remembers the evaluations so that none is made twice."""

    def __init__(
        self, density: Whitening | Straightening, factory: KernelFactory, rng: np.random.Generator
    ) -> None:
        self._density = density
        self._visits: dict[bytes, Visit] = {}
        self.kernel = factory(self._evaluate, density.dim, rng)

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        if (key := position.tobytes()) not in self._visits:
            self._visits[key] = self._density(position.copy())
        return self._visits[key].value, self._visits[key].slope.copy()

    def run(self, position: Array, steps: int) -> tuple[Array, list[Visit], int]:
        """Return the last position, the visits kept and the number of divergences."""
        kept, divergences = [], 0
        for _ in range(steps):
            position, diverged = self.kernel.step(position)
            self._evaluate(position)
            kept.append(self._visits[position.tobytes()])
            self._visits = {position.tobytes(): kept[-1]}
            divergences += diverged
        return position, kept, divergences

    def start(self, rng: np.random.Generator) -> Array | None:
        """Return a random possible position."""
        for shrinkage in 0.7 ** np.arange(20):
            position = shrinkage * rng.standard_normal(self._density.dim)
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
    if target.remaining < MIN_EVALS:
        return None
    runner, first = _Runner(density, factory, rng), target.evals
    chains: list[list[Visit]] = [[] for _ in range(CHAINS)]
    divergences = 0
    with suppress(BudgetExhausted):
        starts = [start for _ in chains if (start := runner.start(rng)) is not None]
        if len(starts) < CHAINS:
            return None
        positions = [runner.run(start, TUNING_STEPS // CHAINS)[0] for start in starts]
        runner.kernel.stop_tuning()
        positions = [runner.run(position, BURN_IN)[0] for position in positions]
        next_look: float = MIN_STEPS
        while True:
            for i, chain in enumerate(chains):
                positions[i], visits, diverged = runner.run(positions[i], BATCHES_PER_CHAIN)
                chain += visits
                divergences += diverged
            if len(chains[0]) < next_look:
                continue
            noise = estimate_moments(_pool(chains, frame)).noise
            # The worst of many noisy error bars overstates the need, so judge by most of them.
            excess = (np.quantile(noise, 0.99) / GOAL_NOISE) ** 2
            if excess < 1 or (target.evals - first > patience and excess < 3):
                break
            next_look = len(chains[0]) * 1.15
    if (length := min(map(len, chains))) < MIN_STEPS // 4:
        return None
    sample = _pool([chain[:length] for chain in chains], frame)
    moments = estimate_moments(sample)
    plain = estimate_moments(Sample(sample.points, sample.weights, sample.groups))
    ess = min(np.quantile((plain.sd / plain.mcse_mean) ** 2, 0.1), len(sample.points))
    allowed = MAX_DIVERGENT_SHARE if isinstance(density, Straightening) else 0.0
    doubt = ""
    if length < MIN_STEPS:
        doubt = OUT_OF_BUDGET
    elif divergences > allowed * len(sample.points):
        doubt = "its chains diverged"
    elif not rhat(sample.points.reshape(CHAINS, length, -1)).max() < MAX_RHAT:
        doubt = "its chains disagree"
    return Estimate.from_sample("chains", sample, moments, ess=ess, doubt=doubt)


def _pool(chains: list[list[Visit]], frame: Gaussian) -> Sample:
    """Pool equally long chains, in consecutive batches."""
    points = np.array([visit.point for chain in chains for visit in chain])
    gradients = np.array([visit.gradient for chain in chains for visit in chain])
    batches = np.arange(len(points)) * CHAINS * BATCHES_PER_CHAIN // len(points)
    controls = Controls(frame.push(frame.pull(gradients)), frame.sd**2, frame.mean)
    return Sample(points, np.full(len(points), 1 / len(points)), batches, controls)
