"""Accept and check the arguments that the three methods share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import FunctionDensity
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.target import Target


def as_problem(target: Target | Callable, fit: Any, rng: np.random.Generator) -> tuple[Target, Fit]:
    """Wrap a plain log density, and SciPy distributions or a sampler."""
    if hasattr(fit, "rvs") or isinstance(fit, Sequence):
        fit = Fit.from_scipy(fit)
    elif callable(fit):
        fit = Fit.from_sampler(fit, random_seed=rng)
    elif not isinstance(fit, Fit):
        raise TypeError(
            "Expected a Fit, frozen SciPy distributions or a sampler(n, rng), "
            f"got {type(fit).__name__}. For a PyMC fit, call pymc_vbdiag.flatten first."
        )
    if not isinstance(target, Target):
        target = Target(target)
    if isinstance(target.density, FunctionDensity):
        target.density.scale = fit.sd
    return target, fit


def as_indices(params: Sequence[int] | Array | None, dim: int) -> Array:
    """Return the chosen parameters' indices; all of them by default."""
    if params is None:
        return np.arange(dim)
    indices = np.asarray(params)
    if not (
        indices.ndim == 1
        and indices.dtype.kind in "iu"
        and 0 < len(indices) == len(set(indices))
        and 0 <= indices.min() <= indices.max() < dim
    ):
        raise ValueError(f"Expected `params` to be distinct indices below {dim}, got {params!r}.")
    return indices


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless an option is one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Expected `{name}` to be one of {choices}, got {value!r}.")
