"""The proposal of a map in two stages, with weights that are calibrated on its own moments."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.maps.conditional import Conditional, TwoStages
from pymc_vbdiag.maps.covariance import mixture_covariance
from pymc_vbdiag.maps.interface import Proposed
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.maps.outposts import Outposts
from pymc_vbdiag.sample.pareto import MIN_TAIL_DRAWS
from pymc_vbdiag.sample.weighted import Conditioning, Sample

# A first sample has at least so many draws,
FIRST_DRAWS = 128
# and so many positions of the hyperparameters,
FIRST_POSITIONS = 32
# and this many more for each of those.
POSITIONS_PER_AXIS = 8
# A control variate takes this many independent positions, or draws.
POSITIONS_PER_CONTROL = 5
DRAWS_PER_CONTROL = 12
# More controls would take longer to fit than the draws that they save.
MAX_CONTROLS = 240
# The marginal is refitted while the positions' weights differ from its own by more than this.
REFIT_DISTANCE = 0.15
# Where some have heavy weights, one in so many of the next is drawn around those.
OUTPOST_PERIOD = 5
# Python's work on a position, in a kernel's operations.
POSITION_WORK = 600_000


class AdaptiveProposal:
    """Draws the hyperparameters from their marginal, and the rest from its conditional.

    The marginal is refitted between batches. A draw is weighted as if it came from the mixture of
    all the proposals so far (Cornuet, Marin, Mira and Robert, 2012), so none is wasted.
    """

    def __init__(self, map_: TwoStages, target: Target, dim: int, rng: np.random.Generator) -> None:
        self._map, self._target, self._rng = map_, target, rng
        self._marginals, self._proposals = map_.marginals, list[tuple[Marginal | Outposts, int]]()
        self._outposts: Outposts | None = None
        self._sobols = [stats.qmc.Sobol(len(map_.profiles), rng=rng) for _ in map_.marginals]
        self._positions, self._parts = np.empty((0, len(map_.profiles))), list[Conditional]()
        # Memory is taken only as the rows are filled.
        rows = int(np.prod(map_.batch_shape))
        self._points = np.empty((max(max_draws(dim) // rows, 1), rows, dim))

    @property
    def room(self) -> float:
        """The factor by which memory lets the draws grow."""
        return len(self._points) / len(self._positions)

    @property
    def overhead(self) -> float:
        """The work on the positions so far."""
        return len(self._positions) * POSITION_WORK if self._map.profiles else 0.0

    def extend(self, growth: float) -> Proposed | None:
        """Make first draws, or `growth` times as many; None if none could be added."""
        done, axes = self._positions.shape
        if done:
            count = int((min(growth, self.room) - 1) * done)
            self._refit()
        else:
            # Control variates for all second moments save far more positions than they take.
            controlled = POSITIONS_PER_CONTROL * axes * (axes + 3) // 2
            count = max(
                FIRST_DRAWS // self._map.batch_shape[0],
                FIRST_POSITIONS + POSITIONS_PER_AXIS * axes,
                min(controlled, FIRST_DRAWS),
            )
            count = int(min(count, len(self._points), self._target.remaining))
        if count > 0:
            self._draw(count)
        if len(self._positions) == done or len(self._positions) < MIN_TAIL_DRAWS:
            return None
        return self._proposed()

    def _draw(self, count: int) -> None:
        # Turns alternate, so that a batch which the budget cuts short is still a fair mix.
        sources: list[Marginal | Outposts] = list(self._marginals)
        turns = np.arange(count) % len(sources)
        positions = np.empty((count, self._positions.shape[1]))
        if self._outposts is not None:
            own = slice(OUTPOST_PERIOD - 1, None, OUTPOST_PERIOD)
            turns[own] = len(sources)
            positions[own] = self._outposts.draw(len(turns[own]), self._rng)
            sources.append(self._outposts)
        for turn in np.unique(turns[turns < len(self._marginals)]):
            rows, sobol = np.flatnonzero(turns == turn), self._sobols[turn]
            # Any number of Sobol's points is evenly spread, although SciPy warns of that.
            levels = np.vstack([sobol.random(1), sobol.random(len(rows) - 1)])
            positions[rows] = self._marginals[turn].propose(levels)
        filled = done = len(self._positions)
        with suppress(BudgetExhausted):
            for part in self._map.draw(positions, self._rng):
                self._points[filled : (filled := filled + len(part.points))] = part.points
                self._parts.append(part._replace(points=np.empty(0)))
        self._positions = np.vstack([self._positions, positions[: filled - done]])
        counts = np.bincount(turns[: filled - done], minlength=len(sources))
        self._proposals += zip(sources, counts.tolist(), strict=True)

    def _joined(self) -> Conditional:
        self._parts = [Conditional(*map(np.concatenate, zip(*self._parts, strict=True)))]
        return self._parts[0]

    def _log_proposal(self) -> Array:
        densities = [source.log_proposal(self._positions) for source, _ in self._proposals]
        shares = np.array([[count] for _, count in self._proposals]) / len(self._positions)
        return np.logaddexp.reduce(densities + np.log(shares))

    def _refit(self) -> None:
        if not self._map.profiles:
            return
        measured = np.logaddexp.reduce(_possible(self._joined().log_ratios), axis=1)
        both = np.array([measured, self._marginals[0].evaluate(self._positions)[0]])
        exact, modelled = special.softmax(both - self._log_proposal(), axis=1)
        self._outposts = Outposts.around_heavy(self._positions, exact)
        if np.abs(exact - modelled).sum() > REFIT_DISTANCE:
            self._marginals = [one.refitted(self._positions, measured) for one in self._marginals]

    def _proposed(self) -> Proposed | None:
        found, (draws, copies), count = self._joined(), self._map.batch_shape, len(self._positions)
        log_proposal = self._log_proposal()[:, None]
        log_weights = _possible(found.log_ratios - log_proposal).ravel()
        if not np.isfinite(log_weights).any():
            return None
        log_marginal, _, scores = self._marginals[0].evaluate(self._positions)
        weights = special.softmax(log_weights)
        ratios = np.exp(log_marginal[:, None] - log_proposal + found.log_normal_ratios)
        points = self._points[:count].reshape(count * draws * copies, -1)
        clusters = np.arange(count).repeat(draws * copies)
        sample = Sample(
            points, weights.repeat(copies) / copies, clusters, threads=self._target.threads
        )
        sample = sample.calibrated(_controls(ratios, scores, found.z).repeat(copies, axis=0))
        if found.centres.size:
            shares = np.exp(log_marginal - log_proposal[:, 0]) / count
            sample = replace(sample, conditioning=Conditioning(shares, found.centres, found.excess))
        failed = np.isnan(found.log_ratios).any(axis=1)
        lost = float(np.average(failed, weights=ratios.sum(axis=1)))
        covariance = partial(
            mixture_covariance, sample, self._map, self._positions, found.centres, _misfit(found)
        )
        log_weights = log_weights.reshape(ratios.shape) + self._map.log_volume
        log_densities = found.log_densities.ravel().repeat(copies)
        return Proposed(sample, log_weights, ratios, lost, covariance, log_densities)


def _misfit(found: Conditional) -> float:
    """Return the typical sd of the log weights that the conditional Gaussians alone cause."""
    excess = found.log_ratios - found.log_normal_ratios
    spreads = excess.std(axis=1) if excess.shape[1] > 1 else excess.std(keepdims=True)
    return float(np.mean(np.nan_to_num(spreads, nan=1.0, posinf=1.0).clip(max=1.0)))


def _possible(log_weights: Array) -> Array:
    return np.where(np.isfinite(log_weights), log_weights, -np.inf)


def _controls(ratios: Array, scores: Array, z: Array) -> Array:
    """Return functions of the draws that average zero under the proposal, a column each.

    They are Hermite polynomials in the map's standard coordinates, times the `ratios` of the map's
    own law to the proposal. Where the map is exact, they cancel all the noise of its moments.
    """
    (count, draws), z = ratios.shape, z.reshape(ratios.size, -1)
    of_hyper = _polynomials(scores, 4, count // POSITIONS_PER_CONTROL).repeat(draws, axis=0)
    room = min(ratios.size // DRAWS_PER_CONTROL, MAX_CONTROLS) - of_hyper.shape[1]
    of_rest = _polynomials(z, 2, room)
    mixed = np.einsum("na,nb->nab", scores.repeat(draws, axis=0), z).reshape(len(z), -1)
    if not 0 < of_rest.shape[1] <= room - mixed.shape[1]:
        mixed = mixed[:, :0]
    columns = np.column_stack([np.ones(ratios.size), of_hyper, of_rest, mixed])
    columns *= ratios.reshape(-1, 1)
    columns[:, 0] -= 1
    return columns


def _polynomials(z: Array, degree: int, most: int) -> Array:
    """Return each coordinate's first two powers, then products of pairs, then higher powers."""
    if not 0 < 2 * z.shape[1] <= most:
        return z[:, :0]
    powers = [
        special.eval_hermitenorm(n, z) / np.sqrt(special.factorial(n)) for n in range(1, degree + 1)
    ]
    pairs = np.array(list(combinations(range(z.shape[1]), 2)), dtype=int).reshape(-1, 2)
    # Some of the products alone would sharpen nothing.
    products = z[:, pairs if 2 * z.shape[1] + len(pairs) <= most else pairs[:0]].prod(axis=2)
    return np.hstack([*powers[:2], products, *powers[2:]])[:, :most]
