"""Assemble the result: ArviZ's own container, with the groups that the manual describes."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_vbdiag.arviz_compat import make_container
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Description, Provenance
from pymc_vbdiag.diagnosis import Diagnosis
from pymc_vbdiag.report import evidence
from pymc_vbdiag.report.flags import Comparison, Tolerances, assign_flags
from pymc_vbdiag.report.labelling import as_chain, labelled
from pymc_vbdiag.report.user_scale import STATISTICS, Expand, compare_variables, in_batches
from pymc_vbdiag.report.verdict import write_verdict
from pymc_vbdiag.version import __version__

FORMAT_VERSION = 1
STATISTIC_DIM = "statistic__"


@np.errstate(all="ignore")
def build_result(
    diagnosis: Diagnosis,
    description: Description,
    provenance: Provenance,
    expand: Expand,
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
    posterior = labelled(_expand_all(expand, description, points), description, ("draw",), ess=ess)
    del points
    own_draws = _expand_all(expand, description, fit.draw(draws, rng))
    approximation = labelled(own_draws, description, ("draw",))
    statistics, own_flags = compare_variables(
        description.variables, expand, fit, estimate, flat, tolerances, rng
    )

    verdict, advice = write_verdict(
        diagnosis, description, provenance, flat, flags, own_flags, tolerances
    )
    variables: dict[str, Any] = {name: ("param", values) for name, values in flat._asdict().items()}
    variables["sd_ratio"] = ("param", flat.sd_ratio)
    variables["mean_shift"] = ("param", flat.mean_shift)
    variables["flag"] = ("param", flags)
    variables |= evidence.covariance_variables(estimate.cov)
    if "cov" in variables and not fit.moments.is_diagonal:
        variables["vi_cov"] = (evidence.MATRIX, fit.moments.cov)
    groups = {
        "posterior": as_chain(posterior),
        "approximation": as_chain(approximation),
        "flags": labelled(own_flags, description),
        "statistics": labelled(statistics, description, (STATISTIC_DIM,)).assign_coords(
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
            data_fingerprint=provenance.fingerprint,
            omitted=", ".join(description.too_large + description.failing),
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
            groups[name] = labelled({k: np.array(v) for k, v in data.items()}, description)
    return make_container(groups)


def _expand_all(expand: Expand, description: Description, points: Array) -> dict[str, Array]:
    values: dict[str, Array] = {}
    for names in in_batches(description.variables):
        values |= expand(points, names)
    return {name: values[name] for name in description.variables}
