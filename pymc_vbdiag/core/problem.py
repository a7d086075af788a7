"""What the engine is given: a posterior on one flat vector, and the user's choices."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import Target

METHODS = ("affine", "marginal", "stepwise")
# The default budget of a costly model. What a cheap one gets beyond that is meant for draws.
USUAL_BUDGET = 50_000
# The default budget is what fits into this many seconds,
BUDGET_SECONDS = 300.0
# up to this many evaluations.
MAX_BUDGET = 2_000_000
# Rough seconds for an evaluation's call,
CALL_COST = 1e-4
# for each parameter or observation,
ROW_COST = 5e-8
# and for each number in the data.
DATA_COST = 1e-9
# A model with at most so many parameters is small,
SMALL_DIM = 12
# and one whose evaluation takes so many operations is costly.
COSTLY_WORK = 3_000_000


def affordable_evals(rows: int, values: int, other_seconds: float = 0.0) -> int:
    """Return the default budget for a model with so many rows, and numbers in its data."""
    cost = CALL_COST + ROW_COST * rows + DATA_COST * values + other_seconds
    return int(np.clip(round(BUDGET_SECONDS / cost, -4), USUAL_BUDGET, MAX_BUDGET))


class Progress(NamedTuple):
    """What an earlier check of the same posterior has paid for.

    Attributes
    ----------
    gaussian, converged
        The affine method's Gaussian, if that is worth keeping.
    chains : array of shape (2, chain, draw, d), optional
        The points of its chains, and the gradients there.
    divergences : int
        How many of those draws diverged.
    """

    gaussian: Gaussian | None = None
    converged: bool = False
    chains: Array | None = None
    divergences: int = 0


@dataclass(frozen=True)
class Problem:
    """A posterior of `dim` parameters.

    Attributes
    ----------
    variables : mapping
        The user's variables to report on. ``expand(points, names)`` returns their values.
    initial_point : callable, optional
        Returns a place to begin at, where there is no start or that has no mass.
    draw_prior : callable, optional
        ``draw_prior(params, count, rng)`` returns rows of values for some parameters, or NaN.
    centre_periods : callable
        Makes the target keep the period around these values of the angles among the `hints`; NaN
        stands for all periods.
    """

    target: Target
    dim: int
    hints: Hints = field(default_factory=Hints)
    variables: Mapping[str, Variable] = field(default_factory=dict)
    expand: Callable[[Array, Sequence[str] | None], dict[str, Array]] = lambda points, names: {}
    progress: Progress = field(default_factory=Progress)
    initial_point: Callable[[], Array] | None = None
    draw_prior: Callable[[Array, int, np.random.Generator], Array] | None = None
    centre_periods: Callable[[Array], None] = lambda centres: None

    @property
    def is_small_and_costly(self) -> bool:
        """Whether there are few parameters, and one evaluation takes longer than all around it."""
        work = getattr(self.target.density.kernel, "work", 0)
        return self.dim <= SMALL_DIM and (self.hints.is_opaque or work >= COSTLY_WORK)

    def values_of(self, name: str, points: Array) -> Array:
        """Return one variable's elements, a row for each point."""
        return self.expand(points, [name])[name].reshape(len(points), -1)


class Observer:
    """Follows a check as it runs. This one does nothing with what it is told."""

    def begins(self, stage: str) -> None:
        """Note the name of a stage."""

    def reads(self, passes: int, rows: int) -> None:
        """Note which pass over streamed data this is, and the rows that it has read."""

    def counts(self, evals: Callable[[], float]) -> None:
        """Note what returns the evaluations so far."""

    def located(self, best: Gaussian) -> None:
        """Note the Gaussian on which the affine method converged."""

    def judged(self, settled: float, work_left: float) -> None:
        """Note the share of the elements that are settled, and the work left over the stage's."""


@dataclass(frozen=True)
class Settings:
    """The options of `check` that the numerics read.

    Attributes
    ----------
    wanted : array, optional
        The parameters that the user asked about, if not all.
    coordinates : Gaussian, optional
        Those for the marginal and stepwise methods, in place of the affine method's.
    restarts : int, optional
        The fewest starts of the search for other modes; 0 for no search.
    observer : Observer
        Is told how the work goes.
    usual_budget : int
        The part of the budget that is open to all work. The rest is for what users read first.
    """

    methods: Collection[str] = METHODS
    refine: bool = True
    wanted: Array | None = None
    coordinates: Gaussian | None = None
    draws: int = 1000
    restarts: int | None = None
    observer: Observer = field(default_factory=Observer)
    usual_budget: int = USUAL_BUDGET
