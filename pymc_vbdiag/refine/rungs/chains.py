"""Short chains of an existing sampler, in the best coordinates known."""

from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.problem import KernelFactory
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.numerics.rhat import rank_rhat
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.estimate import Estimate, Estimates, Evidence
from pymc_vbdiag.refine.hyperparameters.transport import Straightening, Visit, Whitening
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments
from pymc_vbdiag.refine.witnesses.gradients import MAX_CHORDS, Chords

CHAINS = 4
BATCHES_PER_CHAIN = 8
# Steps per chain: in each window that sets the scales, unused at its start, and for the step size.
SCALING_STEPS = (14, 20)
BURN_IN = 4
TUNING_STEPS = 16
MIN_STEPS = 96
FIRST_STEPS = 256
# Each hyperparameter adds a map to every step.
MAX_STRAIGHTENED = 10
MIN_EVALS = 2000
FIRST_EVALS = 8000
CHORD_EVALS = 800
ALLOWANCE = 16_000
# Where memory holds fewer draws than this, chains cannot improve on a sound weighted sample.
FEW_DRAWS = 1000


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


def chains(context: Context) -> Estimates:
    """Propose the moments of a few chains."""
    problem, frame = context.problem, context.survey.affine.frame
    target, longest = problem.target, max_draws(frame.dim) // CHAINS
    has_sound = any(not judgement.doubt for judgement in context.judgements)
    if problem.kernel is None or target.remaining < MIN_EVALS:
        return
    # No length of chain settles a variance that does not exist.
    if longest < (FEW_DRAWS / CHAINS if has_sound else MIN_STEPS) or context.without_variance.any():
        return
    density: Whitening | Straightening = Whitening(target, frame)
    held = no_indices()
    exploration = context.explore()
    # With nothing held, the conditional Gaussian still improves on a diagonal frame.
    if exploration and (not frame.is_diagonal) <= len(exploration.held) <= MAX_STRAIGHTENED:
        with suppress(BudgetExhausted), target.limit(target.remaining / 3):
            density, held = Straightening(exploration), exploration.held
    runner = _Runner(density, problem.kernel, context.rng)
    if (paths := runner.warm_up()) is None:
        return
    visits: list[list[Visit]] = [[] for _ in paths]
    length, divergences, chords = min(FIRST_STEPS, longest), 0, None
    while True:
        done = len(visits[-1])
        # The first look comes early, and leaves the judge enough to check the gradients with.
        first = min(max(target.remaining / 3, FIRST_EVALS), target.remaining - CHORD_EVALS)
        with suppress(BudgetExhausted), target.limit(target.remaining if done else first):
            while len(visits[-1]) < length:
                for chain, path in zip(visits, paths, strict=True):
                    new, diverged = runner.run(path, BATCHES_PER_CHAIN)
                    del path[:-1]
                    chain += new
                    divergences += diverged
        if len(visits[-1]) == done:
            return
        chords = chords or _chords(target, density, visits[0][: 2 * MAX_CHORDS])
        sample = _pool([chain[: len(visits[-1])] for chain in visits], frame)
        plain, assisted = estimate_moments(sample)
        evidence = Evidence(
            span=sample.span(),
            ess=min(np.quantile((plain.sd / plain.mcse_mean) ** 2, 0.1), len(sample.points)),
            rhat=rank_rhat(sample.points.reshape(CHAINS, -1, frame.dim)),
            divergent=divergences / len(sample.points),
            held=held,
            # Chains miss the narrow end of a funnel that was not straightened, without any sign.
            blind=np.r_[problem.hints.governing, np.intersect1d(held, problem.hints.bounded)],
        )
        growth = yield Estimate("chains", plain, sample, evidence, assisted, chords, ALLOWANCE)
        length = min(int(growth * len(visits[-1])), longest)


def _chords(target: Target, density: Whitening | Straightening, visits: list[Visit]) -> Chords:
    """Pair consecutive states, in the coordinates that the chain moves in."""

    def evaluate(positions: Array) -> tuple[Array, Array]:
        found = list(map(density, positions))
        return np.array([one.value for one in found]), np.array([one.slope for one in found])

    positions, values, slopes = map(np.array, list(zip(*visits, strict=True))[:3])
    return Chords(target, positions, values, slopes, CHORD_EVALS, evaluate)


def _pool(chains: list[list[Visit]], frame: Gaussian) -> Sample:
    """Pool equally long chains, in consecutive batches."""
    points = np.array([visit.point for chain in chains for visit in chain])
    gradients = np.array([visit.gradient for chain in chains for visit in chain])
    batches = np.arange(len(points)) * CHAINS * BATCHES_PER_CHAIN // len(points)
    controls = Controls.of_frame(frame, points, gradients)
    return Sample(points, np.full(len(points), 1 / len(points)), batches, controls)
