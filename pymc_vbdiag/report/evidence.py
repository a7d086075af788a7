"""Each method's own estimate and readings, as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.description import Description
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.problem import Progress
from pymc_vbdiag.engine.estimate import Diagnosis
from pymc_vbdiag.result.schema import CHAINS, FACTOR, MATRIX, PAIRS

MAX_UNCONSTRAINED = 200
RELATIVE_TO_FIT = ["A", "A_diagonal", "B", "fit_acceptance_rate"]


def evidence_groups(diagnosis: Diagnosis, labels: list[str]) -> dict[str, xr.Dataset]:
    """Return a group for each method that was asked for, and for any restarts."""
    makers = {"affine": _affine, "marginal": _marginal, "stepwise": _stepwise}
    groups = {
        name: make(diagnosis, labels)
        for name, make in makers.items()
        if name in diagnosis.settings.methods
    }
    if not diagnosis.problem.has_fit:
        groups = {k: own.drop_vars(RELATIVE_TO_FIT, errors="ignore") for k, own in groups.items()}
    return groups | ({"modes": _modes(diagnosis, labels)} if diagnosis.modes else {})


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


def _affine(diagnosis: Diagnosis, labels: list[str]) -> xr.Dataset:
    """Label the affine map and its moments."""
    result = diagnosis.survey.affine
    variables = {
        "mean": ("param", result.mean),
        "sd": ("param", result.sd),
        "B": ("param", result.B),
        **_matrices(result, "cov", "A"),
    }
    if "A" not in variables and result.gaussian.is_diagonal:
        variables["A_diagonal"] = ("param", result.sd / result.fit.sd)
    structure = "diagonal" if result.gaussian.is_diagonal else "lower"
    return flat_dataset(
        variables, labels, evals=result.evals, converged=int(result.converged), structure=structure
    )


def _marginal(diagnosis: Diagnosis, labels: list[str]) -> xr.Dataset:
    """Label the projections and what they fix."""
    result = diagnosis.survey.marginal
    variables = {
        "mean": ("param", result.mean),
        "sd": ("param", result.sd),
        **_matrices(result, "cov"),
        "fit_acceptance_rate": ("param", result.fit_acceptance_rate),
        "directions": (("direction", "param"), result.directions),
        **_readings("", "direction", result.readings),
    }
    variables |= _whole(diagnosis, "marginal", "mean")
    return flat_dataset(variables, labels, evals=result.evals)


def _stepwise(diagnosis: Diagnosis, labels: list[str]) -> xr.Dataset:
    """Label the three steps' readings and their covariance."""
    result = diagnosis.survey.stepwise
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
    variables |= _whole(diagnosis, "stepwise", "conditional_sd")
    names = np.array([labels[i] for i in result.params], dtype=str)
    coords = dict.fromkeys(PAIRS, names)
    return flat_dataset(
        variables, labels, coords, evals=result.evals, conditional=int(result.conditional)
    )


def _modes(diagnosis: Diagnosis, labels: list[str]) -> xr.Dataset:
    """Label the modes that the restarts found."""
    modes = diagnosis.modes
    assert modes is not None
    variables = {
        "mean": (("mode", "param"), modes.mean),
        "sd": (("mode", "param"), modes.sd),
        "mass": ("mode", modes.mass),
        "relabelling": ("mode", modes.relabelling),
    }
    return flat_dataset(variables, labels, converged_restarts=modes.restarts)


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
    variables = {"point": (CHAINS, points[None, :, kept])}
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


def _whole(diagnosis: Diagnosis, method: str, own: str) -> dict[str, tuple[Any, Array]]:
    """Label any reading of all parameters, which stands in for that of a few."""
    if (reading := diagnosis.readings.get(method)) is None:
        return {}
    variables = {n: ("param", getattr(reading, n)) for n in (own, "sd", "fit_acceptance_rate")}
    return variables | ({} if reading.cov is None else {"cov": (MATRIX, reading.cov)})


def _readings(prefix: str, dims: Any, readings: Any) -> dict[str, tuple[Any, Array]]:
    return {
        f"{prefix}variance": (dims, readings.quadrature),
        f"{prefix}variance_vbaimh": (dims, readings.vbaimh),
        f"{prefix}acceptance_rate": (dims, readings.acceptance_rate),
        f"{prefix}matched_rate": (dims, readings.matched_rate),
    }
