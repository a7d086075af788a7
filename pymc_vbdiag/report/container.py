"""Assemble the result: ArviZ's own container, with the groups that the manual describes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.comparison.quantities import Compared, compare_quantity
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import make_container
from pymc_vbdiag.core.comparison import QUANTILES
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.core.version import __version__
from pymc_vbdiag.engine.correction import Quantity
from pymc_vbdiag.engine.evidence import MAX_ERROR, NoIntegral
from pymc_vbdiag.report import evidence
from pymc_vbdiag.report.causes import find_causes
from pymc_vbdiag.report.draws import Pointwise, draw_groups
from pymc_vbdiag.report.labelling import labelled
from pymc_vbdiag.report.modes import modes_group
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.verdict import as_clauses, write_verdict
from pymc_vbdiag.result.flags import Tolerances, assign_flags, first_decided
from pymc_vbdiag.result.refuted import mark_refuted
from pymc_vbdiag.result.schema import (
    DERIVED,
    FORMAT_VERSION,
    MATRIX,
    QUANTILE_AXES,
    STATISTIC_DIM,
    STATISTICS,
    STORED_LEVELS,
)
from pymc_vbdiag.result.tables import tabulate, worst_first
from pymc_vbdiag.sample.drawn import LogIntegral

NO_INTEGRAL = {
    NoIntegral.IN_DOUBT: "the estimate is in doubt",
    NoIntegral.IMPROPER: "the posterior may be improper",
    NoIntegral.IMPRECISE: "neither weights nor chains give it to within 0.1",
    NoIntegral.OTHER_MODES: "the search for other modes did not come to an end",
    NoIntegral.SYMMETRY: "the posterior has images under a symmetry",
}


@np.errstate(all="ignore")
def build_result(
    outcome: Outcome,
    pointwise: Pointwise | None = None,
    readings: dict[str, xr.Dataset] | None = None,
) -> Any:
    """Label an outcome, beside any `readings` that an earlier check made."""
    estimate, description, compared = outcome.estimate, outcome.description, outcome.compared
    flags, statistics, quantiles, table = _per_element(outcome)
    groups = draw_groups(outcome, pointwise or {})
    # A fit that is NaN has no draws, and every flag of it is unknown.
    if outcome.provenance:
        groups["flags"] = flags
    groups |= {"statistics": statistics, "quantiles": quantiles}
    groups["diagnostics"] = _diagnostics(outcome, table)
    fit = compared.fit if compared else None
    groups |= evidence.evidence_groups(estimate, fit, description.labels)
    groups |= modes_group(outcome) | (readings or {})
    groups |= mark_refuted(groups)
    if not table["reliable"].all():
        groups |= evidence.chains_group(estimate.progress, description.labels)
    # Predictive sampling compares the model's data with these, to learn what has changed.
    for name in ("observed_data", "constant_data"):
        if data := getattr(description, name):
            groups[name] = labelled({k: np.array(v) for k, v in data.items()}, description)
    return make_container(groups)


def _diagnostics(outcome: Outcome, table: pd.DataFrame) -> xr.Dataset:
    """Return the group on the flat vector, whose attributes describe the whole check."""
    estimate, description, compared = outcome.estimate, outcome.description, outcome.compared
    flat, drawn, passes = outcome.flat, estimate.correction.drawn, estimate.effort.passes
    columns = flat._asdict() | {"sd_ratio": flat.sd_ratio, "mean_shift": flat.mean_shift}
    if compared:
        columns["flag"] = assign_flags(flat, outcome.tolerances)
    variables: dict[str, Any] = {name: ("param", values) for name, values in columns.items()}
    cov, mcse_corr, _ = estimate.correction.covariance
    variables |= evidence.covariance_variables(cov)
    if mcse_corr is not None:
        variables["mcse_corr"] = (MATRIX, mcse_corr)
    if "cov" in variables and compared and not compared.fit.moments.is_diagonal:
        variables["vi_cov"] = (MATRIX, compared.fit.moments.cov)
    clauses = as_clauses(find_causes(outcome, table))
    return evidence.flat_dataset(
        variables,
        description.labels,
        evals=outcome.evals,
        **write_verdict(table, clauses, is_of_fit=compared is not None),
        khat_vi=compared.khat if compared else np.nan,
        khat_corrected=drawn.khat,
        **_log_evidence(outcome),
        source=drawn.source,
        backend=outcome.compilation.backend,
        mean_tolerance=outcome.tolerances.mean,
        sd_tolerance=outcome.tolerances.sd,
        data_fingerprint=outcome.compilation.fingerprint,
        log_density=estimate.defects.log_density,
        omitted=", ".join(description.too_large + description.failing + description.streamed),
        **(passes._asdict() if passes else {}),
        format_version=FORMAT_VERSION,
        pymc_vbdiag_version=__version__,
    )


def _log_evidence(outcome: Outcome) -> dict[str, Any]:
    """Return the attributes on the evidence, which is the density's integral if that has priors."""
    integral, obstacle = outcome.estimate.log_integral, ""
    if isinstance(integral, NoIntegral):
        obstacle = NO_INTEGRAL[integral]
        integral = LogIntegral()
    elif not integral.error < MAX_ERROR:
        integral, obstacle = LogIntegral(), NO_INTEGRAL[NoIntegral.IMPRECISE]
    elif outcome.estimate.defects.wall:
        obstacle = "impossible values may cut a prior short"
    log_masses = outcome.compilation.log_masses
    if unnormalised := [name for name, one in log_masses.items() if not np.isfinite(one)]:
        obstacle = f"{shortlist(unnormalised)} may not integrate to one"
    return {
        "log_evidence": np.nan if obstacle else integral.value - sum(log_masses.values()),
        "mcse_log_evidence": np.nan if obstacle else integral.error,
        "why_no_evidence": obstacle,
        "log_integral": integral.value,
    }


