"""All that is known while the ladder is climbed, which the rungs and the judge share."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.core.target import BudgetExhausted
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.numerics.sparse.elimination import TooDense
from pymc_vbdiag.refine.estimate import Judgement
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration, explore
from pymc_vbdiag.refine.witnesses.defects import Defects
from pymc_vbdiag.refine.witnesses.directions import Direction
from pymc_vbdiag.refine.witnesses.modes import Modes
from pymc_vbdiag.refine.witnesses.symmetries import Symmetry, find_symmetries, moved_by
from pymc_vbdiag.refine.witnesses.tails import Tail, rescan_lines

# The error of a hyperparameter's profile, in sds: per hyperparameter, and per quarter of spread.
LAPLACE_ERROR = 0.025
DIFFUSE_SPREAD = 0.7


@dataclass
class Context:
    """The problem, and everything that has been measured about it.

    Attributes
    ----------
    tails : list of Tail
        The marginals and the lines that were traced.
    directions : list of Direction
        The lines with remote mass that follow no parameter.
    exploration : Exploration, optional
        The hyperparameters' latest choice, with their marginals.
    marginals : list of Profile
        The best reading so far along each of its axes.
    contradicted : array
        The parameters that an estimate got wrong, to be held from now on.
    judgements, latest
        The last word on each rung that was tried, and on the estimate that was just proposed.
    symmetries : list of Symmetry
        Those that were seen to keep parameters from settling.
    """

    problem: Problem
    settings: Settings
    survey: Survey
    rng: np.random.Generator
    tails: list[Tail] = field(default_factory=list)
    directions: list[Direction] = field(default_factory=list)
    modes: Modes | None = None
    defects: Defects = field(default_factory=Defects)
    interrupted: bool = False
    exploration: Exploration | None = None
    marginals: list[Profile] = field(default_factory=list)
    contradicted: Array = field(default_factory=no_indices)
    judgements: list[Judgement] = field(default_factory=list)
    latest: Judgement | None = None
    symmetries: list[Symmetry] = field(default_factory=list)
    _required: Array | None = None
    _all_symmetries: list[Symmetry] | None = None

    @property
    def without_variance(self) -> Array:
        """Which parameters are improper, or have tails too heavy for a variance."""
        found = self.survey.affine.unbounded.copy()
        found[[tail.param for tail in self.tails if tail.profile.heavy_tailed]] = True
        return found

    @property
    def unidentified(self) -> Array:
        """Which parameters the `symmetries` move."""
        return moved_by(self.symmetries, self.problem.fit.dim)

    def all_symmetries(self) -> list[Symmetry]:
        """Return the symmetries of the density, which are sought once."""
        if self._all_symmetries is None:
            problem, (point,) = self.problem, self.survey.affine.gaussian.draw(1, self.rng)
            self._all_symmetries = find_symmetries(problem.target, problem.hints, point, self.rng)
        return self._all_symmetries

    def blame_symmetries(self, is_to_blame: Callable[[Symmetry], bool]) -> None:
        """Add to the `symmetries`."""
        known = list(map(id, self.symmetries))
        self.symmetries = [s for s in self.all_symmetries() if id(s) in known or is_to_blame(s)]

    def note_directions(self, directions: list[Direction]) -> None:
        """Keep them, unless the mass out there may be a mere image of the mass at hand."""
        target, gaussian = self.problem.target, self.survey.affine.gaussian
        with suppress(BudgetExhausted):
            if any(
                one.leads_to_relabelling(target, self.problem.hints.simplexes) for one in directions
            ):
                return
        if directions and not any(one.is_broken_by(gaussian) for one in self.all_symmetries()):
            self.directions = directions

    def explore(self) -> Exploration | None:
        """Return the hyperparameters, chosen anew if a contradicted parameter is not among them."""
        lined = {tail.param: tail.summit for tail in self.tails if tail.is_remote}
        if self._required is None:
            # A witness may differ just because the usual hyperparameters were not yet held, and
            # holding what they govern would bend their marginal.
            self._explore(no_indices(), lined)
            if self.exploration and len(self.exploration.held):
                self.contradicted = no_indices()
        assert self._required is not None
        held = self.exploration.held if self.exploration else no_indices()
        news = self.contradicted[~np.isin(self.contradicted, np.r_[held, self._required])]
        # Where much else is far from normal too, holding a few more would not be enough.
        if len(news) and not (self.exploration and self.exploration.spread > DIFFUSE_SPREAD):
            self._explore(np.r_[self._required, news], lined)
        return self.exploration

    def holds_more(self) -> bool:
        """Return whether what was last contradicted has changed the hyperparameters."""
        before = self.exploration
        return self._required is not None and self.explore() is not before

    def distrust_profiles(self) -> None:
        """Keep of the scales' Laplace marginals only that their tails close."""
        scales = self.problem.hints.scales
        self.tails = [
            t._replace(error=np.inf) if t.is_marginal and t.param in scales else t
            for t in self.tails
        ]

    def _can_turn(self) -> bool:
        """Return whether variables can be rotated together, which leaves no conditional mode."""
        hints = self.problem.hints
        if len(hints.shapes) < 2 or len(hints.governing) or self.survey.is_large:
            return False
        return any(one.kind == "rotation" and len(one.blocks) > 1 for one in self.all_symmetries())

    def _explore(self, required: Array, lined: dict[int, Array]) -> None:
        target, self._required = self.problem.target, required
        if not self.survey.has_hessians or self._can_turn():
            return
        with suppress(BudgetExhausted, TooDense), target.limit(target.remaining / 2):
            if found := explore(self.problem, self.survey, required, lined, self.rng):
                self.exploration = found
                # Other readings of a scale depend too much on where the rest happened to be.
                stale = np.intersect1d(found.held, self.problem.hints.scales)
                self.tails = [
                    t for t in self.tails if t.param not in stale or t.profile.heavy_tailed
                ]
                self.note_marginals(found, found.profiles)
                if not self.survey.is_large:
                    self.tails += rescan_lines(
                        found.solver, found.through, found.centre, self.tails
                    )

    def note_marginals(self, exploration: Exploration, profiles: list[Profile]) -> None:
        """Add a Laplace marginal for each axis of the hyperparameters to the witnesses."""
        gaussian, axes, self.marginals = self.survey.affine.gaussian, exploration.axes, profiles
        error = LAPLACE_ERROR * (len(axes) + 4 * exploration.spread)
        for axis, (i, profile) in enumerate(zip(exploration.held.tolist(), profiles, strict=True)):
            origin = gaussian.mean[i] + gaussian.sd[i] * exploration.through[axis]
            # An axis that is not a parameter's own only shows that its tails close.
            own_error = error if np.count_nonzero(axes[:, axis]) == 1 else np.inf
            self.tails.append(Tail(i, origin, gaussian.sd[i] * axes[axis, axis], profile, own_error))
