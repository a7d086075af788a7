"""Find out what went wrong in the making of a fit: a NaN, other data, or batches of it."""

from dataclasses import replace

import numpy as np

from pymc_vbdiag.bridge.compiled import CompiledModel
from pymc_vbdiag.bridge.fits.breakdown import FIRST_SD, find_breakdown
from pymc_vbdiag.bridge.fits.changes import (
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
from pymc_vbdiag.bridge.model.minibatch import count_batches, has_total_size
from pymc_vbdiag.core.description import Batching, Breakdown, DataChange, Provenance
from pymc_vbdiag.core.gaussian import Gaussian

# A fit is tried at this many of its draws,
TRIAL_DRAWS = 32
# or at this many if each takes a pass over tall data.
FEWEST_TRIAL_DRAWS = 6


@np.errstate(all="ignore")
def investigate(given: GivenFit, compiled: CompiledModel) -> Provenance:
    """Say how a fit failed, or saw other data; raise if the model is set up for a prediction."""
    model, tall = compiled.subject.model, compiled.density.tall
    is_streamed = tall is not None and tall.stream is not None
    draws = FEWEST_TRIAL_DRAWS if tall and not is_streamed else TRIAL_DRAWS
    breakdown = None if given.is_finished else _breakdown(given, compiled, draws)
    change: DataChange = "none"
    if is_streamed:
        batching = _streamed_batching(given, compiled.density.batching)
    else:
        change = _data_change(given, compiled, draws)
        batching = _batching(given, compiled, change)
    lost = [one.name for one in model.free_RVs if model.rvs_to_values[one].name in given.lost]
    change = "none" if change == "in_batches" else change
    batches = count_batches(model, compiled.subject.layout, compiled.point)
    return Provenance(
        given.kind, given.steps, tuple(lost), breakdown, change, batching, given.family, batches
    )


def _breakdown(given: GivenFit, compiled: CompiledModel, draws: int) -> Breakdown | None:
    """Try the fit or, if that is NaN, the Gaussian from which it set out."""
    (_, full, layout), (terms, target, impossible, *_) = compiled.subject, compiled.density
    if given.fit is None:
        gaussian = Gaussian(compiled.subject.initial_point(), np.full(layout.dim, FIRST_SD))
    else:
        gaussian = given.fit.moments
    return find_breakdown(full, layout, terms, target, impossible, gaussian, draws)


def _streamed_batching(given: GivenFit, batching: Batching) -> Batching:
    """Blame a missing ``total_size`` only on an optimiser that did not scale the term itself."""
    unscaled = batching.unscaled if given.kind == "optimised" else []
    return replace(batching, unscaled=[name for name in unscaled if name not in given.scaled])


def _batching(given: GivenFit, compiled: CompiledModel, change: DataChange) -> Batching:
    """Add what a change of the data tells about batches that were swapped into the containers."""
    subject, batching = compiled.subject, compiled.density.batching
    model, has_minibatches = subject.model, subject.full is not subject.model
    if change == "in_batches":
        # With pm.Minibatch the losses scatter too, and the model holds all the rows.
        return replace(batching, is_outgrown=not has_minibatches and given.model is model)
    if change in ("known", "in_losses") and not has_minibatches:
        factored = factored_terms(model, subject.layout, compiled.point)
        batching = replace(batching, uncertain=batching.uncertain + factored)
    if given.fit and (given.may_have_streamed or (given.model and change == "known")):
        target = compiled.density.target
        batching = replace(batching, is_outgrown=is_outgrown(subject.full, target, given.fit))
    return batching


def _data_change(given: GivenFit, compiled: CompiledModel, draws: int) -> DataChange:
    """Return what is known of whether the fit saw other data."""
    (wrapper, full, layout), density, point = compiled.subject, compiled.density, compiled.point
    if given.snapshot is not None:
        require_paired(full, given.snapshot)
        return "known" if any(given.snapshot.changed(Snapshot.of(full))) else "none"
    if given.model is None or given.fit is None:
        return "none"
    if has_other_data(given.model, wrapper.model, full, layout, density.terms, point):
        if not any(map(has_total_size, given.model.observed_RVs)):
            require_paired(full, Snapshot.of(on_full_data(given.model)))
        return "known"
    if not (has_mutable_data(given.model) and has_mutable_data(wrapper.model)):
        return "none"
    if (losses := last_losses(given, layout, point)) is None:
        return "unknown"
    change = compare_losses(
        losses, given.beta, full, layout, density.terms, density.target, given.fit, draws
    )
    if change in ("known", "in_losses") and not density.batching.has_misled:
        require_new_observations(full)
    return change
