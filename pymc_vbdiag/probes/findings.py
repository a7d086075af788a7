"""Run the probes, and keep what they found in one record that never changes."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.maps.hierarchy import Hierarchy
from pymc_vbdiag.methods.survey import FAR_FROM_NORMAL, Survey
from pymc_vbdiag.modes.symmetries import Symmetry, find_symmetries
from pymc_vbdiag.probes.tails import (
    Reached,
    Tail,
    lines_through,
    measured_marginals,
    scan_lines,
)

# Lines may take this share of the budget.
SCAN_SHARE = 0.25
# Lines leave at least this much of a small budget for draws.
EVALS_KEPT_FOR_DRAWS = 200
# The error of a hyperparameter's profile, in sds: per hyperparameter, and per quarter of misfit.
LAPLACE_ERROR = 0.025


@dataclass(frozen=True)
class Findings:
    """What is known about the posterior apart from any sample.

    Attributes
    ----------
    unbounded : boolean array
        The parameters in which the affine method found no limit.
    tails : tuple
        The marginals and the lines that were traced.
    symmetries : list, optional
        Those of the density, once they have been sought.
    reached : Reached, optional
        Where an earlier sample's weights found mass.
    confirmed : array
        The parameters whose lines go through draws of chains.
    """

    unbounded: Array
    tails: tuple[Tail, ...] = ()
    symmetries: list[Symmetry] | None = None
    reached: Reached | None = None
    confirmed: Array = field(default_factory=no_indices)

    @property
    def remote(self) -> Array:
        """The parameters whose lines found remote mass."""
        return np.unique([tail.param for tail in self.tails if tail.is_remote]).astype(int)

    @property
    def without_variance(self) -> Array:
        """Which parameters are improper, or have tails too heavy for a variance."""
        found = self.unbounded.copy()
        found[[tail.param for tail in self.tails if tail.profile.heavy_tailed]] = True
        return found

    def remote_values(self, gaussian: Gaussian) -> dict[int, Array]:
        """Return where each parameter's line found remote mass, in a Gaussian's sds."""
        lines = {tail.param: tail.summit for tail in self.tails if tail.is_remote}
        return {i: (summit - gaussian.mean[i]) / gaussian.sd[i] for i, summit in lines.items()}

    def with_symmetries(
        self, problem: Problem, survey: Survey, rng: np.random.Generator
    ) -> "Findings":
        """Seek the symmetries, unless that has been done."""
        if self.symmetries is not None:
            return self
        found = find_symmetries(problem.target, problem.hints, survey.affine.gaussian, rng)
        return replace(self, symmetries=found)

    def retraced(
        self, target: Target, gaussian: Gaussian, anchors: Array, params: Array
    ) -> "Findings":
        """Replace some parameters' lines by lines through other `anchors`."""
        tails = [one for one in self.tails if one.is_marginal or one.param not in params]
        for anchor in anchors:
            tails += lines_through(target, gaussian, anchor, params)
        return replace(self, tails=tuple(tails))

    def with_marginals(self, hierarchy: Hierarchy, hints: Hints) -> "Findings":
        """Add the hyperparameters' Laplace marginals, in place of other readings of the scales.

        Those depend too much on where the rest happened to be. No projection is kept if it had to
        maximise over a centred scale, at whose zero the density has no bound.
        """
        gaussian, axes = hierarchy.solver.partition.gaussian, hierarchy.axes
        stale = np.intersect1d(hierarchy.params, hints.scales)
        misleads = np.isin(hierarchy.params, hints.governing).any()

        def is_stale(tail: Tail) -> bool:
            return tail.param in stale or bool(misleads and tail.is_marginal)

        tails = [tail for tail in self.tails if tail.profile.heavy_tailed or not is_stale(tail)]
        for axis, i in enumerate(hierarchy.params.tolist()):
            origin = gaussian.mean[i] + gaussian.sd[i] * hierarchy.through[axis]
            # An axis that is not a parameter's own only shows that its tails close.
            is_own = np.count_nonzero(axes[:, axis]) == 1
            error = LAPLACE_ERROR * (len(axes) + 4 * hierarchy.misfit) if is_own else np.inf
            unit = gaussian.sd[i] * axes[axis, axis]
            tails.append(Tail(i, origin, unit, hierarchy.profiles[axis], error))
        return replace(self, tails=tuple(tails))


def probe(
    problem: Problem,
    survey: Survey,
    hierarchy: Hierarchy | None,
    symmetries: list[Symmetry] | None,
    rng: np.random.Generator,
) -> Findings:
    """Look for long tails and remote mass, and for the `symmetries` unless those are known.

    A large model's affine map is rough, so its lines go through the centre of its `hierarchy`.
    """
    target, hints, gaussian = problem.target, problem.hints, survey.affine.gaussian
    found = Findings(survey.affine.unbounded, tuple(measured_marginals(survey)), symmetries)
    if not found.unbounded.any():
        around = hierarchy.conditional_gaussian if hierarchy else gaussian
        with target.limit(
            min(SCAN_SHARE * target.remaining, target.remaining - EVALS_KEPT_FOR_DRAWS)
        ):
            lines = scan_lines(target, around, no_indices() if hierarchy else survey.suspects, rng)
        lines = [line for line in lines if not (hierarchy and line.param in hierarchy.params)]
        found = replace(found, tails=(*found.tails, *lines))
    if hierarchy:
        found = found.with_marginals(hierarchy, hints)
    if survey.departure.max() > FAR_FROM_NORMAL and not survey.centre.is_large:
        found = found.with_symmetries(problem, survey, rng)
    return found
