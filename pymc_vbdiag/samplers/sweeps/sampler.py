"""Warm a population of chains up from scattered starts, and extend some of them."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.judge.assessment import is_in_reach
from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.maps.covariance import chain_covariance
from pymc_vbdiag.maps.linear import GaussianMap
from pymc_vbdiag.modes.climbs import Frame, climb
from pymc_vbdiag.modes.labels import relabelled_chains
from pymc_vbdiag.modes.starts import Starts
from pymc_vbdiag.modes.symmetries import Symmetry
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.weighted import Sample
from pymc_vbdiag.samplers.chains.sampler import MIN_SHARE_IN_REACH
from pymc_vbdiag.samplers.sweeps.moves import (
    MAX_COUPLED_DIM,
    MAX_LEAPFROGS,
    Chains,
    ElementMoves,
    ExchangeMove,
    HamiltonianMove,
    ProfileMove,
    Shortfall,
    differential_move,
    term_owners,
)

# So many chains are retained. A batch of them takes hardly longer than one.
KEPT_CHAINS = 16
# Up to so many are warmed up, so that some reach every mode.
MAX_POPULATION = 96
# The sweeps of each stage of warm-up, after which the moves are tuned anew.
STAGES = (15, 25, 40, 60)
# Warm-up may take this share of the budget.
WARM_UP_SHARE = 0.3
# The smooth parameters first climb for this many steps.
CLIMBING_STEPS = 20
# With up to so many switching parameters,
MAX_PROFILED = 4
# the others are solved for at this many of their values.
PROFILE_POINTS = 512
# So many of those others have their covariance measured there too.
MAX_SHAPED = 10
# At this quantile of a spike-and-slab prior, every element is in the slab.
SLAB_QUANTILE = 0.995
# The histograms take this many draws of the priors.
PRIOR_DRAWS = 128
# A chain is replaced if its mean log density is this far below the best one's,
HOPELESS_GAP = 12.0
# and so many of a chain's own sds further.
HOPELESS_SDS = 3.0
# The first sample has this many sweeps of each chain.
FIRST_SWEEPS = 250
# With fewer there is none.
FEWEST_SWEEPS = 24


class SweepSampler:
    """Each sweep updates the `switching` parameters one by one, and then all the others."""

    overhead, fewest_draws, improves = 0.0, 0, True

    def __init__(
        self,
        problem: Problem,
        home: Gaussian,
        switching: Array,
        symmetries: list[Symmetry],
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._home, self._switching, self._rng = problem, home, switching, rng
        self._smooth, self._symmetries = np.setdiff1d(np.arange(problem.dim), switching), symmetries
        self._chains: Chains | None = None
        self._kept, self._length, self._stride = list[Array](), 0, 1
        self._step, self._sweep_cost = 0.5, np.inf
        self._profile: ProfileMove | None = None
        self._exchange: ExchangeMove | None = None

    @property
    def capacity(self) -> float:
        """The factor by which the budget lets the chains grow."""
        return 1 + self._problem.target.remaining / (self._sweep_cost * self._length)

    def extend(self, growth: float) -> Drawn | None:
        """Make a first sample, or one `growth` times as large; None if nothing could be added."""
        target, before = self._problem.target, self._length
        with suppress(BudgetExhausted, np.linalg.LinAlgError):
            chains = self._chains = self._chains or self._warmed_up()
            evals = target.evals
            for _ in range(int((growth - 1) * before) if before else FIRST_SWEEPS):
                self._sweep(chains, adapts=False)
                self._keep(chains.points)
                self._sweep_cost = (target.evals - evals) / (self._length - before)
        if self._length == before or self._length < FEWEST_SWEEPS:
            return None
        points = relabelled_chains(np.stack(self._kept, axis=1), self._symmetries, self._home)
        sample = Sample.unweighted(points.reshape(-1, self._home.dim), KEPT_CHAINS, target.threads)
        covariance = partial(chain_covariance, sample, GaussianMap(target, self._home))
        assert chains.shortfall is not None
        unseen = np.maximum(chains.shortfall.squares, 0) / (KEPT_CHAINS * self._length)
        return Drawn("chains", sample, covariance, is_serial=True, unseen=unseen)

    def may_pass(self, judgement: Judgement) -> bool:
        """Return whether more draws could lift a sample's doubts."""
        noise = judgement.params.noise[~judgement.params.is_hopeless]
        return bool(len(noise) and is_in_reach(noise, self.capacity).mean() > MIN_SHARE_IN_REACH)

    def _keep(self, points: Array) -> None:
        """Store every so many draws, and fewer once memory is short."""
        if self._length % self._stride == 0:
            self._kept.append(points.copy())
        self._length += 1
        if KEPT_CHAINS * len(self._kept) > max(max_draws(self._home.dim), 8 * KEPT_CHAINS):
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def _sweep(self, chains: Chains, *, adapts: bool) -> None:
        self._elements(chains)
        differential_move(chains, self._archive)
        if self._profile is not None:
            self._profile(chains, self._elements)
        if self._exchange is not None:
            self._exchange(chains, self._elements)
        if len(self._smooth):
            self._hamiltonian(chains, adapts=adapts)
            self._step = self._hamiltonian.step

    def _warmed_up(self) -> Chains:
        target, home, rng = self._problem.target, self._home, self._rng
        owners = term_owners(target, home.draw(1, rng)[0], self._switching, home.sd)
        cost = sum(STAGES) * (MAX_LEAPFROGS / 2 + (len(self._switching) if owners is None else 3))
        room = max_draws(home.dim) / STAGES[-1]
        count = np.clip(
            min(WARM_UP_SHARE * target.remaining / cost, room), KEPT_CHAINS, MAX_POPULATION
        )
        chains, prior = self._scattered(int(count))
        if owners is None and 1 < len(self._switching) <= MAX_COUPLED_DIM:
            point = home.mean.copy()
            point[self._switching] = np.quantile(prior, SLAB_QUANTILE, axis=0)
            self._exchange = ExchangeMove(target, self._switching, point, 1e-4 * prior.std(axis=0))
        archive, gradients = chains.points.copy(), home.score(home.draw(PRIOR_DRAWS, rng))
        for sweeps in STAGES:
            self._tune(archive, gradients, prior, owners)
            states = []
            for _ in range(sweeps):
                self._sweep(chains, adapts=True)
                states.append((chains.points.copy(), chains.values.copy(), chains.gradients.copy()))
            points, values, slopes = map(np.array, zip(*states[sweeps // 2 :], strict=True))
            rows = _worth_going_on(values, rng)
            chains = Chains.at(target, chains.points[rows], rng)
            archive, gradients = (one[:, rows].reshape(-1, home.dim) for one in (points, slopes))
        self._tune(archive, gradients, prior, owners)
        # Evenly through the population's heights, so that any low mode keeps its chains.
        ranks = np.linspace(0, len(chains.points) - 1, KEPT_CHAINS).astype(int)
        kept = Chains.at(target, chains.points[np.argsort(chains.values)[ranks]], rng)
        return replace(kept, shortfall=Shortfall(archive))

    def _scattered(self, count: int) -> tuple[Chains, Array]:
        """Return chains whose smooth parameters suit their others, and draws of those others."""
        problem, home, rng = self._problem, self._home, self._rng
        starts = Starts(problem, home, self._switching, rng)
        free = np.setdiff1d(self._smooth, problem.hints.scales)
        has_profile = len(free) and len(self._switching) <= MAX_PROFILED
        room = min(
            WARM_UP_SHARE * problem.target.remaining / CLIMBING_STEPS / 2, max_draws(home.dim)
        )
        points = starts.draw(int(np.clip(room, count, PROFILE_POINTS)) if has_profile else count)
        if len(free):
            frame = Frame.of(home, free, starts.reach)
            points, values, _ = climb(problem.target, frame, points, CLIMBING_STEPS)
            if has_profile:
                small = [own for own in problem.hints.variables if len(own) <= MAX_SHAPED]
                shaped = np.intersect1d(free, np.concatenate([free[:0], *small]))[:MAX_SHAPED]
                self._profile = ProfileMove(
                    problem.target, self._switching, points, shaped, home.sd
                )
                # Half of the chains begin at the highest points.
                best = np.argsort(-values)[: count // 2]
                points = np.vstack([points[best], points[: count - len(best)]])
        with problem.target.limit(0):
            prior = starts.draw(PRIOR_DRAWS)[:, self._switching]
        return Chains.at(problem.target, points, rng), prior

    def _tune(self, archive: Array, gradients: Array, prior: Array, owners: Array | None) -> None:
        self._archive = archive
        self._elements = ElementMoves(self._switching, archive, prior, owners)
        self._hamiltonian = HamiltonianMove(self._smooth, gradients, self._step)


def _worth_going_on(values: Array, rng: np.random.Generator) -> Array:
    """Return each chain's number or, if its log densities are hopelessly low, another's."""
    levels, spread = values.mean(axis=0), np.nanmedian(values.std(axis=0))
    is_sound = levels >= levels.max() - HOPELESS_GAP - HOPELESS_SDS * spread
    others = rng.choice(np.flatnonzero(is_sound), len(levels))
    return np.where(is_sound, np.arange(len(levels)), others)
