"""Causes that lie in the model or its data, and not in the shape of the posterior."""

from collections.abc import Iterable
from typing import NamedTuple

from pymc_vbdiag.core.description import Batching, Description
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.diagnosis import Diagnosis

NAMED = 3
# For an estimate that failed, this share of a ruinous rounding error is worth naming.
NOTABLE_SHARE = 0.1


class Cause(NamedTuple):
    """A clause that says what was found, and one that says what to do."""

    what: str
    cure: str


def some(names: Iterable[str]) -> str:
    """Join the first few distinct names."""
    return shortlist(list(dict.fromkeys(names)), NAMED)


def batching_causes(batching: Batching) -> list[Cause]:
    """Say how the density that was fitted differs from the one that was checked."""
    causes = []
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


def density_causes(diagnosis: Diagnosis, *, unreliable: bool) -> list[Cause]:
    """Name what is wrong with the log density near the posterior."""
    causes, defects = [], diagnosis.defects
    if defects.no_gradient:
        names = shortlist(defects.no_gradient.names, NAMED)
        causes.append(
            Cause(
                f"the gradient for {names} is not finite at some possible points",
                "keep both branches of any switch finite, and rewrite what overflows",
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
    if unreliable and defects.rounding > NOTABLE_SHARE:
        causes.append(
            Cause(
                "floating-point precision limits this verdict",
                'use floatX="float64" rather than float32, and centre large values',
            )
        )
    return causes


def changed_data(*, is_known: bool, too_wide: bool) -> Cause:
    """Say that the data changed or, for a fit that kept no losses, that it may have."""
    cure = "put it back, or fit again" if is_known else "if so, fit again"
    if too_wide:
        cure += " (with total_size set, if the fit saw batches)"
    return Cause(f"{'' if is_known else 'it may be that '}the data changed after the fit", cure)


def omissions(description: Description) -> list[Cause]:
    """Name the Deterministics that the result lacks."""
    causes = []
    if description.too_large:
        names = shortlist(description.too_large, NAMED)
        what = f"the result leaves out {names} as too large"
        causes.append(Cause(what, "use var_names to bring it back"))
    if description.failing:
        names = shortlist(description.failing, NAMED)
        what = f"the result leaves out {names}, which raises an error at the fit's mean"
        causes.append(Cause(what, "compute it from the corrected draws"))
    return causes
