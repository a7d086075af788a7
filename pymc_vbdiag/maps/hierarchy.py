"""The map of a hierarchical posterior: a few hyperparameters, and a Gaussian given them.

Each value of the hyperparameters has its own Gaussian, so that a funnel is fitted as closely at its
narrow end as at its wide one. Groups that are far from normal are integrated out instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.covariance import Dependence, Precision
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.laplace.collapsed import CollapsedSolver
from pymc_vbdiag.laplace.conditional import ConditionalDraws, Conditionals, ConditionalSolver
from pymc_vbdiag.laplace.sparse.hessian import Hessians
from pymc_vbdiag.maps.adaptive import AdaptiveProposal
from pymc_vbdiag.maps.conditional import Conditional
from pymc_vbdiag.maps.interface import Proposal, Transform
from pymc_vbdiag.maps.linear import MAX_CONTROLLED, log_standard_normal
from pymc_vbdiag.maps.marginal import Marginal
from pymc_vbdiag.maps.straightening import Straightening
from pymc_vbdiag.numerics.profile import Profile
from pymc_vbdiag.numerics.student import student_draws

# The Newton decrement within which a Gaussian is as good a proposal as that at the mode.
DRAW_TOLERANCE = 0.1
# Where a position costs no more than this many evaluations,
CHEAP_POSITION = 8
# of at most so many terms,
CHEAP_TERMS = 20_000
# and its Gaussian's misfit is below this, so that few draws will be needed in all,
SMALL_MISFIT = 0.15
# it gets so few draws that most of the returned values of a scale are distinct.
DRAWS_AT_CHEAP_POSITION = 2
# Otherwise one hyperparameter needs few positions, so each gets this many; several share them.
DRAWS_PER_POSITION = 16
# No such position gets fewer draws than this.
FEWEST_PER_POSITION = 4
# Groups that were integrated out are drawn this often for each draw of the rest,
COPIES = 4
# if the rest has at most so many parameters.
MAX_SHARED = 16
# LAPACK does about this many operations in the time of one term of the log density.
FLOPS_PER_TERM = 250
# A conditional's sd must span this many roundings of its mean.
MIN_ROUNDINGS = 4
# A hyperparameter that is held keeps this share of its sd, so that the Gaussian is proper.
HELD_SHARE = 1e-6


@dataclass(frozen=True)
class Hierarchy:
    """The hyperparameters' log marginal along each of their axes, through one centre.

    Positions ``t`` stand for the values ``through + t @ axes``.

    Attributes
    ----------
    centre : Conditionals
        The conditional Gaussian at ``t = 0``.
    hessians : Hessians, optional
        Its precision, for a large model.
    misfit : float
        The sd of the log weights of a typical conditional.
    funnels : array
        The hyperparameters over whose bulk another parameter's sd changes severalfold.
    """

    solver: ConditionalSolver
    through: Array
    axes: Array
    profiles: list[Profile]
    marginals: list[Marginal]
    centre: Conditionals
    hessians: Hessians | None
    misfit: float
    funnels: Array

    @property
    def params(self) -> Array:
        """The hyperparameters' indices."""
        return self.solver.partition.hyper

    @property
    def hubs(self) -> Array:
        """The parameters that all others depend on; none if the Hessian is dense."""
        partition, hubs = self.solver.partition, self.centre.roots.hubs
        return (
            np.r_[self.params, partition.latent[hubs]]
            if len(hubs) < partition.dim
            else no_indices()
        )

    @cached_property
    def log_volume(self) -> float:
        """The log Jacobian from the positions and the latent coordinates to the parameters."""
        return self.solver.partition.log_volume + float(np.linalg.slogdet(self.axes).logabsdet)

    @cached_property
    def batch_shape(self) -> tuple[int, int]:
        """The draws at each position, which cost about what its Gaussian does, and their copies."""
        solver = self.solver
        # Copies share all but the groups, so the rest must be few enough for control variates.
        copies = COPIES if solver.draw_cost > 1 and solver.drawn.sum() <= MAX_SHARED else 1
        if not solver.partition.dim:
            return 1, copies
        shared = DRAWS_PER_POSITION // max(len(self.axes), 1)
        if solver.draw_cost > 1:
            return max(shared // copies, 1), copies
        rows = max(solver.target.density.term_count, solver.partition.dim)
        factoring = self.centre.roots.core.shape[1] ** 3 / (FLOPS_PER_TERM * rows)
        cost = solver.partition.structure.cost + factoring
        if cost <= CHEAP_POSITION and rows <= CHEAP_TERMS and self.misfit < SMALL_MISFIT:
            return DRAWS_AT_CHEAP_POSITION, 1
        return int(np.clip(max(shared, cost / 2), FEWEST_PER_POSITION, 2 * DRAWS_PER_POSITION)), 1

    @property
    def evals_per_draw(self) -> float:
        """About what an effective draw costs by weights, the error of their largest included."""
        solver, (draws, copies) = self.solver, self.batch_shape
        # A position takes about two Hessians.
        position = 2 * solver.partition.structure.cost if self.profiles else 0
        return float((solver.draw_cost + position / draws) / copies * np.exp(2 * self.misfit**2))

    @property
    def transform_work(self) -> int:
        """The operations of `transform` on the hubs, there and back: a cubic for each axis."""
        partition = self.solver.partition
        return 2 * len(partition.structure.hubs) * partition.dim * (1 + 4 * len(self.axes))

    @property
    def conditional_gaussian(self) -> Gaussian:
        """The centre, with each parameter's sd given all others; for a large model only."""
        assert self.hessians is not None
        partition = self.solver.partition
        sd = partition.lift(np.abs(self.hessians.curvatures(self.centre.roots.hubs)) ** -0.5)
        sd[self.params] = 0.1 * partition.scale * np.linalg.norm(self.axes, axis=0)
        return Gaussian(self.solver.centres(self.through, self.centre)[0], sd)

    def dense_conditional(self) -> Gaussian:
        """Return the Gaussian at the centre, in which the hyperparameters all but stand still."""
        cov = self.typical_covariance()
        cov[self.params, self.params] += (HELD_SHARE * self.solver.partition.scale) ** 2
        return Gaussian(self.solver.centres(self.through, self.centre)[0], np.linalg.cholesky(cov))

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """Return a new source of draws."""
        return AdaptiveProposal(self, self.solver.target, self.solver.partition.gaussian.dim, rng)

    def typical_covariance(self) -> Array:
        """Return that of the Gaussian at the centre."""
        return self.conditional_covariance(np.zeros((1, len(self.axes))))

    def draw(self, positions: Array, rng: np.random.Generator) -> Iterator[Conditional]:
        """Find the Gaussian at each position, and draw from it with slightly heavier tails."""
        solver, (draws, copies) = self.solver, self.batch_shape
        leading, drawn = self.centre.roots.hubs[:MAX_CONTROLLED], np.flatnonzero(solver.drawn)
        for rows in solver.batches(len(positions), draws * copies):
            hyper = self.through + positions[rows] @ self.axes
            found = self._conditionals(hyper)
            own, log_proposal = student_draws(len(rows) * draws, len(drawn), rng)
            z = np.zeros((len(rows), draws, solver.partition.dim))
            z[..., drawn] = own.reshape(len(rows), draws, -1)
            made, centres = solver.draw(hyper, found, z, rng, copies), solver.centres(hyper, found)
            log_ratios = made.values - log_proposal.reshape(made.values.shape)
            log_ratios += solver.log_det(found.roots)[:, None]
            if solver.partition.dim:
                # Draws that rounding moves onto their mode would get far too large a weight.
                sizes = solver.partition.magnitudes(solver.partition.origin(hyper), found.modes)
                is_blurred = (
                    found.roots.pivots < MIN_ROUNDINGS * solver.target.density.precision * sizes
                )
                log_ratios[np.isneginf(found.log_marginal) | is_blurred.any(axis=1)] = np.nan
            log_normal_ratios = (log_standard_normal(own) - log_proposal).reshape(log_ratios.shape)
            yield Conditional(
                made.points.reshape(len(rows), draws * copies, -1),
                made.values if made.moments is None else np.full_like(log_ratios, np.nan),
                log_ratios,
                z[..., leading],
                log_normal_ratios,
                centres,
                self._excess(found, made, centres, np.exp(log_normal_ratios)),
            )

    def transform(self) -> Transform:
        """Return splines through the conditionals along each axis."""
        return Straightening(self.solver, self.through, self.axes, self.profiles, self.centre)

    def conditional_covariance(self, positions: Array) -> Array:
        """Return the mean covariance of the Gaussians already found nearest to some positions."""
        partition, cov = self.solver.partition, 0.0
        for root in self.solver.known_roots(self.through + positions @ self.axes):
            columns = np.nan_to_num(partition.lift(root.push(np.eye(partition.dim)[None])[0]))
            cov += columns.T @ columns / len(positions)
        return np.asarray(cov)

    def conditional_dependence(self) -> Dependence:
        """Return what the hubs explain at the centre, and the precision of the rest."""
        partition, hessians = self.solver.partition, self.hessians
        factor, structure = partition.lift(self.centre.roots.columns[0]).T, partition.structure
        if hessians is None or not (structure.edges.size or len(structure.dense_terms)):
            return Dependence(factor)
        # Only its correlations are used, so it is scaled to a unit diagonal.
        diagonal = np.abs(hessians.diagonal[0])
        diagonal[structure.hubs] = 1.0
        values = hessians.entries[0] / np.sqrt(diagonal[structure.edges].prod(axis=0))
        low_rank = np.zeros((partition.gaussian.dim, len(structure.dense_terms)))
        low_rank[partition.latent] = (hessians.low_rank[0] / np.sqrt(diagonal)).T
        return Dependence(factor, Precision(partition.latent[structure.edges].T, values, low_rank))

    def _excess(
        self, found: Conditionals, made: ConditionalDraws, centres: Array, ratios: Array
    ) -> Array:
        """Compare the draws' moments with their Gaussian's, or with their groups' integrals."""
        offsets = made.points - centres[:, None, None]
        first, second = offsets.mean(axis=2), (offsets**2).mean(axis=2)
        variances = self.solver.root_variances(found.roots)[:, None]
        if isinstance(self.solver, CollapsedSolver) and made.moments is not None:
            params = self.solver.quadrature.params.ravel()
            means, variances[..., params] = made.moments[:, :, 0] - centres[:, None, params], 0.0
            first[..., params] -= means
            second[..., params] -= means**2 + made.moments[:, :, 1]
        both = [np.einsum("cj,cjp->cp", ratios, one) for one in (first, second - variances)]
        return np.nan_to_num(np.stack(both, axis=1), posinf=0.0, neginf=0.0) / ratios.shape[1]

    def _conditionals(self, hyper: Array) -> Conditionals:
        if not self.profiles:
            return self.solver.centred(hyper[:1], self.centre).take([0] * len(hyper))
        solver = self.solver
        solve = solver.solve if solver.is_crowded else solver.solve_and_remember
        return solver.centred(hyper, solve(hyper, max(DRAW_TOLERANCE, 10 * solver.tolerance)))
