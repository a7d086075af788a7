"""What every family generates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.density import FunctionDensity
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.periodic import EDGE

# How far an unconverged fit strays on a log or logit scale, however small the posterior's sd.
LOG_REACH = 3.0
# True correlations are kept for this many of the first coordinates.
LEADING = 100

Density = Callable[[Array], tuple[float, Array]]
Terms = Callable[[Array, Array], tuple[Array, Array]]


class Unsuitable(Exception):
    """The posterior's moments are not known well enough, or belong to a negligible region."""


class Truth(NamedTuple):
    """True moments, as in `Posterior`."""

    mean: Array
    sd: Array
    corr: Array | None = None


def mixed_correlation(weights: Array, means: Array, sd: Array, within: Array | float) -> Array:
    """Return the leading correlations of a mixture, given the mean covariance `within` it."""
    offsets = means[:, :LEADING] - weights @ means[:, :LEADING]
    corr = ((offsets.T * weights) @ offsets + within) / np.outer(sd[:LEADING], sd[:LEADING])
    np.fill_diagonal(corr, 1.0)
    return corr


@dataclass(frozen=True)
class Posterior:
    """A log density with its gradient, and its true moments.

    Attributes
    ----------
    reach : array
        The largest plausible error in an unconverged fit's means; infinite for no limit.
    hints : Hints
        What the graph of the natural PyMC model would say.
    terms : callable, optional
        Maps a point and weights to the `term_count` terms, and their weighted gradient.
    corr : array, optional
        The correlations of the `LEADING` coordinates.
    """

    description: str
    density: Density
    mean: Array
    sd: Array
    reach: Array
    hints: Hints = field(default_factory=Hints)
    terms: Terms | None = None
    term_count: int = 0
    corr: Array | None = None

    @classmethod
    def of_terms(
        cls,
        description: str,
        terms: Terms,
        count: int,
        moments: Truth,
        reach: Array,
        hints: Hints,
    ) -> "Posterior":
        """Make the posterior whose log density is the sum of `count` terms."""
        ones = np.ones(count)

        def density(x: Array) -> tuple[float, Array]:
            values, gradient = terms(x, ones)
            return values.sum(), gradient

        return cls(description, density, *moments[:2], reach, hints, terms, count, moments.corr)

    def uncorrelated(self) -> "Posterior":
        """Return this posterior, with the knowledge that it has no correlations."""
        return replace(self, corr=np.eye(min(len(self.sd), LEADING)))

    def target(self, max_evals: int | None = None) -> Target:
        """Return a new target."""
        if self.terms is None:
            return Target(self.density, grad=True, max_evals=max_evals)
        return term_target(self.terms, self.term_count, max_evals)

    def problem(self, max_evals: int | None = None) -> Problem:
        """Return what the engine is given."""
        if len(self.hints.circular):
            return periodic_problem(self.density, len(self.sd), self.hints, max_evals)
        return Problem(self.target(max_evals), len(self.sd), self.hints)


def periodic_problem(density: Density, dim: int, hints: Hints, max_evals: int | None) -> Problem:
    """Give each angle the window that a compiled model has, a box with logistic edges."""
    angles, centres = hints.circular, np.full(len(hints.circular), np.nan)

    def windowed(x: Array) -> tuple[float, Array]:
        value, gradient = density(x)
        if np.isnan(centres).any():
            return value, gradient
        above, below = (np.outer([1, -1], x[angles] - centres) - np.pi) / EDGE
        gradient = gradient.copy()
        gradient[angles] -= (special.expit(above) - special.expit(below)) / EDGE
        return value - np.logaddexp(0, [above, below]).sum(), gradient

    target = Target(windowed, grad=True, max_evals=max_evals)
    return Problem(target, dim, hints, centre_periods=partial(np.copyto, centres))


class TermDensity(FunctionDensity):
    """The density of ``function(point, weights)``: its terms, and their weighted gradient."""

    def __init__(self, function: Terms, count: int) -> None:
        def total(point: Array) -> tuple[float, Array]:
            terms, gradient = function(point, np.ones(count))
            return terms.sum(), gradient

        super().__init__(total, grad=True)
        self._function, self.term_count = function, count

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Evaluate one point after another."""
        terms, gradients = np.empty(weights.shape), np.empty(points.shape)
        for i, point in enumerate(points):
            terms[i], gradients[i] = self._function(point, weights[i])
        return terms, gradients


def term_target(function: Terms, count: int, max_evals: int | None = None) -> Target:
    """Return the target of so many terms."""
    return Target(TermDensity(function, count), max_evals=max_evals)


def beside(first: Posterior, second: Posterior) -> Posterior:
    """Join two independent posteriors."""
    split = len(first.mean)

    def density(x: Array) -> tuple[float, Array]:
        (value, gradient), (other, slope) = first.density(x[:split]), second.density(x[split:])
        return value + other, np.concatenate([gradient, slope])

    def joined(name: str) -> Array:
        return np.r_[getattr(first, name), getattr(second, name)]

    hints = {
        name: np.r_[getattr(first.hints, name), getattr(second.hints, name) + split]
        for name in ("governing", "bounded", "circular")
    }
    description = f"{first.description}, beside {second.description}"
    corr = linalg.block_diag(first.corr, second.corr)[:LEADING, :LEADING]
    moments = map(joined, ("mean", "sd", "reach"))
    return Posterior(description, density, *moments, Hints(**hints), corr=corr)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def log_integer(rng: np.random.Generator, low: int, high: int) -> int:
    """Draw a whole number from `low` to `high`, with small ones more likely."""
    return int(log_uniform(rng, low, high + 1))


def scale_hints(indices: Array, governing: Array | bool, variables: Sequence[Array] = ()) -> Hints:
    """Split scale parameters by whether they set the spread of another variable's prior."""
    mask = np.broadcast_to(governing, indices.shape)
    return Hints(
        governing=indices[mask],
        bounded=indices[~mask],
        variables=tuple(variables),
        nonlinear=no_indices(),
    )
