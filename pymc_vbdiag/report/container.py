"""Assemble the result: ArviZ's own container, with the groups that the manual describes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import make_container
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.description import Description, Provenance
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.core.version import __version__
from pymc_vbdiag.engine.estimate import Diagnosis, Quantity
from pymc_vbdiag.report import evidence
from pymc_vbdiag.report.causes import find_causes
from pymc_vbdiag.report.labelling import as_chain, labelled
from pymc_vbdiag.report.verdict import as_clauses, write_verdict
from pymc_vbdiag.result.flags import Tolerances, assign_flags, first_decided
from pymc_vbdiag.result.refuted import mark_refuted
from pymc_vbdiag.result.schema import DERIVED, FORMAT_VERSION, MATRIX, STATISTIC_DIM, STATISTICS
from pymc_vbdiag.result.tables import tabulate, worst_first


@np.errstate(all="ignore")
def build_result(
    diagnosis: Diagnosis,
    description: Description,
    provenance: Provenance,
    tolerances: Tolerances,
    rng: np.random.Generator,
    log_likelihood: Callable[[Array], dict[str, Array]] | None = None,
    readings: dict[str, xr.Dataset] | None = None,
) -> Any:
    """Label a diagnosis, beside any `readings` that an earlier one made."""
    problem, correction, draws = diagnosis.problem, diagnosis.correction, diagnosis.settings.draws
    fit = problem.fit
    own = np.array([fit.mean, fit.sd]) if problem.has_fit else np.full((2, fit.dim), np.nan)
    own = problem.as_fitted(own)
    flat = Comparison(own[0], own[1], *correction.moments[:4], correction.reliable)
    flags = assign_flags(flat, tolerances)

    points, ess = correction.draws, correction.draws_ess
    posterior = as_chain(problem.expand(points, None), description, ess=ess)
    pointwise = log_likelihood and as_chain(log_likelihood(points), description)
    unconstrained = evidence.unconstrained_group(points, description)
    own_flags, statistics = _per_element(diagnosis, description, tolerances)
    identified = [quantity.is_identified for quantity in diagnosis.quantities.values()]
    hopeless = [quantity.is_hopeless for quantity in diagnosis.quantities.values()]
    table = tabulate(own_flags, statistics).assign(
        is_identified=np.concatenate(identified), is_hopeless=np.concatenate(hopeless)
    )
    table = worst_first(table, tolerances)
    causes = find_causes(diagnosis, description, provenance, flat, tolerances, table)
    variables: dict[str, Any] = {name: ("param", values) for name, values in flat._asdict().items()}
    variables["sd_ratio"] = ("param", flat.sd_ratio)
    variables["mean_shift"] = ("param", flat.mean_shift)
    if problem.has_fit:
        variables["flag"] = ("param", flags)
    variables |= evidence.covariance_variables(correction.cov)
    if correction.mcse_corr is not None:
        variables["mcse_corr"] = (MATRIX, correction.mcse_corr)
    if "cov" in variables and not fit.moments.is_diagonal:
        variables["vi_cov"] = (MATRIX, fit.moments.cov)
    groups = {"posterior": posterior}
    if problem.has_fit:
        approximation = as_chain(
            problem.expand(problem.as_fitted(fit.draw(draws, rng)), None), description
        )
        groups["approximation"] = approximation
    # A fit that is NaN has no draws, and every flag of it is unknown.
    if provenance.origin.kind != "none":
        groups["flags"] = own_flags
    groups |= {
        "statistics": statistics,
        "diagnostics": evidence.flat_dataset(
            variables,
            description.labels,
            evals=diagnosis.evals,
            **write_verdict(table, as_clauses(causes), has_fit=problem.has_fit),
            khat_vi=diagnosis.khat_vi,
            khat_corrected=correction.khat,
            **_evidence(diagnosis.log_evidence, problem.unnormalised),
            source=correction.source,
            backend=provenance.backend,
            mean_tolerance=tolerances.mean,
            sd_tolerance=tolerances.sd,
            data_fingerprint=provenance.fingerprint,
            log_density=diagnosis.defects.log_density,
            omitted=", ".join(description.too_large + description.failing + description.streamed),
            **(diagnosis.passes._asdict() if diagnosis.passes else {}),
            format_version=FORMAT_VERSION,
            pymc_vbdiag_version=__version__,
        ),
    }
    groups |= {"log_likelihood": pointwise} if pointwise else {}
    groups |= evidence.evidence_groups(diagnosis, description.labels)
    groups |= unconstrained | (readings or {})
    groups |= mark_refuted(groups)
    if not table["reliable"].all():
        groups |= evidence.chains_group(diagnosis.progress, description.labels)
    # Predictive sampling compares the model's data with these, to learn what has changed.
    for name in ("observed_data", "constant_data"):
        if data := getattr(description, name):
            groups[name] = labelled({k: np.array(v) for k, v in data.items()}, description)
    return make_container(groups)


def _evidence(integral: Any, unnormalised: Sequence[str]) -> dict[str, Any]:
    """Return the attributes on the evidence, which is the density's integral if that has priors."""
    value, error, obstacle = integral
    if unnormalised:
        obstacle = f"{shortlist(unnormalised)} may not integrate to one"
    return {
        "log_evidence": np.nan if obstacle else value,
        "mcse_log_evidence": np.nan if obstacle else error,
        "why_no_evidence": obstacle,
        "log_integral": value,
    }


def _per_element(
    diagnosis: Diagnosis, description: Description, tolerances: Tolerances
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the flags and the statistics of the user's variables."""
    flags, statistics = {}, {}
    for name, quantity in diagnosis.quantities.items():
        flags[name], statistics[name] = flags_and_statistics(quantity, tolerances)
    table = labelled(statistics, description, {STATISTIC_DIM: list(STATISTICS)})
    for name, variable in description.variables.items():
        table.variables[name].attrs[DERIVED] = int(variable.is_derived)
    return labelled(flags, description), table


def flags_and_statistics(quantity: Quantity, tolerances: Tolerances) -> tuple[Array, Array]:
    """Return a variable's flags, and its `STATISTICS` along a first axis."""
    own = quantity.comparison
    ess = (own.sd / own.mcse_mean) ** 2
    rows = [*own, own.sd_ratio, own.mean_shift, *quantity.quantiles, ess, quantity.rhat]
    flags = first_decided(quantity.grounds, tolerances)
    # A rough estimate can refute a fit, but it cannot confirm one.
    flags = np.where((flags == "ok") & ~own.reliable, "unknown", flags)
    statistics = np.array(rows, dtype=float).reshape(len(rows), *quantity.shape)
    return flags.reshape(quantity.shape), statistics
