"""Look for other modes by repeating the affine method from spread-out starts."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine import affine
from pymc_vbdiag.numerics.student import student_draws

BUDGET_SHARE = 0.4
# Starts take turns at these multiples of each parameter's own magnitude, around zero.
REACHES = (1.0, 1.0, 4.0)
MASS_DRAWS = 200
# No restart converges in fewer evaluations, and more restarts would only repeat the others.
EVALS_PER_RESTART, MAX_RESTARTS = 32, 1000
# Two modes are distinct if this many sds apart, with a valley this deep between them.
MIN_DISTANCE = 3.0
MIN_VALLEY = 0.5
VALLEY_POINTS = 11
MIN_MASS = 1e-5
# A parameter is affected if the other modes move its log sd, or half its mean in sds, this much.
MAX_CHANGE = 0.05
# Relabelled modes agree within this in their log mass, and in each mean and log sd. Below the
# second a coordinate has not moved.
RELABELLING_TOLERANCE = 0.5
UNMOVED = 0.1


@dataclass(frozen=True)
class Modes:
    """The distinct modes that were found; the first is the one that the fit leads to.

    Attributes
    ----------
    mean, sd : array of shape (mode, d)
    mass : array of shape (mode,)
        Approximate shares of the mass of all modes found.
    relabelling : boolean array of shape (mode,)
        Whether a mode is the first one with components swapped.
    aligned : array of shape (mode, 2, d)
        The means and sds once any relabelling is undone.
    restarts : int
        How many restarts converged.
    """

    mean: Array
    sd: Array
    mass: Array
    relabelling: Array
    aligned: Array
    restarts: int

    @property
    def rivals(self) -> Array:
        """Which modes have real mass and are more than a relabelling; never the first."""
        return ~self.relabelling & (self.mass > MIN_MASS) & (np.arange(len(self.mass)) > 0)

    @property
    def affected(self) -> Array:
        """Which parameters' moments the other modes would change."""
        shift, stretch = self.errors()
        return np.maximum(shift / 2, stretch) > MAX_CHANGE

    def errors(self, span: Array | None = None) -> Array:
        """Return how far the other modes would move each mean and sd, in sds.

        A mode inside the `span` of a sample is part of that sample already.
        """
        (means, sds), shares = self.aligned.transpose(1, 0, 2), self.mass.copy()
        if span is not None:
            shares[((self.mean > span[0]) & (self.mean < span[1])).all(axis=1)] = 0.0
        shares[0] += 1 - shares.sum()
        mean = shares @ means
        sd = np.sqrt(shares @ (sds**2 + (means - mean) ** 2))
        return np.abs([mean - means[0], sd - sds[0]]) / sds[0]


def find_modes(
    target: Target, home: Gaussian, hints: Hints, restarts: int, rng: np.random.Generator
) -> Modes:
    """Restart around the origin of the unconstrained space, within a share of the budget."""
    gaussians, log_masses, converged = [home], [0.0], 0
    with suppress(BudgetExhausted), target.limit(BUDGET_SHARE * target.remaining):
        own_mass = _log_mass(target, home, rng)
        restarts = int(
            np.clip(target.remaining // EVALS_PER_RESTART, 1, min(restarts, MAX_RESTARTS))
        )
        for done, start in enumerate(_starts(home, hints.scales, restarts, rng)):
            with target.limit(2 * target.remaining / (restarts - done + 1)):
                found = affine(
                    target,
                    Fit.normal(start, home.sd),
                    structure="diagonal" if home.is_diagonal else "lower",
                    random_seed=rng,
                )
            converged += found.converged
            if found.converged and all(
                _distinct(target, found.gaussian, known) for known in gaussians
            ):
                log_masses.append(_log_mass(target, found.gaussian, rng) - own_mass)
                gaussians.append(found.gaussian)
    own = np.array([[gaussian.mean, gaussian.sd] for gaussian in gaussians])
    aligned = np.array([_align(home, gaussian, hints.simplexes) for gaussian in gaussians])
    mismatch = _mismatch(aligned.transpose(1, 0, 2), own[0]).max(axis=1)
    relabelling = np.maximum(mismatch, np.abs(log_masses)) < RELABELLING_TOLERANCE
    relabelling[0] = False
    aligned = np.where(relabelling[:, None, None], aligned, own)
    mass = special.softmax(np.nan_to_num(log_masses))
    return Modes(own[:, 0], own[:, 1], mass, relabelling, aligned, converged)


def _starts(home: Gaussian, scales: Array, count: int, rng: np.random.Generator) -> Array:
    """Spread starts evenly, in mirrored pairs; a scale stays near its own size."""
    half = 2 * stats.qmc.LatinHypercube(home.dim, rng=rng).random(-(-count // 2)) - 1
    reach = np.resize(REACHES, len(half))[:, None] * (2 + 1.5 * np.abs(home.mean) + 3 * home.sd)
    reach[:, scales] = 1.0
    centre = np.zeros(home.dim)
    centre[scales] = home.mean[scales]
    return centre + np.stack([half * reach, -half * reach], axis=1).reshape(-1, home.dim)[:count]


def _distinct(target: Target, one: Gaussian, other: Gaussian) -> bool:
    if (np.abs(one.mean - other.mean) < np.minimum(one.sd, other.sd)).all():
        return False
    distances = np.linalg.norm(one.whiten(other.mean)), np.linalg.norm(other.whiten(one.mean))
    if max(distances) < MIN_DISTANCE:
        return False
    values, _ = target(np.linspace(one.mean, other.mean, VALLEY_POINTS))
    return bool(values.min() < min(values[0], values[-1]) - MIN_VALLEY)


def _log_mass(target: Target, gaussian: Gaussian, rng: np.random.Generator) -> float:
    z, log_proposal = student_draws(MASS_DRAWS, gaussian.dim, rng)
    return special.logsumexp(target(gaussian.colour(z))[0] - log_proposal) + gaussian.log_det


def _align(home: Gaussian, other: Gaussian, simplexes: tuple[Array, ...]) -> Array:
    """Return another mode's means and sds, in the order in which they best match those at home."""
    own, theirs = (_with_last_shares(gaussian, simplexes) for gaussian in (home, other))
    return theirs[:, _matching(own, theirs, UNMOVED)[: home.dim]]


def _matching(own: Array, theirs: Array, unmoved: float) -> Array:
    order, moved = np.arange(own.shape[1]), np.flatnonzero(_mismatch(theirs, own) > unmoved)
    if len(moved) <= MAX_DENSE_DIM:
        cost = _mismatch(theirs[:, moved], own[:, moved, None])
        order[moved] = moved[optimize.linear_sum_assignment(cost**2)[1]]
    return order


def _with_last_shares(gaussian: Gaussian, simplexes: tuple[Array, ...]) -> Array:
    """Return means and sds, with each simplex's implied last, so that a swap permutes them."""
    columns = [np.array([gaussian.mean, gaussian.sd])]
    for rows in simplexes:
        roots = gaussian.sd[rows] if gaussian.is_diagonal else gaussian.factor[rows].sum(axis=1)
        columns.append(np.array([-gaussian.mean[rows].sum(axis=1), np.linalg.norm(roots, axis=1)]))
    return np.hstack(columns)


def _mismatch(other: Array, own: Array) -> Array:
    """Compare two pairs of means and sds."""
    return np.maximum(np.abs(other[0] - own[0]) / own[1], np.abs(np.log(other[1] / own[1])))
