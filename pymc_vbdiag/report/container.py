"""Assemble the result: ArviZ's own container, with the groups that the manual describes."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.arviz_compat import make_container
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Description
from pymc_vbdiag.diagnosis import Diagnosis
from pymc_vbdiag.report import evidence
from pymc_vbdiag.report.flags import Comparison, Tolerances, assign_flags
from pymc_vbdiag.report.user_scale import STATISTICS, compare_variable
from pymc_vbdiag.report.verdict import write_verdict
from pymc_vbdiag.version import __version__

FORMAT_VERSION = 1
STATISTIC_DIM = "statistic__"
# Flags on the user's scale rest on this many of a Gaussian's draws, however few are kept.
JUDGING_DRAWS = 4000


@np.errstate(all="ignore")
def build_result(
    diagnosis: Diagnosis,
    description: Description,
    expand: Callable[[Array], dict[str, Array]],
    rng: np.random.Generator,
    *,
    methods: Collection[str],
    draws: int,
    tolerances: Tolerances,
) -> Any:
    """Label a diagnosis; `expand` maps flat draws to the user's variables."""
    fit, estimate, survey = diagnosis.fit, diagnosis.estimate, diagnosis.survey
    flat = Comparison(fit.mean, fit.sd, *estimate.moments[:4], estimate.reliable)
    flags = assign_flags(flat, tolerances)

    points, ess = estimate.draw(draws, rng)
    posterior = _labelled(expand(points), description, ("draw",), ess=ess)
    approximation = _labelled(expand(fit.draw(draws, rng)), description, ("draw",))
    pool = estimate.weighted(JUDGING_DRAWS, rng)
    corrected, fitted = expand(pool.points), expand(fit.draw(JUDGING_DRAWS, rng))
    statistics, own_flags = {}, {}
    for name, variable in description.variables.items():
        statistics[name], own_flags[name] = compare_variable(
            variable, fitted[name], corrected[name], pool, flat, tolerances
        )

    verdict, advice = write_verdict(diagnosis, description, flat, flags, own_flags, tolerances)
    variables: dict[str, Any] = {name: ("param", values) for name, values in flat._asdict().items()}
    variables["sd_ratio"] = ("param", flat.sd_ratio)
    variables["mean_shift"] = ("param", flat.mean_shift)
    variables["flag"] = ("param", flags)
    variables |= evidence.covariance_variables(estimate.cov)
    if "cov" in variables and not fit.moments.is_diagonal:
        variables["vi_cov"] = (evidence.MATRIX, fit.moments.cov)
    groups = {
        "posterior": _as_chain(posterior),
        "approximation": _as_chain(approximation),
        "flags": _labelled(own_flags, description),
        "statistics": _labelled(statistics, description, (STATISTIC_DIM,)).assign_coords(
            {STATISTIC_DIM: list(STATISTICS)}
        ),
        "diagnostics": evidence.flat_dataset(
            variables,
            description.labels,
            evals=diagnosis.evals,
            verdict=verdict,
            advice="\n".join(advice),
            khat_vi=diagnosis.khat_vi,
            khat_corrected=estimate.khat,
            source=estimate.source,
            mean_tolerance=tolerances.mean,
            sd_tolerance=tolerances.sd,
            format_version=FORMAT_VERSION,
            pymc_vbdiag_version=__version__,
        ),
    }
    if "affine" in methods:
        groups["affine"] = evidence.affine_dataset(survey.affine, description.labels)
    if "marginal" in methods:
        groups["marginal"] = evidence.marginal_dataset(survey.marginal, description.labels)
    if survey.stepwise is not None:
        groups["stepwise"] = evidence.stepwise_dataset(survey.stepwise, description.labels)
    if diagnosis.modes is not None:
        groups["modes"] = evidence.modes_dataset(diagnosis.modes, description.labels)
    # Predictive sampling compares the model's data with these, to learn what has changed.
    for name in ("observed_data", "constant_data"):
        if data := getattr(description, name):
            groups[name] = _labelled({k: np.array(v) for k, v in data.items()}, description)
    return make_container(groups)


def _labelled(
    arrays: dict[str, Array], description: Description, leading: tuple[str, ...] = (), **attrs: Any
) -> xr.Dataset:
    """Give arrays the model's dims and coords where they fit, and ArviZ's defaults elsewhere."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        given, dims = list(description.dims.get(name, ())), []
        for axis, length in enumerate(values.shape[len(leading) :]):
            dim = given[axis] if axis < len(given) else None
            known = description.coords.get(dim) if dim else None
            if not dim or dim in dims or (known is not None and len(known) != length):
                dim, known = f"{name}_dim_{axis}", None
            dims.append(dim)
            coords[dim] = np.arange(length) if known is None else known
        variables[name] = ((*leading, *dims), values)
    return xr.Dataset(variables, coords, attrs)


def _as_chain(draws: xr.Dataset) -> xr.Dataset:
    return (
        draws.assign_coords(draw=np.arange(draws.sizes["draw"])).expand_dims(chain=[0]).copy(True)
    )
