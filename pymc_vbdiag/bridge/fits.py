"""Read a PyMC approximation as a flat fit, in the model's order."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.variational.approximations import EmpiricalGroup, FullRankGroup, MeanFieldGroup
from pymc.variational.inference import Inference
from pymc.variational.opvi import Approximation
from pytensor.compile.mode import Mode

from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor


def as_approximation(approx: Any, model: Any) -> Approximation:
    """Return the approximation behind what the user passed."""
    if isinstance(approx, Inference):
        approx = approx.approx
    if isinstance(approx, Approximation):
        return approx
    advice = "Fit the model first: approx = pm.fit()."
    if isinstance(approx, pm.Model) and isinstance(model, Approximation | Inference):
        advice = "The arguments are swapped: call check(approx, model)."
    raise TypeError(f"Expected the result of pm.fit, got {type(approx).__name__}. {advice}")


def read_fit(approx: Approximation, layout: Layout) -> Fit:
    """Match the approximation's groups to the layout by name, and join them."""
    shapes = {name: entry[2] for group in approx.groups for name, entry in group.ordering.items()}
    if {name: tuple(shape) for name, shape in shapes.items()} != layout.shapes:
        raise ValueError(
            f"Expected a model with the fit's variables {shapes}, got one with {layout.shapes}. "
            "Pass the model that was fitted, or fit this one."
        )
    parts = [(_positions(group, layout), *_read_group(group)) for group in approx.groups]
    mean, variance = np.empty(layout.dim), np.empty(layout.dim)
    for positions, gaussian, _ in parts:
        mean[positions], variance[positions] = gaussian.mean, gaussian.sd**2
    if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
        broken = ~np.isfinite(mean + variance)
        names = [name for name, part in layout.slices.items() if broken[part].any()]
        raise ValueError(
            f"Expected a fit with finite values, got NaN or infinity in {names}. Fit again with a "
            "lower learning rate or scaled predictors; model.debug() checks the starting point."
        )
    factor = np.sqrt(variance)
    if not all(gaussian.is_diagonal for _, gaussian, _ in parts):
        factor = np.zeros((layout.dim, layout.dim))
        for positions, gaussian, _ in parts:
            factor[np.ix_(positions, positions)] = gaussian.matrix
        factor = lower_factor(factor)
    if all(particles is None for _, _, particles in parts):
        return Fit.from_gaussian(Gaussian(mean, factor))

    def draw(count: int, rng: np.random.Generator) -> Array:
        points = np.empty((count, layout.dim))
        for positions, gaussian, particles in parts:
            own = gaussian.draw(count, rng) if particles is None else rng.choice(particles, count)
            points[:, positions] = own
        return points

    return Fit(Gaussian(mean, factor), draw)


def _positions(group: Any, layout: Layout) -> Array:
    """Return where each of a group's coordinates lies in the layout."""
    positions = np.empty(sum(layout.indices(name).size for name in group.ordering), dtype=int)
    for name, (_, part, _, _) in group.ordering.items():
        positions[part] = layout.indices(name)
    return positions


def _read_group(group: Any) -> tuple[Gaussian, Array | None]:
    """Return a group's moments, and its particles if it is empirical."""
    if isinstance(group, MeanFieldGroup):
        return Gaussian(_evaluate(group.mean), _evaluate(group.std)), None
    if isinstance(group, FullRankGroup):
        return Gaussian(_evaluate(group.mean), _evaluate(group.L)), None
    if isinstance(group, EmpiricalGroup):
        particles = _evaluate(group.histogram)
        return Gaussian(particles.mean(axis=0), particles.std(axis=0)), particles
    raise TypeError(
        f"Expected a mean-field, full-rank or empirical fit, got a {type(group).__name__}."
    )


def _evaluate(variable: Any) -> Array:
    # Not Variable.eval, which would compile and leave a cache on the user's fit.
    function = pytensor.function([], variable, mode=Mode(linker="py", optimizer=None))
    return np.array(function(), dtype=float)
