"""Read a PyMC approximation as a flat fit, in the model's order."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
from pymc.variational.approximations import EmpiricalGroup, FullRankGroup, MeanFieldGroup
from pymc.variational.inference import Inference
from pymc.variational.opvi import Approximation
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable

from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Family
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.memory import require_room

# The d x d matrices that are alive at once while a full-rank fit is checked.
DENSE_COPIES = 8
# Particles give a usable covariance if there are this many distinct ones per parameter.
PARTICLES_PER_PARAMETER = 4
# A collapsed fit is given this spread, relative to its mean, so that it can still be widened.
MIN_SPREAD = 1e-6


class NotFinite(ValueError):
    """A fit holds NaN or infinity in the value variables of these `names`."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"Expected a fit with finite values inside the support, got NaN or infinity in "
            f"{names}. Fit again with a lower learning rate or scaled predictors; "
            "model.debug() checks the starting point."
        )
        self.names = names


class Part(NamedTuple):
    """An independent part of a fit: its place in the layout, its moments and any particles."""

    positions: Array
    moments: Gaussian
    particles: Array | None = None


def find_approximation(fit: Any) -> Approximation | None:
    """Return the approximation behind what the user passed, if there is one."""
    fit = fit.approx if isinstance(fit, Inference) else fit
    return fit if isinstance(fit, Approximation) else None


def family_of(approx: Approximation) -> Family | None:
    """Return the least family that holds all of an approximation's groups; None for particles."""
    if all(isinstance(group, MeanFieldGroup) for group in approx.groups):
        return "advi"
    if all(isinstance(group, MeanFieldGroup | FullRankGroup) for group in approx.groups):
        return "fullrank_advi"
    return None


def read_fit(approx: Approximation, layout: Layout) -> Fit:
    """Match the approximation's groups to the layout by name, and join them."""
    groups = approx.groups
    shapes = {name: tuple(entry[2]) for group in groups for name, entry in group.ordering.items()}
    if shapes != layout.shapes:
        own = {name: shape for name, shape in shapes.items() if layout.shapes.get(name) != shape}
        other = {name: shape for name, shape in layout.shapes.items() if shapes.get(name) != shape}
        raise ValueError(
            f"Expected a model with the fit's variables and shapes, got one that differs: the fit "
            f"has {own or 'nothing'} where the model has {other or 'nothing'}. Pass the model that "
            "was fitted, with the data that it had, or fit this one."
        )
    if any(isinstance(group, FullRankGroup) for group in groups):
        require_room(
            DENSE_COPIES * layout.dim**2,
            f"the matrices of a full-rank fit of {layout.dim:,} parameters",
            'Check a mean-field fit instead: pm.fit(method="advi").',
        )
    parts = [Part(positions_of(group, layout), *_read_group(group, layout.dim)) for group in groups]
    return join_parts(parts, layout)


def join_parts(parts: list[Part], layout: Layout) -> Fit:
    """Return the product of independent parts; it has a density if none is made of particles."""
    mean, sd = np.empty(layout.dim), np.empty(layout.dim)
    for positions, gaussian, _ in parts:
        mean[positions], sd[positions] = gaussian.mean, gaussian.sd
    if (broken := ~np.isfinite(mean + sd**2)).any():
        raise NotFinite(layout.owners(broken))
    factor = np.where(sd > 0, sd, MIN_SPREAD * np.maximum(np.abs(mean), 1))
    if sd.all() and not all(part.moments.is_diagonal for part in parts):
        factor = np.zeros((layout.dim, layout.dim))
        for positions, gaussian, _ in parts:
            factor[np.ix_(positions, positions)] = gaussian.matrix
        factor = lower_factor(factor) if np.triu(factor, 1).any() else factor
    if all(part.particles is None for part in parts):
        return Fit.from_gaussian(Gaussian(mean, factor))

    def draw(count: int, rng: np.random.Generator) -> Array:
        points = np.empty((count, layout.dim))
        for positions, gaussian, particles in parts:
            if particles is None:
                points[:, positions] = gaussian.draw(count, rng)
            else:
                # Every particle is used equally often, as far as the count allows.
                rows = rng.permutation(np.resize(rng.permutation(len(particles)), count))
                points[:, positions] = particles[rows]
        return points

    return Fit(Gaussian(mean, factor), draw)


def particle_moments(particles: Array, dim: int) -> Gaussian:
    """Return the particles' Gaussian; diagonal if they are too few or a fit's `dim` too large."""
    count, own = particles.shape
    # Offsets from one particle keep the spread of identical ones at exactly zero.
    offsets = particles - particles[0]
    mean, sd = particles[0] + offsets.mean(axis=0), offsets.std(axis=0)
    if dim > MAX_DENSE_DIM or not (np.isfinite(sd).all() and sd.all()):
        return Gaussian(mean, sd)
    if len(np.unique(particles[:, 0])) < PARTICLES_PER_PARAMETER * own:
        return Gaussian(mean, sd)
    factor = lower_factor((particles - mean).T / count**0.5)
    return Gaussian(mean, factor if (np.diag(factor) > MIN_SPREAD * sd).all() else sd)


def positions_of(group: Any, layout: Layout) -> Array:
    """Return where each of a group's coordinates lies in the layout."""
    positions = np.empty(sum(layout.indices(name).size for name in group.ordering), dtype=int)
    for name, (_, part, _, _) in group.ordering.items():
        positions[part] = layout.indices(name)
    return positions


def unpack_factor(packed: Array, dim: int) -> Array:
    """Return a full-rank group's ``L``, which PyTensor would have to compile, from ``L_tril``."""
    factor = np.zeros((dim, dim))
    factor[np.tri(dim, dtype=bool)] = packed
    np.fill_diagonal(factor, np.logaddexp(0, factor.diagonal()))
    return factor


def _read_group(group: Any, dim: int) -> tuple[Gaussian, Array | None]:
    """Return a group's moments, and its particles if it is empirical."""
    if isinstance(group, MeanFieldGroup):
        # This is `group.std`, whose softplus PyTensor would interpret element by element.
        return Gaussian(_evaluate(group.mean), np.logaddexp(0, _evaluate(group.rho))), None
    if isinstance(group, FullRankGroup):
        factor = unpack_factor(_evaluate(group.params_dict["L_tril"]), group.ddim)
        return Gaussian(_evaluate(group.mean), factor), None
    if isinstance(group, EmpiricalGroup):
        particles = _evaluate(group.histogram)
        return particle_moments(particles, dim), particles
    raise TypeError(
        f"Expected a mean-field, full-rank or empirical fit, got a {type(group).__name__}. "
        "Pass its draws instead: check(approx.sample(), model)."
    )


def _evaluate(variable: Any) -> Array:
    if isinstance(variable, SharedVariable):
        return np.array(variable.get_value(), dtype=float)
    # Not Variable.eval, which would compile and leave a cache on the user's fit.
    function = pytensor.function([], variable, mode=Mode(linker="py", optimizer=None))
    return np.array(function(), dtype=float)
