"""Find out whether a model's data is still what it was fitted to.

A fit keeps no record of its data, but it does keep its losses.
"""

from typing import Any

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.data import is_mutable
from pymc_vbdiag.bridge.full_data import find_batches
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.bridge.minibatch import failure, has_total_size, scaling
from pymc_vbdiag.bridge.written_terms import WrittenTerm, is_written
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.target import Target

LAST_LOSSES = 100
FEWEST_LOSSES = 10
LOSS_DRAWS = 24
MIN_BUDGET = 500
# In sds of a single loss, since the fit itself jitters by about as much from step to step.
CLEAR_CHANGE = 4.0
SHAPE_WORDS = ("shape", "broadcast", "dimension", "bounds", "length", "size")


def require_equal_lengths(model: pm.Model, layout: Layout, target: Target, point: Array) -> None:
    """Raise if some data containers were resized and others were not."""
    if target.remaining < MIN_BUDGET or np.isfinite(target.at(point)[0]):
        return
    for term in (*model.observed_RVs, *model.potentials):
        error = failure(model, layout, term.name, point)
        reason = str(error).partition("\n")[0]
        if error and any(word in reason.lower() for word in SHAPE_WORDS):
            shapes = {one.name: one.get_value(borrow=True).shape for one in model.data_vars}
            raise ValueError(
                f"Expected data of equal lengths in {term.name}, got the shapes {shapes} "
                f"({reason}). After predicting, put the data of the fit back with pm.set_data."
            ) from error


def last_losses(approx: Any, model: pm.Model, layout: Layout, point: Array) -> Array | None:
    """Return the fit's last losses on the scale of the full data; None if that is unknown."""
    losses = np.asarray(getattr(approx, "hist", ()), dtype=float)[-LAST_LOSSES:]
    if len(losses) < FEWEST_LOSSES or not np.isfinite(losses).all():
        return None
    scaled = list(filter(has_total_size, model.observed_RVs))
    # Batches that were swapped in for the fit alone have left no trace of their size.
    if not all(find_batches([one, model.rvs_to_values[one]]) for one in scaled):
        return None
    if not getattr(approx, "approx", approx).scale_cost_to_minibatch:
        return losses
    return losses * max([1.0, *(scaling(one, model, layout, point) for one in scaled)])


def loss_has_changed(losses: Array, target: Target, fit: Fit) -> bool | None:
    """Return whether the loss on the present data is clearly another; None if it has none."""
    if fit.logpdf is None or target.remaining < MIN_BUDGET:
        return None
    points = fit.draw(LOSS_DRAWS, np.random.default_rng(0))
    if not np.isfinite(present := fit.logpdf(points) - target(points)[0]).all():
        return None
    # The losses of an unconverged fit are still falling.
    steps = np.arange(len(losses))
    trend = np.polyval(np.polyfit(steps, losses, 1), steps)
    noise = np.hypot(np.std(losses - trend), np.std(present) / np.sqrt(LOSS_DRAWS) * 2)
    return bool(abs(present.mean() - trend[-1]) > CLEAR_CHANGE * noise)


def factored_terms(model: pm.Model, layout: Layout, point: Array) -> list[str]:
    """Name the written terms on data containers that have a factor, as if for batches."""
    written = [*filter(is_written, model.observed_RVs), *model.potentials]
    return [
        term.name
        for term in written
        if is_mutable([term, model.rvs_to_values.get(term, term)])
        and max(WrittenTerm(model, layout, term, point).factors(), default=0) > 1
    ]
