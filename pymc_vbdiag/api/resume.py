"""Read what a stored result has paid for, so that a check can go on from it."""

import zlib
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.bridge.compiled import CompiledModel
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.problem import METHODS, Problem, Progress
from pymc_vbdiag.result.schema import STATISTIC_DIM
from pymc_vbdiag.result.selection import read_group

# Another backend may round the same log density differently, by this many roundings.
BACKEND_ROUNDINGS = 1000
# Chains with a larger R-hat were still warming up.
WARM_UP_RHAT = 1.3
OF_OTHERS = (
    "Expected a result of the same model and data for `resume`, got one of others. Leave it out to "
    "start afresh."
)


def taken_over(result: Any, compiled: CompiledModel) -> CompiledModel:
    """Add what a result has paid for, and raise unless it is of the same posterior."""
    found, problem = read_group(result, "diagnostics"), compiled.problem
    has_same_data = found.attrs["data_fingerprint"] == compiled.compilation.fingerprint
    if found["param"].values.tolist() != compiled.description.labels or not has_same_data:
        raise ValueError(OF_OTHERS)
    # A result for streamed rows was of another subsample.
    if compiled.density.tall is not None:
        return compiled
    return replace(compiled, problem=replace(problem, progress=_read_progress(result, problem)))


def _read_progress(result: Any, problem: Problem) -> Progress:
    """Return the affine map and any chains of a result."""
    if not _has_same_density(result, problem):
        raise ValueError(OF_OTHERS)
    affine, stored = get_group(result, "affine"), get_group(result, "chains")
    progress = Progress()
    if stored is not None and not _are_far_apart(result):
        chains = np.array([stored["point"].values, stored["gradient"].values])
        progress = Progress(chains=chains, divergences=int(stored.attrs["divergences"]))
    # A map that a small budget cut short is worth less than a new one.
    if affine is None or not (affine.attrs["converged"] or stored is not None):
        return progress
    factor = affine["sd"].values
    if affine.attrs["structure"] == "lower" and "cov" in affine:
        values, vectors = np.linalg.eigh(affine["cov"].values / np.outer(factor, factor))
        factor = lower_factor(factor[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15)))
    gaussian = Gaussian(affine["mean"].values, factor)
    return progress._replace(gaussian=gaussian, converged=bool(affine.attrs["converged"]))


def _are_far_apart(result: Any) -> bool:
    """Return whether a result's chains were still warming up, which no later draws could mend."""
    rhat = read_group(result, "statistics").sel({STATISTIC_DIM: "r_hat"})
    # Variables that a symmetry moves stay apart in any run, so every variable must show it.
    return all(np.mean(own.values > WARM_UP_RHAT) > 0.5 for own in rhat.values())


def _has_same_density(result: Any, problem: Problem) -> bool:
    """Compare one stored evaluation with a new one, which shows any change of a prior."""
    found, chains, target = (
        read_group(result, "diagnostics"),
        get_group(result, "chains"),
        problem.target,
    )
    tolerance = BACKEND_ROUNDINGS * target.density.precision
    if target.remaining < 1:
        return True
    if np.isfinite(stored := found.attrs.get("log_density", np.nan)):
        return bool(
            np.isclose(target.at(found["mean"].values)[0], stored, rtol=tolerance, atol=1e-6)
        )
    if chains is None:
        return True
    # Angles are kept to one period by a term that the model itself does not have.
    pair = np.array([target.at(chains["point"].values[0, 0])[1], chains["gradient"].values[0, 0]])
    new, old = np.delete(pair, problem.hints.circular, axis=1)
    return np.allclose(new, old, rtol=0, atol=np.sqrt(tolerance) * np.abs(old).max(initial=0))


def fresh_generator(result: Any, rng: np.random.Generator) -> np.random.Generator:
    """Return a generator that does not replay a result's draws, even if the seed is the same."""
    chains = get_group(result, "chains")
    state = read_group(result, "diagnostics")["mean"] if chains is None else chains["point"]
    return np.random.default_rng([int(rng.integers(2**63)), zlib.crc32(state.values.tobytes())])


def finished_readings(result: Any, methods: Collection[str]) -> dict[str, xr.Dataset]:
    """Return the marginal and stepwise groups of a result that had the budget to reach chains."""
    if get_group(result, "chains") is None or "passes" in read_group(result, "diagnostics").attrs:
        return {}
    groups = {name: get_group(result, name) for name in METHODS[1:] if name in methods}
    return {name: group for name, group in groups.items() if group is not None}
