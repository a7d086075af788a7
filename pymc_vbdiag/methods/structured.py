"""The marginal and stepwise methods for every parameter of a model, from its structure.

Projections and lines cost evaluations for each parameter. Here the sparse factor gives all the
marginals, and one quadrature gives the conditionals of a whole colour.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.laplace.conditional import Conditionals, ConditionalSolver
from pymc_vbdiag.laplace.quadrature import Quadrature
from pymc_vbdiag.methods.vbaimh import stationary_rate
from pymc_vbdiag.numerics.lines import Lines
from pymc_vbdiag.numerics.profile import Profile

NODES = 16


class WholeReading(NamedTuple):
    """One method's reading of all parameters; NaN where it has none.

    Attributes
    ----------
    cov : array, optional
        Left out where it would be too large.
    conditional_sd : array, optional
        Given all other parameters.
    conditionals : sequence, optional
        For some sets of parameters: their indices, and each one's nodes and masses as columns.
    """

    mean: Array
    sd: Array
    cov: Array | None
    conditional_sd: Array | None = None
    conditionals: Sequence[tuple[Array, Array, Array]] | None = None

    def acceptance_rate(self, proposal: Gaussian) -> Array:
        """Return that of a Gaussian's marginals, as proposals for the densities that were read."""
        if self.conditionals is None:
            return _normal_rate(self.mean, self.sd, proposal.mean, proposal.sd)
        rates = np.full(len(self.mean), np.nan)
        for params, nodes, masses in self.conditionals:
            proposed = _masses(nodes, proposal.mean[params], proposal.sd[params])
            rates[params] = stationary_rate(masses, proposed)
        return rates


def read_marginals(
    solver: ConditionalSolver,
    through: Array,
    axes: Array,
    profiles: Sequence[Profile],
    nodes: int = 3,
) -> WholeReading:
    """Average the conditional Gaussians at some `nodes` along each of the hyperparameters' axes."""
    partition = solver.partition
    middle = through + np.array([profile.mean for profile in profiles]) @ axes

    def moments(hyper: Array) -> Array:
        found = solver.at(hyper)
        point = partition.origin(hyper) + partition.lift(found.modes[0])
        both = np.array([point, solver.variances(found)[0]])
        return both if np.isfinite(found.log_marginal[0]) else both * np.nan

    rules = [_rule(profile, nodes) for profile in profiles]
    # Solved together here, the conditionals are only looked up below.
    places = [
        middle + t * axis for axis, (offsets, _) in zip(axes, rules, strict=True) for t in offsets
    ]
    solver.log_marginal(np.array([middle, *places]))
    central = moments(middle)
    (mean, within), roots = central.copy(), [np.empty((0, partition.gaussian.dim))]
    for axis, (offsets, weights) in zip(axes, rules, strict=True):
        means, variances = np.swapaxes([moments(middle + t * axis) for t in offsets], 0, 1)
        mean += weights @ means - central[0]
        within *= np.where(central[1] > 0, weights @ variances / central[1], 1.0)
        roots.append(np.sqrt(weights)[:, None] * (means - weights @ means))
    between = np.vstack(roots)
    sd, cov = np.sqrt(within + (between**2).sum(axis=0)), None
    if partition.gaussian.dim <= MAX_DENSE_DIM:
        cov = _scaled(solver, solver.at(middle), np.sqrt(within)) + between.T @ between
    return WholeReading(mean, sd, cov)


def _rule(profile: Profile, count: int) -> tuple[Array, Array]:
    """Return a rule's offsets from a profile's mean, and its weights.

    Three nodes are Gauss-Hermite's, whose middle one is free. More follow the profile's quantiles.
    """
    offsets, weights = special.roots_hermitenorm(count)
    weights /= weights.sum()
    if count > 3:
        offsets = np.interp(special.ndtr(offsets), np.cumsum(profile.mass), profile.grid)
        offsets -= weights @ offsets
    return offsets * np.sqrt(profile.variance / (weights @ offsets**2)), weights


def read_conditionals(solver: ConditionalSolver, hyper: Array) -> WholeReading:
    """Measure each variance given all else, and take the partial correlations from the Hessian.

    The covariance is conditional on the hyperparameters, for which a funnel has no Gaussian.
    """
    partition, found = solver.partition, solver.at(hyper)
    structure, origin, latent = partition.structure, partition.origin(hyper), found.modes[0]
    centre, hessians = origin + partition.lift(latent), solver.hessians(origin[None], found.states)
    curvatures, constraints = hessians.curvatures(structure.hubs), hessians.low_rank[0] ** 2
    sd, conditionals = np.full(partition.gaussian.dim, np.nan), []
    for members in filter(len, structure.members if structure.owners is not None else ()):
        quadrature = Quadrature(solver.target, partition, members[:, None], NODES)
        widths = np.abs(hessians.diagonal[0, members, None, None]) ** -0.5
        integral = quadrature.integrate(origin, latent, widths)
        if np.isfinite(integral.value):
            params, units = quadrature.params[:, 0], quadrature.units[:, 0]
            precision = integral.roots[:, 0, 0] ** -2 + constraints[:, members].sum(axis=0)
            sd[params] = units / np.sqrt(precision)
            nodes = origin[params] + units * integral.effects[..., 0]
            conditionals.append((params, nodes, integral.shares))

    laplace = partition.lift(np.abs(curvatures) ** -0.5)
    params = np.r_[partition.latent[structure.hubs], partition.hyper]
    units = np.r_[laplace[params[: len(structure.hubs)]], partition.scale]
    steps = (
        np.eye(1, partition.gaussian.dim, i)[0] * unit
        for i, unit in zip(params, units, strict=True)
    )
    for i, unit, line in zip(params, units, Lines(solver.target, centre).trace(steps), strict=True):
        if line.closed:
            sd[i] = unit * np.sqrt(line.variance)
            nodes = centre[i] + unit * line.grid[:, None]
            conditionals.append((np.array([i]), nodes, line.mass[:, None]))

    joint, cov = sd / laplace * np.sqrt(partition.variances(found.roots)[0]), None
    if partition.gaussian.dim <= MAX_DENSE_DIM:
        cov = _scaled(solver, found, joint)
    return WholeReading(centre, joint, cov, sd, conditionals)


def _scaled(solver: ConditionalSolver, found: Conditionals, sd: Array) -> Array:
    """Return a conditional Gaussian's correlations with other standard deviations."""
    root = solver.partition.lift(found.roots.push(np.eye(solver.partition.dim)[None])[0])
    root *= sd / np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)
    return root.T @ root


def _masses(nodes: Array, mean: Array, sd: Array) -> Array:
    """Return the mass of normals around each of their rows of nodes."""
    z = (nodes - mean) / sd
    return np.exp(-z * z / 2) * np.gradient(z, axis=0) / np.sqrt(2 * np.pi)


def _normal_rate(mean: Array, sd: Array, other_mean: Array, other_sd: Array) -> Array:
    # The rate is symmetric, and made where the narrower one has mass. Uneven ends avoid ties.
    middle = np.where(sd < other_sd, mean, other_mean)
    nodes = middle + np.minimum(sd, other_sd) * np.linspace(-4.1, 4.4, NODES)[:, None]
    return stationary_rate(_masses(nodes, mean, sd), _masses(nodes, other_mean, other_sd))
