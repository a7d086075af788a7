"""Draw a weighted subsample in one pass, by priority sampling (Duffield, Lund and Thorup, 2007).

A row's priority is its score over a uniform number. Those of the highest priority are kept, and
each stands for ``max(1, t / score)`` rows, where t is the highest priority left out. So sums are
unbiased in any order of the rows, and a row that matters enough is kept for certain.
"""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.rows.batches import Columns, join, take

SCORING_PAIRS = 3
# The scores add up to about the number of parameters. This share of it goes to all rows alike.
EVEN_SHARE = 0.3
# That of a row which some point cannot explain.
MAX_SCORE = 1e100


class Subsample(NamedTuple):
    """Some rows, and how many of the data's each stands for."""

    columns: Columns
    weights: Array

    @property
    def is_whole(self) -> bool:
        """Whether it is all of the data."""
        return bool((self.weights == 1).all())


class Sampling(NamedTuple):
    """How to draw a subsample: evenly, or by the rows' log-likelihoods at some `points`.

    The first point is a centre, and the others are mirrored pairs around it.
    """

    size: int
    seed: int
    points: Array | None = None
    least_score: float = 1.0

    @classmethod
    def by_leverage(
        cls, size: int, gaussian: Gaussian, count: int, rng: np.random.Generator
    ) -> "Sampling":
        """Favour those of `count` rows that tell most about some parameter of a Gaussian."""
        # Signs move every parameter equally far, where a normal draw could leave one out.
        z = rng.choice([-1.0, 1.0], (SCORING_PAIRS, gaussian.dim))
        points = gaussian.colour(np.vstack([np.zeros(gaussian.dim), z, -z]))
        return cls(size, int(rng.integers(2**63)), points, EVEN_SHARE * gaussian.dim / count)

    def scores(self, values: Array) -> Array:
        """Add each row's curvature and squared slope, from its `values` at the points."""
        centre, (above, below) = values[0], np.split(values[1:], 2)
        leverage = np.abs(above + below - 2 * centre) + (above - below) ** 2 / 4
        scores = leverage.mean(axis=0) / 2 + self.least_score
        return np.fmin(scores, MAX_SCORE)


class Candidates(NamedTuple):
    """The rows of the highest priority so far: at most one more than the subsample's `size`."""

    columns: Columns
    scores: Array
    priorities: Array
    size: int

    @classmethod
    def among(
        cls, columns: Columns, scores: Array, sampling: Sampling, key: tuple[int, ...]
    ) -> "Candidates":
        """Draw priorities for some rows, which no other rows share the `key` of."""
        uniform = 1 - np.random.default_rng([sampling.seed, *key]).random(len(scores))
        return cls(columns, scores, scores / uniform, sampling.size)._highest(sampling.size + 1)

    def merged(self, other: "Candidates") -> "Candidates":
        """Return those of both."""
        scores, priorities = (
            np.r_[self.scores, other.scores],
            np.r_[self.priorities, other.priorities],
        )
        both = Candidates(join([self.columns, other.columns]), scores, priorities, self.size)
        return both._highest(self.size + 1)

    def subsample(self) -> Subsample:
        """Weigh the rows that are kept."""
        if len(self.scores) <= self.size:
            return Subsample(self.columns, np.ones(len(self.scores)))
        kept = self._highest(self.size)
        return Subsample(kept.columns, np.maximum(self.priorities.min() / kept.scores, 1.0))

    def _highest(self, count: int) -> "Candidates":
        if len(self.scores) <= count:
            return self
        rows = np.sort(np.argpartition(self.priorities, -count)[-count:])
        return Candidates(
            take(self.columns, rows), self.scores[rows], self.priorities[rows], self.size
        )
