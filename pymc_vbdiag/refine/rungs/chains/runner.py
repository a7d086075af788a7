"""Step a kernel through several chains, and keep their draws."""

from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.problem import KernelFactory, Progress
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.refine.hyperparameters.transport import Straightening, Visit, Whitening

CHAINS = 4
BATCHES_PER_CHAIN = 8
# Steps per chain: in each window that sets the scales, unused at its start, and for the step size.
SCALING_STEPS = (14, 20)
BURN_IN = 4
TUNING_STEPS = 16
# After this many divergences, and this share of the draws, the step shrinks. Beyond the second
# share, the draws so far are dropped.
FEW_DIVERGENCES = 3
DIVERGENT_SHARE = 0.004
SPOILT_SHARE = 0.015
STEP_FACTOR = 0.6
MAX_CHANGES = 4
MIN_EVALS = 2000
CHORD_EVALS = 800


class Runner:
    """Steps a kernel in rescaled coordinates, and makes no evaluation twice."""

    def __init__(
        self,
        density: Whitening | Straightening,
        factory: KernelFactory,
        depth: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._rng = density, rng
        self._scale = np.ones(density.dim)
        self._visits: dict[bytes, Visit] = {}
        self.kernel = factory(self._evaluate, density.dim, depth, rng)

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        if (key := position.tobytes()) not in self._visits:
            self._visits[key] = self._density(self._scale * position)
        return self._visits[key].value, self._scale * self._visits[key].slope

    def run(self, path: list[Array], steps: int) -> tuple[list[Visit], list[Array]]:
        """Extend a path of positions; return its new visits, and the points where it diverged."""
        kept, divergences = [], []
        for _ in range(steps):
            position, diverged = self.kernel.step(path[-1])
            self._evaluate(position)
            path.append(position)
            kept.append(self._visits[position.tobytes()])
            self._visits = {position.tobytes(): kept[-1]}
            divergences += [kept[-1].point] * diverged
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
            self.kernel.tune()
        for path in paths:
            self.run(path, TUNING_STEPS)
        self.kernel.fix_step(1.0)
        return paths

    def _start(self) -> Array | None:
        for shrinkage in 0.7 ** np.arange(20):
            position = shrinkage * self._rng.standard_normal(self._density.dim)
            if np.isfinite(self._evaluate(position)[0]):
                return position
        return None


class Record:
    """The chains' draws, after those of any earlier check."""

    def __init__(self, runner: Runner, paths: list[list[Array]], progress: Progress) -> None:
        self._runner, self._paths, self._past, self._changes = runner, paths, progress, 0
        self.visits: list[list[Visit]] = [[] for _ in paths]
        self.divergent_at: list[Array] = []
        self._spent, self._at_change = 0, (0, 0)

    @property
    def length(self) -> int:
        """The draws that every chain has."""
        return len(self.visits[-1]) + (
            0 if self._past.chains is None else self._past.chains.shape[2]
        )

    @property
    def divergences(self) -> int:
        """How many of the draws diverged."""
        return len(self.divergent_at) + self._past.divergences

    @property
    def divergent_places(self) -> int:
        """From how many points they did: a chain that sticks tells the same thing again."""
        return len({point.tobytes() for point in self.divergent_at}) + self._past.divergences

    def chains(self) -> Array:
        """Return the points and the gradients, of shape (2, chain, draw, d)."""
        own = [
            [(one.point, one.gradient) for one in chain[: len(self.visits[-1])]]
            for chain in self.visits
        ]
        past = [] if self._past.chains is None else [self._past.chains]
        return np.concatenate([*past, np.moveaxis(np.array(own), 2, 0)], axis=2)

    def extend(self, length: int, target: Target, evals: float) -> bool:
        """Run on to a `length`, or until these draws have cost `evals`; False if none is new."""
        is_new, start = False, self._spent
        with suppress(BudgetExhausted):
            while self.length < length:
                before = target.evals
                with target.limit(evals - (self._spent - start)):
                    self._run_batch()
                is_new, self._spent = True, self._spent + target.evals - before
                if self._diverges() and target.remaining > MIN_EVALS and self._shorten_step():
                    is_new, start, evals = False, 0, min(evals, target.remaining - CHORD_EVALS)
        return is_new

    def _run_batch(self) -> None:
        for chain, path in zip(self.visits, self._paths, strict=True):
            if len(chain) == len(self.visits[-1]):
                new, diverged = self._runner.run(path, BATCHES_PER_CHAIN)
                del path[:-1]
                chain += new
                self.divergent_at += diverged

    def _diverges(self) -> bool:
        count, length = np.subtract((self.divergences, self.length), self._at_change)
        many = max(FEW_DIVERGENCES, DIVERGENT_SHARE * CHAINS * length)
        return bool(count >= many) and self._changes < MAX_CHANGES

    def _shorten_step(self) -> bool:
        """Also return whether the draws so far had to be dropped."""
        self._runner.kernel.fix_step(STEP_FACTOR)
        if is_spoilt := self.divergences > SPOILT_SHARE * CHAINS * self.length:
            self.visits, self.divergent_at = [[] for _ in self._paths], []
            self._past, self._spent = Progress(), 0
        self._changes, self._at_change = self._changes + 1, (self.divergences, self.length)
        return is_spoilt
