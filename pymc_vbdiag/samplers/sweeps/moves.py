"""Metropolis moves for many chains at once. Each is tuned on an archive of earlier draws."""

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# An element's proposal has this many bins of equal mass.
BINS = 32
# This share of an element's updates are random steps, of these many sds in turn.
STEP_SHARE = 0.3
STEP_SIZES = np.geomspace(0.01, 2.0, 8)
# Up to this size the parameters' covariance is measured.
MAX_COUPLED_DIM = 200
# A trajectory has up to this many leapfrog steps,
MAX_LEAPFROGS = 10
# whose size is tuned for this acceptance rate.
TARGET_ACCEPT = 0.75
# A proposal is remote beyond this many sds.
REMOTE_SDS = 5.0
# Two elements may exchange their values if their curvatures are at least this correlated.
MIN_LIKENESS = 0.5


class Shortfall:
    """The squares of remote proposals, each by its chance of being taken less whether it was.

    That adds up to about zero where chains go as often as they should. Mass so rare that they never
    went there shows as an excess, since a visit would have lasted at least one draw.
    """

    def __init__(self, archive: Array) -> None:
        self._centre, self._sd = np.median(archive, axis=0), archive.std(axis=0)
        self.squares = np.zeros(archive.shape[1])

    def add(self, params: Array, values: Array, weights: Array) -> None:
        """Count rows of proposed values for some parameters."""
        squares = (values - self._centre[params]) ** 2
        is_remote = (squares > (REMOTE_SDS * self._sd[params]) ** 2) & (weights != 0)
        self.squares[params] += np.where(is_remote, weights * squares, 0.0).sum(axis=0)


@dataclass
class Chains:
    """The present points of some chains, with the log densities and the gradients there."""

    target: Target
    points: Array
    values: Array
    gradients: Array
    rng: np.random.Generator
    shortfall: Shortfall | None = None

    @classmethod
    def at(cls, target: Target, points: Array, rng: np.random.Generator) -> "Chains":
        """Evaluate some points."""
        return cls(target, points, *target(points), rng)

    def try_moving(self, points: Array, log_ratios: Array | float = 0.0) -> None:
        """Accept or reject points; `log_ratios` are the proposals', backwards over forwards."""
        self.accept(points, *self.target(points), log_ratios)

    def note(self, params: Array, values: Array, log_chances: Array, taken: Array) -> None:
        """Keep count of how far out proposals for some parameters lay, and which were `taken`."""
        if self.shortfall is not None:
            self.shortfall.add(params, values, np.exp(np.minimum(log_chances, 0)) - taken)

    def accept(
        self, points: Array, values: Array, gradients: Array, log_ratios: Array | float
    ) -> Array:
        """Do the same for points that have been evaluated, and return which were taken."""
        log_chances = np.nan_to_num(values - self.values + log_ratios, nan=-np.inf)
        taken = log_chances > -self.rng.exponential(size=len(values))
        self.note(np.arange(points.shape[1]), points, log_chances[:, None], taken[:, None])
        self.points[taken], self.values[taken] = points[taken], values[taken]
        self.gradients[taken] = gradients[taken]
        return taken


