"""Each method's own estimate and readings, as a labelled dataset."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.description import Description
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, chain_count
from pymc_vbdiag.core.problem import Progress
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.result.schema import CHAINS, FACTOR, MATRIX, PAIRS

MAX_UNCONSTRAINED = 200


def evidence_groups(
    estimate: Estimate, fit: Fit | None, labels: list[str]
) -> dict[str, xr.Dataset]:
    """Return a group for each method that was asked for."""
    makers = {"affine": _affine, "marginal": _marginal, "stepwise": _stepwise}
    wanted = estimate.settings.methods
    return {name: make(estimate, fit, labels) for name, make in makers.items() if name in wanted}


def flat_dataset(
    variables: dict[str, Any],
    labels: list[str],
    coords: dict[str, Any] | None = None,
    /,
    **attrs: Any,
) -> xr.Dataset:
    """Make a dataset over the unconstrained parameters, with any further `coords`."""
    used = {
        dim for dims, _ in variables.values() for dim in ([dims] if isinstance(dims, str) else dims)
    }
    own = {dim: labels for dim in MATRIX if dim in used}
    return xr.Dataset(variables, own | (coords or {}), attrs)


def _affine(estimate: Estimate, fit: Fit | None, labels: list[str]) -> xr.Dataset:
    """Label the affine map and its moments."""
    result = estimate.survey.affine
    variables = {
        "mean": ("param", result.mean),
        "sd": ("param", result.sd),
        **_matrices(result, "cov"),
    }
    if fit is not None:
        result = replace(result, fit=fit)
        variables |= {"B": ("param", result.B), **_matrices(result, "A")}
        if "A" not in variables and result.gaussian.is_diagonal:
            variables["A_diagonal"] = ("param", result.sd / fit.sd)
    structure = "diagonal" if result.gaussian.is_diagonal else "lower"
    return flat_dataset(
        variables, labels, evals=result.evals, converged=int(result.converged), structure=structure
    )


def _marginal(estimate: Estimate, fit: Fit | None, labels: list[str]) -> xr.Dataset:
    """Label the projections and what they fix."""
    result = estimate.survey.marginal
    variables = {
        "mean": ("param", result.mean),
        "sd": ("param", result.sd),
        **_matrices(result, "cov"),
        "directions": (("direction", "param"), result.directions),
        **_readings("", "direction", result.readings),
    }
    if fit is not None:
        variables["fit_acceptance_rate"] = ("param", replace(result, fit=fit).fit_acceptance_rate)
    variables |= _whole(estimate, fit, "marginal", "mean")
    return flat_dataset(variables, labels, evals=result.evals)


def _stepwise(estimate: Estimate, fit: Fit | None, labels: list[str]) -> xr.Dataset:
    """Label the three steps' readings and their covariance."""
    result = estimate.survey.stepwise
    assert result is not None
    variables = {
        "sd": ("param", result.sd),
        **_matrices(result, "cov"),
        "axes": (("axis", "param"), result.axes),
        **_readings("conditional_", "axis", result.singles),
        **_readings("sum_", PAIRS, result.sums),
        **_readings("difference_", PAIRS, result.differences),
        "partial_correlation": (PAIRS, result.partial_correlation),
    }
    variables |= _whole(estimate, fit, "stepwise", "conditional_sd")
    names = np.array([labels[i] for i in result.params], dtype=str)
    coords = dict.fromkeys(PAIRS, names)
    return flat_dataset(
        variables, labels, coords, evals=result.evals, conditional=int(result.conditional)
    )


def chains_group(progress: Progress | None, labels: list[str]) -> dict[str, xr.Dataset]:
    """Label the draws of any chains."""
    if progress is None or progress.chains is None:
        return {}
    variables = {"point": (CHAINS, progress.chains[0]), "gradient": (CHAINS, progress.chains[1])}
    return {"chains": flat_dataset(variables, labels, divergences=progress.divergences)}


def unconstrained_group(points: Array, description: Description) -> dict[str, xr.Dataset]:
    """Label the draws of the parameters that the posterior does not show as they are."""
    hidden = np.ones(points.shape[1], dtype=bool)
    for variable in description.variables.values():
        if variable.is_identity:
            hidden[variable.own] = False
    # The smallest variables come first: they are the scales, which the others depend on most.
    _, owners, sizes = np.unique(description.owners, return_inverse=True, return_counts=True)
    kept = np.flatnonzero(hidden)
    kept = np.sort(kept[np.argsort(sizes[owners][kept], kind="stable")][:MAX_UNCONSTRAINED])
    if not len(kept):
        return {}
    variables = {
        "point": (CHAINS, points[:, kept].reshape(chain_count(len(points)), -1, len(kept)))
    }
    return {"unconstrained": flat_dataset(variables, [description.labels[i] for i in kept])}


def covariance_variables(cov: Array | LowRank) -> dict[str, tuple[Any, Array]]:
    """Label a covariance in either of its forms."""
    if not isinstance(cov, LowRank):
        return {"cov": (MATRIX, cov)}
    factor, precision = cov.dependence
    variables: dict[str, tuple[Any, Array]] = {
        "cov_diagonal": ("param", cov.diagonal),
        "cov_factor": (FACTOR, factor),
    }
    if precision is not None:
        variables["precision_pairs"] = (("entry", "end"), precision.pairs)
        variables["precision_values"] = ("entry", precision.values)
        if precision.low_rank.size:
            variables["precision_factor"] = (("param", "constraint"), precision.low_rank)
    return variables


def _matrices(result: Any, *names: str) -> dict[str, tuple[Any, Array]]:
    """Label a result's d x d matrices, if there is room for them."""
    wanted = names if result.fit.dim <= MAX_DENSE_DIM else ()
    return {name: (MATRIX, getattr(result, name)) for name in wanted}


def _whole(
    estimate: Estimate, fit: Fit | None, method: str, own: str
) -> dict[str, tuple[Any, Array]]:
    """Label any reading of all parameters, which stands in for that of a few."""
    if (reading := estimate.readings.get(method)) is None:
        return {}
    variables = {n: ("param", getattr(reading, n)) for n in (own, "sd")}
    if fit is not None:
        variables["fit_acceptance_rate"] = ("param", reading.acceptance_rate(fit.moments))
    return variables | ({} if reading.cov is None else {"cov": (MATRIX, reading.cov)})


def _readings(prefix: str, dims: Any, readings: Any) -> dict[str, tuple[Any, Array]]:
    return {
        f"{prefix}variance": (dims, readings.quadrature),
        f"{prefix}variance_vbaimh": (dims, readings.vbaimh),
        f"{prefix}acceptance_rate": (dims, readings.acceptance_rate),
        f"{prefix}matched_rate": (dims, readings.matched_rate),
    }