@np.errstate(all="ignore")
def element_rows(outcome: Outcome) -> pd.DataFrame:
    """Return the table that a verdict is written from."""
    return _per_element(outcome)[-1]


def _per_element(outcome: Outcome) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset, pd.DataFrame]:
    """Return the flags, statistics and quantiles of the user's variables, and a table of them."""
    description, quantities = outcome.description, outcome.estimate.correction.variables
    flags, rows, ends = {}, {}, {}
    for name, quantity in quantities.items():
        own = outcome.compared and outcome.compared.variables[name]
        flags[name], rows[name], ends[name] = stored_arrays(
            quantity, own or compare_quantity(quantity, None), outcome.tolerances
        )
    statistics = labelled(rows, description, {STATISTIC_DIM: list(STATISTICS)})
    for name, variable in description.variables.items():
        statistics.variables[name].attrs[DERIVED] = int(variable.is_derived)
    verdicts, labelled_flags = (
        [one.verdict for one in quantities.values()],
        labelled(flags, description),
    )
    table = tabulate(labelled_flags, statistics).assign(
        is_identified=np.concatenate([one.assessment.is_identified for one in verdicts]),
        is_binary=np.concatenate([one.assessment.is_binary for one in verdicts]),
        is_hopeless=np.concatenate([one.is_hopeless for one in verdicts]),
    )
    quantiles = labelled(ends, description, QUANTILE_AXES)
    return labelled_flags, statistics, quantiles, worst_first(table, outcome.tolerances)


def stored_arrays(
    quantity: Quantity, compared: Compared, tolerances: Tolerances
) -> tuple[Array, Array, Array]:
    """Return a variable's flags, its `STATISTICS`, and its quantiles along `QUANTILE_AXES`."""
    own, intervals = compared.comparison, quantity.intervals(STORED_LEVELS)
    ess, rhat = (own.sd / own.mcse_mean) ** 2, quantity.verdict.assessment.rhat
    ends = np.isin(STORED_LEVELS, list(QUANTILES.values()))
    rows = [*own, own.sd_ratio, own.mean_shift, *compared.quantiles, *intervals.value[ends]]
    rows += [ess, rhat, intervals.reliable[ends][0]]
    flags = first_decided(compared.grounds, tolerances)
    # A rough estimate can refute a fit, but it cannot confirm one.
    flags = np.where((flags == "ok") & ~own.reliable, "unknown", flags)
    statistics = np.array(rows, dtype=float).reshape(len(rows), *quantity.shape)
    quantiles = np.array(intervals[1:], dtype=float)
    return (
        flags.reshape(quantity.shape),
        statistics,
        quantiles.reshape(*quantiles.shape[:2], *quantity.shape),
    )
