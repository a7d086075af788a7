"""Read what a stored result has paid for, so that a check can go on from it."""

import zlib
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arviz_compat import get_group, get_groups, make_container
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.problem import METHODS, Problem, Progress
from pymc_vbdiag.result.schema import STATISTIC_DIM
from pymc_vbdiag.result.selection import read_group

# Another backend may round the same log density differently, by this many roundings.
ROUNDINGS = 1000
WARM_UP_RHAT = 1.3
# A later estimate refutes an earlier one that is this many of their joint errors away.
REFUTING_ERRORS = 5.0
OF_OTHERS = (
    "Expected a result of the same model and data for `resume`, got one of others. Leave it out to "
    "start afresh."
)


def require_same_data(result: Any, labels: list[str], fingerprint: str) -> None:
    """Raise unless a result is of these parameters and this data."""
    found = read_group(result, "diagnostics")
    if found["param"].values.tolist() != labels or found.attrs["data_fingerprint"] != fingerprint:
        raise ValueError(OF_OTHERS)


def read_progress(result: Any, problem: Problem) -> Progress:
    """Return the affine map and any chains of a result, which must be of the same posterior."""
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
    tolerance = ROUNDINGS * target.precision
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


def better_of(earlier: Any, later: Any) -> Any:
    """Return a resumed check's result, unless it settles less than the one it set out from.

    The earlier one is kept only if it answers the same question and nothing new refutes it. It
    then takes over any longer chains, so that their cost is not lost.
    """
    old, new = get_groups(earlier), get_groups(later)
    # Nothing shows that an earlier result for streamed rows had the same prior.
    if "passes" in new["diagnostics"].attrs or not _is_same_question(old, new):
        return later
    keys = ("mean", "sd", "mcse_mean", "mcse_sd", "reliable")
    before, after = (
        np.hstack(
            [
                one.sel({STATISTIC_DIM: list(keys)}).values.reshape(len(keys), -1)
                for one in own.values()
            ]
        )
        for own in (old["statistics"], new["statistics"][list(old["statistics"])])
    )
    is_refuted = np.abs(after - before)[:2] > REFUTING_ERRORS * np.hypot(after, before)[2:4]
    # Weights that are in doubt say too little to refute anything.
    can_refute = new["diagnostics"].attrs["source"] == "chains" or after[4].any()
    if after[4].sum() >= before[4].sum() or (can_refute and is_refuted[:, before[4] > 0].any()):
        return later
    old["diagnostics"] = old["diagnostics"].assign_attrs(evals=new["diagnostics"].attrs["evals"])
    return make_container(old | ({"chains": new["chains"]} if "chains" in new else {}))


def _is_same_question(old: dict[str, xr.Dataset], new: dict[str, xr.Dataset]) -> bool:
    first, second = old["diagnostics"], new["diagnostics"]
    return (
        all(first[name].equals(second[name]) for name in ("vi_mean", "vi_sd"))
        and all(first.attrs[key] == second.attrs[key] for key in ("mean_tolerance", "sd_tolerance"))
        and set(old["statistics"]) == set(new["statistics"])
        and old["posterior"].sizes["draw"] == new["posterior"].sizes["draw"]
        and ("log_likelihood" in old or "log_likelihood" not in new)
    )


def finished_readings(result: Any) -> dict[str, xr.Dataset]:
    """Return the marginal and stepwise groups of a result that had the budget to reach chains."""
    if get_group(result, "chains") is None or "passes" in read_group(result, "diagnostics").attrs:
        return {}
    groups = {name: get_group(result, name) for name in METHODS[1:]}
    return {name: group for name, group in groups.items() if group is not None}
