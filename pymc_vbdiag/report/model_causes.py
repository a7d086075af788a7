"""Causes that lie in the model or its data, and not in the shape of the posterior."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import (
    Batching,
    Breakdown,
    Compilation,
    Family,
    Library,
    Provenance,
)
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.probes.defects import Defects
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.refits import from_correction

NAMED = 3
# For an estimate that failed, this share of a ruinous rounding error is worth naming.
NOTABLE_ROUNDING = 0.1
MAX_START_SIGMA = 0.1
GRADIENT_CURES = {
    "switch": "keep both branches of the switch finite, and rewrite what overflows",
    "cholesky": "if the covariance is all but singular there, add more jitter to its diagonal",
    "": 'look for what overflows with `model.debug(fn="dlogp")`',
}


class Cause(NamedTuple):
    """A clause that says what was found, and any that says what to do; that may end with code."""

    what: str
    cure: str = ""


def some(names: Iterable[str]) -> str:
    """Join the first few distinct names."""
    return shortlist(list(dict.fromkeys(names)), NAMED)


def batching_causes(batching: Batching) -> list[Cause]:
    """Say how the density that was fitted differs from the one that was checked."""
    causes = []
    if batching.is_outgrown:
        causes.append(
            Cause(
                "the fit seems to have seen other rows than the model's containers hold, so those "
                "may be only a batch",
                "pass all the rows, `pm_vbdiag.check(approx, model, data=batches)`",
            )
        )
    if batching.missing_rows:
        causes.append(
            Cause(
                f"the data has {batching.missing_rows:,} rows fewer than total_size says",
                "if a loader drops its last short batch, pass its source instead",
            )
        )
    if batching.unscaled:
        causes.append(
            Cause(
                f"there is no total_size on the minibatched {shortlist(batching.unscaled, NAMED)}, "
                "so the fit took one batch for all the data",
                "set total_size to the number of rows, and fit again",
            )
        )
    for name, factor in batching.misscaled.items():
        what = f"the total_size of {name} is {factor:.4g} times the size of its data"
        causes.append(Cause(what, "set it to the number of rows, and fit again"))
    for name, factor in batching.weighted.items():
        what = f"each row of {name} counts {factor:.4g} times by its total_size, as in the fit"
        causes.append(Cause(what, "if these rows are a sample, pass a model of the full data"))
    if batching.uncertain:
        causes.append(
            Cause(
                f"the log density of {shortlist(batching.uncertain, NAMED)} may hold a factor for "
                "batches, which would count the full data too often",
                "scale it by total_size alone, or pass a model of the full data",
            )
        )
    if batching.unpaired:
        causes.append(
            Cause(
                f"the rows of {shortlist(batching.unpaired, NAMED)} come from separate "
                "pm.Minibatch calls, which do not line up",
                "batch all its arrays in one call, and fit again",
            )
        )
    return causes


def density_causes(defects: Defects, *, unreliable: bool) -> list[Cause]:
    """Name what is wrong with the log density near the posterior."""
    causes = []
    if defects.no_gradient:
        names = shortlist(defects.no_gradient.names, NAMED)
        causes.append(
            Cause(
                f"the gradient for {names} is not finite at some possible points",
                GRADIENT_CURES[defects.no_gradient.suspect],
            )
        )
    if defects.wall:
        causes.append(
            Cause(
                f"the log density of {shortlist(defects.wall.names, NAMED)} "
                f"{defects.wall.symptom} at nearby points, which count as impossible",
                "if that is meant, express the limit as a bounded prior",
            )
        )
    if unreliable and defects.rounding > NOTABLE_ROUNDING:
        causes.append(
            Cause(
                "floating-point precision limits this verdict",
                'use floatX="float64" rather than float32, and centre large values',
            )
        )
    return causes


def changed_data(provenance: Provenance, *, too_wide: bool) -> Cause:
    """Say as much as is known of whether the fit saw other data."""
    if provenance.kind == "result":
        return Cause("the earlier result is of other data, so the flags show what has moved since")
    what, cure = {
        "known": ("the data changed after the fit", "put it back, or fit again"),
        "in_losses": (
            "the fit's losses are not those of this posterior, as after pm.set_data or with KLqp's "
            "beta",
            "the correction is for the model as it stands, so make sure that its data is the fit's",
        ),
        "unknown": (
            "the fit kept no losses that would tell whether the data changed after the fit",
            "if it did, fit again",
        ),
    }[provenance.data_change]
    return Cause(
        what, f"{cure} (with total_size set, if the fit saw batches)" if too_wide else cure
    )


def breakdown(provenance: Provenance, sd: Array, library: Library) -> Cause | None:
    """Explain a fit that stops on a NaN; `sd` holds the corrected standard deviations."""
    start = f"the fit stopped on a NaN in {some(provenance.lost)}" if provenance.lost else ""
    if (found := provenance.breakdown) is None:
        if not start:
            return None
        if call := from_correction(library, provenance.family):
            return Cause(start, f"take smaller steps from a better start with `{call}`")
        return Cause(start, "lower the learning rate")
    failing = "gradient" if found.is_gradient else "log density"
    cure = "rule those out with a bounded prior"
    if call := _narrower_start(found, provenance.family, sd, library):
        cure += f", or start narrower with `{call}`"
    return Cause(
        f"{start or 'the fit stops on a NaN'}, since its draws of {some(found.variables)} reach "
        f"values at which the {failing} of {some(found.terms)} is NaN",
        cure,
    )


def _narrower_start(found: Breakdown, family: Family | None, sd: Array, library: Library) -> str:
    # Only mean-field ADVI takes a start_sigma.
    if family != "advi":
        return from_correction(library, family)
    widths = ", ".join(
        f"{name!r}: {min(np.nanmin(sd[own]), MAX_START_SIGMA):.1g}"
        for name, own in found.positions.items()
    )
    return library.fit.format(f"start_sigma={{{widths}}}")


def miscompilation(compilation: Compilation) -> Cause | None:
    """Say that our compiler's code was found wrong, and was not used."""
    if not compilation.miscompiled:
        return None
    return Cause(
        f"our compiler's code for {some(compilation.miscompiled)} differed from PyTensor's, so the "
        "check was made again with PyTensor's",
        "the result is not affected, but please report this model",
    )


def omissions(outcome: Outcome) -> list[Cause]:
    """Name the Deterministics that the result lacks."""
    causes, description = [], outcome.description
    if description.too_large:
        what = f"the result leaves out {some(description.too_large)} as too large"
        asked = outcome.call_again(f"var_names={description.too_large[0]!r}")
        causes.append(Cause(what, f"ask for it with {asked}"))
    if description.failing:
        names = some(description.failing)
        what = f"the result leaves out {names}, which raises an error at the fit's mean"
        causes.append(Cause(what, "compute it from the corrected draws"))
    if description.streamed:
        what = f"the result leaves out {some(description.streamed)}, which reads the streamed rows"
        causes.append(Cause(what, "compute it from the corrected draws"))
    return causes