class ElementMoves:
    """Draws some `params` anew from histograms that span their `prior` and their `archive`.

    With the `owners` of the terms, all are updated at once. Otherwise they take turns, and a
    correlated parameter may make up for each change, as a predictor's near twin does.
    """

    def __init__(self, params: Array, archive: Array, prior: Array, owners: Array | None) -> None:
        self._params, self._owners, self._sd = params, owners, archive.std(axis=0)
        rows = np.linspace(0, len(archive) - 1, 2 * len(prior)).astype(int)
        pooled = np.vstack([archive[np.ix_(rows, params)], prior])
        edges = np.quantile(pooled, np.linspace(0, 1, BINS + 1), axis=0).T
        # Repeated draws would make bins without any width.
        self._edges = edges + 1e-6 * np.outer(pooled.std(axis=0), np.arange(BINS + 1))
        self._cov = None
        if owners is None and archive.shape[1] <= MAX_COUPLED_DIM:
            self._cov = np.atleast_2d(np.cov(archive.T))[params]

    def __call__(self, chains: Chains) -> None:
        """Update every element once."""
        if self._owners is not None:
            new, log_ratios = self.propose(chains.points[:, self._params], chains.rng)
            self._all_at_once(chains, self._owners, new, log_ratios)
            return
        for column in chains.rng.permutation(len(self._params)):
            self._in_turn(chains, column)

    def propose(
        self, old: Array, rng: np.random.Generator, columns: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Return new values for some columns of elements, and the proposal's log ratios."""
        edges = self._edges[columns]
        rows, widths = np.arange(len(edges)), np.diff(edges, axis=1)
        bins, own = rng.integers(BINS, size=old.shape), (old[..., None] > edges).sum(axis=2) - 1
        drawn = edges[rows, bins] + widths[rows, bins] * rng.random(old.shape)
        backwards = np.where((own >= 0) & (own < BINS), 1 / widths[rows, own.clip(0, BINS - 1)], 0)
        sizes = self._sd[self._params[columns]] * rng.choice(STEP_SIZES, old.shape)
        steps = rng.random(old.shape) < STEP_SHARE
        new = np.where(steps, old + sizes * rng.standard_normal(old.shape), drawn)
        return new, np.where(steps, 0.0, np.log(backwards * widths[rows, bins]))

    def _all_at_once(self, chains: Chains, owners: Array, new: Array, log_ratios: Array) -> None:
        target, points, is_owned = chains.target, chains.points.copy(), owners >= 0
        points[:, self._params] = new
        changes = (target.terms(points) - target.terms(chains.points))[:, is_owned]
        rises = np.array([np.bincount(owners[is_owned], row, new.shape[1]) for row in changes])
        log_chances = np.nan_to_num(rises + log_ratios, nan=-np.inf)
        taken = log_chances > -chains.rng.exponential(size=new.shape)
        chains.note(self._params, new, log_chances, taken)
        points[:, self._params] = np.where(taken, new, chains.points[:, self._params])
        chains.points, (chains.values, chains.gradients) = points, target(points)

    def _in_turn(self, chains: Chains, column: int) -> None:
        param, points, rng = self._params[column], chains.points.copy(), chains.rng
        new, log_ratios = self.propose(points[:, [param]], rng, np.array([column]))
        change = new[:, 0] - points[:, param]
        if self._cov is not None:
            # A shear keeps volumes. The element itself stands for having no partner.
            slopes = self._cov[column] / self._sd[param] ** 2
            chances = np.nan_to_num((slopes * self._sd[param] / self._sd) ** 2)
            chances[param] = 1.0
            partners = rng.choice(len(chances), len(points), p=chances / chances.sum())
            points[np.arange(len(points)), partners] += np.nan_to_num(slopes[partners]) * change
        points[:, param] = new[:, 0]
        chains.try_moving(points, log_ratios[:, 0])


class ProfileMove:
    """Draws a switching parameter anew, and carries the others along to their new conditional.

    That is known at the nearest of some `profile` points: by its mode, and for the few `shaped`
    parameters by its covariance too.
    """

    def __init__(
        self, target: Target, params: Array, profile: Array, shaped: Array, sd: Array
    ) -> None:
        self._params, self._shaped, self._scale = params, shaped, profile[:, params].std(axis=0)
        self._tree, self._modes = spatial.KDTree(profile[:, params] / self._scale), profile.copy()
        self._modes[:, params] = 0.0
        step, slopes = target.density.precision**0.25, []
        for offset in np.vstack([np.zeros(len(shaped)), step * np.diag(sd[shaped])]):
            points = profile.copy()
            points[:, shaped] += offset
            slopes.append(target(points)[1][:, shaped] * sd[shaped])
        falls = (slopes[0] - np.array(slopes)[1:]).swapaxes(0, 1) / step
        curvatures, axes = np.linalg.eigh((falls + falls.mT) / 2)
        widths = np.maximum(np.abs(curvatures), step**2) ** -0.5
        # Symmetric roots, so that neighbouring points have alike ones.
        self._roots = sd[shaped, None] * (axes * widths[:, None] @ axes.mT)
        self._inverses, self._log_dets = np.linalg.inv(self._roots), np.log(widths).sum(axis=1)

    def __call__(self, chains: Chains, elements: ElementMoves) -> None:
        """Propose for one parameter, which the chains choose together."""
        column, points = chains.rng.integers(len(self._params), size=1), chains.points.copy()
        param, old = self._params[column], self._nearest(points)
        points[:, param], log_ratios = elements.propose(points[:, param], chains.rng, column)
        new, shaped = self._nearest(points), self._shaped
        points -= self._modes[old]
        points[:, shaped] = (self._roots[new] @ self._inverses[old] @ points[:, shaped, None])[
            ..., 0
        ]
        log_jacobians = self._log_dets[new] - self._log_dets[old]
        chains.try_moving(points + self._modes[new], log_ratios[:, 0] + log_jacobians)

    def _nearest(self, points: Array) -> Array:
        return np.asarray(self._tree.query(points[:, self._params] / self._scale)[1])


class ExchangeMove:
    """Lets two elements that the data can hardly tell apart take each other's part, or offset it.

    Their likeness is read from the curvature at a `point` where their priors are all but flat.
    """

    def __init__(self, target: Target, params: Array, point: Array, steps: Array) -> None:
        points = np.tile(point, (len(params) + 1, 1))
        points[1:, params] += np.diag(steps)
        gradients = target(points)[1][:, params]
        curvature = (gradients[0] - gradients[1:]) / steps[:, None]
        roots = np.sqrt(np.abs(np.diag(curvature)))
        likeness = np.nan_to_num(np.triu(curvature / np.outer(roots, roots), 1))
        first, second = np.nonzero(np.abs(likeness) > MIN_LIKENESS)
        self._pairs, self._columns = (params[first], params[second]), first
        self._likeness = np.abs(likeness[first, second])
        self._ratios = np.sign(likeness[first, second]) * roots[first] / roots[second]
        self.cost = min(len(first), -(-len(params) // 2))

    def __call__(self, chains: Chains, elements: ElementMoves) -> None:
        """Try some pairs; each exchange undoes itself, and keeps volumes."""
        rows = np.arange(len(chains.points))
        for _ in range(self.cost):
            self._offset(chains, elements)
            pair, points = (
                chains.rng.integers(len(self._ratios), size=len(rows)),
                chains.points.copy(),
            )
            first, second = (params[pair] for params in self._pairs)
            points[rows, second] = chains.points[rows, first] * self._ratios[pair]
            points[rows, first] = chains.points[rows, second] / self._ratios[pair]
            chains.try_moving(points)

    def _offset(self, chains: Chains, elements: ElementMoves) -> None:
        """Draw one element anew while its twin makes up for it, so both can enter a slab."""
        pair, points = chains.rng.integers(len(self._ratios), size=1), chains.points.copy()
        first, second = (params[pair] for params in self._pairs)
        points[:, first], log_ratios = elements.propose(
            points[:, first], chains.rng, self._columns[pair]
        )
        change = points[:, first] - chains.points[:, first]
        points[:, second] -= self._likeness[pair] * self._ratios[pair] * change
        chains.try_moving(points, log_ratios[:, 0])


def term_owners(target: Target, point: Array, params: Array, sd: Array) -> Array | None:
    """Return which of some parameters each term reads, or -1; None if any reads several.

    The parameters are moved in sets by the bits of their numbers, with each set's complement.
    """
    if not target.density.term_count or len(params) < 2:
        return None
    places = 1 << np.arange(int(len(params) - 1).bit_length())
    has_bit = np.arange(len(params)) & places[:, None] > 0
    points = np.tile(point, (2 * len(places) + 1, 1))
    points[1:, params] += np.vstack([has_bit, ~has_bit]) * sd[params] * np.cos(params + 0.5)
    terms = target.terms(points)
    by_set, by_complement = np.split(terms[1:] != terms[0], 2)
    if not np.isfinite(terms).all() or (by_set & by_complement).any():
        return None
    return np.where((by_set | by_complement).any(axis=0), places @ by_set, -1)


def differential_move(chains: Chains, archive: Array) -> None:
    """Add the difference of two earlier draws, which can lead from one mode to another.

    That is ter Braak and Vrugt's (2008) move.
    """
    rng, (count, dim) = chains.rng, chains.points.shape
    first, second = archive[rng.integers(len(archive), size=(2, count))]
    lengths = rng.choice([1.0, 1.0, 1.7 / np.sqrt(dim)], (count, 1))
    chains.try_moving(chains.points + lengths * (first - second))


class HamiltonianMove:
    """Moves the smooth `params` with the others held.

    Their precision given those is the mean square of the `gradients`.
    """

    def __init__(self, params: Array, gradients: Array, step: float) -> None:
        self._params, self.step, own = params, step, gradients[:, params]
        scales = np.maximum(np.sqrt((own**2).mean(axis=0)), np.finfo(float).tiny ** 0.25)
        factor = 1 / scales
        if len(params) <= MAX_COUPLED_DIM:
            shrinkage = len(params) / (len(params) + len(own) / 10)
            products = (own / scales).T @ (own / scales) / len(own)
            precision = (1 - shrinkage) * products + shrinkage * np.eye(len(params))
            factor = factor[:, None] * np.linalg.cholesky(np.linalg.inv(precision))
        self._metric = Gaussian(np.zeros(len(params)), factor)

    def __call__(self, chains: Chains, *, adapts: bool) -> None:
        """Follow one trajectory of each chain."""
        rng, params, metric = chains.rng, self._params, self._metric
        points, gradients = chains.points.copy(), chains.gradients
        first = momenta = rng.standard_normal((len(points), len(params)))
        steps = self.step * rng.uniform(0.3, 1.3, (len(points), 1))
        for _ in range(rng.integers(1, np.clip(round(3 / self.step), 2, MAX_LEAPFROGS) + 1)):
            momenta = momenta + steps / 2 * metric.pull(gradients[:, params])
            points[:, params] += steps * metric.push(momenta)
            values, gradients = chains.target(points)
            momenta = momenta + steps / 2 * metric.pull(gradients[:, params])
        log_ratios = (np.vecdot(first, first) - np.vecdot(momenta, momenta)) / 2
        taken = chains.accept(points, values, gradients, log_ratios)
        if adapts:
            self.step *= np.exp((taken.mean() - TARGET_ACCEPT) / 2)
