"""Find out what went wrong with the data or the fit, before the numerics begin."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.fits.breakdown import find_breakdown
from pymc_vbdiag.bridge.fits.changes import (
    MIN_BUDGET,
    compare_losses,
    factored_terms,
    has_other_data,
    is_outgrown,
    last_losses,
)
from pymc_vbdiag.bridge.fits.given import GivenFit
from pymc_vbdiag.bridge.fits.pairing import Snapshot, require_new_observations, require_paired
from pymc_vbdiag.bridge.model.data import has_mutable_data
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.model.minibatch import has_total_size
from pymc_vbdiag.bridge.model.validation import (
    explain_impossible,
    has_gaps,
)
from pymc_vbdiag.bridge.rows.tall import Setting
from pymc_vbdiag.bridge.target import CompiledTarget
from pymc_vbdiag.core.description import Batching, DataChange, Origin, Provenance
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.rows.tall import TallData

# A fit is tried at this many of its draws, or at fewer if each takes a pass over tall data.
TRIAL_DRAWS, FEWEST_TRIAL_DRAWS = 32, 6


class Density(NamedTuple):
    """A compiled log density, with what is known of the data behind it."""

    terms: Mapping[str, Any]
    target: CompiledTarget
    impossible: ImpossiblePoints
    batching: Batching
    fingerprint: str
    tall: TallData | None


def investigate(
    approx: Any, given: GivenFit, fit: Fit, model: pm.Model, setting: Setting, density: Density
) -> Provenance:
    """Raise if the data is invalid; otherwise say how the fit failed, or saw other data."""
    full, layout, point = setting.model, setting.layout, setting.point
    terms, target, impossible, batching, *_ = density
    is_streamed = density.tall is not None and density.tall.stream is not None
    draws = FEWEST_TRIAL_DRAWS if density.tall and not is_streamed else TRIAL_DRAWS
    may_be_invalid = has_mutable_data(model) or has_gaps(terms)
    if may_be_invalid and target.remaining >= MIN_BUDGET and not np.isfinite(target.at(point)[0]):
        explain_impossible(full, layout, terms, point)
    breakdown = None
    if not given.is_finished:
        breakdown = find_breakdown(full, layout, terms, target, impossible, fit.moments, draws)
    change: DataChange = "none"
    if not is_streamed:
        change = _data_change(approx, given, model, setting, density, draws)
        if change in ("known", "in_losses") and full is model:
            batching.uncertain += factored_terms(model, layout, point)
        if given.fit and (given.may_have_streamed or (given.model and change == "known")):
            batching.is_outgrown = is_outgrown(full, target, given.fit)
        if change == "in_batches":
            # With pm.Minibatch the losses scatter too, and the model holds all the rows.
            change, batching.is_outgrown = "none", full is model and given.model is model
    lost = [one.name for one in model.free_RVs if model.rvs_to_values[one].name in given.lost]
    origin = Origin(given.kind, given.steps, tuple(lost), breakdown)
    return Provenance(density.fingerprint, change, batching, origin)


def _data_change(
    approx: Any, given: GivenFit, model: pm.Model, setting: Setting, density: Density, draws: int
) -> DataChange:
    """Return what is known of whether the fit saw other data."""
    full, layout, point, terms = setting.model, setting.layout, setting.point, density.terms
    if given.snapshot is not None:
        require_paired(full, given.snapshot)
        return "known" if any(given.snapshot.changed(Snapshot.of(full))) else "none"
    if given.model is None or given.fit is None:
        return "none"
    if has_other_data(given.model, model, full, layout, terms, point):
        if not any(map(has_total_size, given.model.observed_RVs)):
            require_paired(full, Snapshot.of(on_full_data(given.model)))
        return "known"
    if not (has_mutable_data(given.model) and has_mutable_data(model)):
        return "none"
    if (losses := last_losses(approx, given.model, layout, point)) is None:
        return "unknown"
    change = compare_losses(
        losses, given.beta, full, layout, terms, density.target, given.fit, draws
    )
    if change in ("known", "in_losses") and not density.batching.has_misled:
        require_new_observations(full)
    return change
