"""Look for other modes by repeating the affine method from spread-out starts."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.methods.affine import affine
from pymc_vbdiag.refine.weights import student_draws

BUDGET_SHARE = 0.4
# Starts take turns at these multiples of each parameter's own magnitude, around zero.
REACHES = (1.0, 1.0, 4.0)
MASS_DRAWS = 200
# Two modes are distinct if this many sds apart, with a valley this deep between them.
MIN_DISTANCE = 3.0
MIN_VALLEY = 0.5
VALLEY_POINTS = 11
MIN_MASS = 1e-3
# A parameter is affected if the other modes move its log sd, or half its mean in sds, this much.
MAX_CHANGE = 0.05
# Relabelled modes agree within this in their log mass, and in each mean and log sd.
RELABELLING_TOLERANCE = 0.5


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
    restarts : int
        How many restarts converged.
    """

    mean: Array
    sd: Array
    mass: Array
    relabelling: Array
    restarts: int

    @property
    def rivals(self) -> Array:
        """Which modes have real mass and are more than a relabelling; never the first."""
        return ~self.relabelling & (self.mass > MIN_MASS) & (np.arange(len(self.mass)) > 0)

    @property
    def affected(self) -> Array:
        """Which parameters' moments the rival modes would change."""
        shares = np.where(self.rivals, self.mass, 0.0)
        shares[0] = 1 - shares.sum()
        mean = shares @ self.mean
        sd = np.sqrt(shares @ (self.sd**2 + (self.mean - mean) ** 2))
        change = np.maximum(np.abs(np.log(sd / self.sd[0])), np.abs(mean - self.mean[0]) / sd / 2)
        return change > MAX_CHANGE


def find_modes(
    target: Target, home: Gaussian, hints: Hints, restarts: int, rng: np.random.Generator
) -> Modes:
    """Restart around the origin of the unconstrained space, within a share of the budget."""
    frames, log_masses, converged = [home], [0.0], 0
    scales = np.r_[hints.governing, hints.bounded]
    with suppress(BudgetExhausted), target.limit(BUDGET_SHARE * target.remaining):
        own_mass = _log_mass(target, home, rng)
        for done, start in enumerate(_starts(home, scales, restarts, rng)):
            with target.limit(2 * target.remaining / (restarts - done + 1)):
                found = affine(
                    target,
                    Fit.normal(start, home.sd),
                    structure="diagonal" if home.is_diagonal else "lower",
                    random_seed=rng,
                )
            converged += found.converged
            if found.converged and all(_distinct(target, found.frame, known) for known in frames):
                log_masses.append(_log_mass(target, found.frame, rng) - own_mass)
                frames.append(found.frame)
    relabelling = [
        abs(log_mass) < RELABELLING_TOLERANCE and _is_relabelling(home, frame, scales)
        for frame, log_mass in zip(frames, log_masses, strict=True)
    ]
    return Modes(
        np.array([frame.mean for frame in frames]),
        np.array([frame.sd for frame in frames]),
        special.softmax(np.nan_to_num(log_masses)),
        np.array(relabelling),
        converged,
    )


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


def _log_mass(target: Target, frame: Gaussian, rng: np.random.Generator) -> float:
    z, log_proposal = student_draws(MASS_DRAWS, frame.dim, rng)
    return special.logsumexp(target(frame.colour(z))[0] - log_proposal) + frame.log_det


def _is_relabelling(home: Gaussian, other: Gaussian, scales: Array) -> bool:
    """Return whether the parameters that moved took each other's places.

    Bounded ones need not: the coordinates of mixture weights change in other ways under a swap.
    """
    moved = np.flatnonzero(np.abs(other.mean - home.mean) > RELABELLING_TOLERANCE * home.sd)
    swapped = np.setdiff1d(moved, scales) if len(np.setdiff1d(moved, scales)) else moved
    mismatch = np.maximum(
        np.abs(other.mean[swapped, None] - home.mean[swapped]) / home.sd[swapped],
        np.abs(np.log(other.sd[swapped, None] / home.sd[swapped])),
    )
    matched = mismatch[optimize.linear_sum_assignment(mismatch > RELABELLING_TOLERANCE)]
    excused = np.isin(swapped, scales)
    agree = matched < RELABELLING_TOLERANCE
    return bool(agree.sum() >= 2 and (agree | excused).all())
