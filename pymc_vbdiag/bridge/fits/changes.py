"""Find out whether a model's data is still what it was fitted to.

A fit keeps no record of its data, but it does keep its model and its losses.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from pymc_vbdiag.bridge.fits.given import GivenFit
from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.bridge.model.data import can_stream, fingerprint, is_mutable
from pymc_vbdiag.bridge.model.full_data import find_batches, on_full_data
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.minibatch import has_total_size, read_batching, scaling
from pymc_vbdiag.bridge.model.reading import read_terms
from pymc_vbdiag.bridge.model.written_terms import WrittenTerm, is_written
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import DataChange
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.target import Target

# A line is fitted to this many of the last losses,
LAST_LOSSES = 100
# if there are at least so many.
FEWEST_LOSSES = 10
# A smaller budget is kept for the estimate.
MIN_BUDGET_FOR_LOSSES = 500
# In standard errors of the gap between the last losses and the present one.
CLEAR_CHANGE = 4.0
# The largest weight on the prior and the entropy that a fit is taken to have had.
MAX_BETA = 10.0
# Two graphs of one log density differ by less than this, relatively.
ROUNDING = 1e-6
# A fit's width is held against the slopes at this many mirrored pairs of its draws.
WIDTH_PAIRS = 8
# Even a poor fit to the present rows has this share of the variance that they allow.
MIN_SHARE_OF_ROWS = 1 / 6
# Losses that scatter this many times as much as the draws make them have seen batches.
BATCH_SCATTER = 5.0
# Two standard errors, for a hundred independent losses.
MAX_AUTOCORRELATION = 0.2


def has_other_data(
    fitted: pm.Model,
    model: pm.Model,
    full: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    point: Array,
) -> bool:
    """Return whether the model that was `fitted` holds data that gives another log density.

    A copy can store the same data in another way, as a frozen one does.
    """
    if fitted is model or fingerprint(fitted) == fingerprint(model):
        return False
    try:
        other = on_full_data(fitted)
        own = read_terms(other, read_batching(fitted, other, layout, point).weights)
        levels = [
            np.sum(evaluate_once(one, layout, list(graphs.values()), point))
            for one, graphs in ((other, own), (full, terms))
        ]
    except Exception as error:
        # Such as a model that holds one batch, beside one of the full data.
        raise_unless_local(error)
        return True
    return not np.isclose(levels[0], levels[1], rtol=ROUNDING, equal_nan=True)


def last_losses(given: GivenFit, layout: Layout, point: Array) -> Array | None:
    """Return a fit's last losses on the scale of the full data; None if that is unknown."""
    model, losses = given.model, given.losses[-LAST_LOSSES:]
    if model is None or len(losses) < FEWEST_LOSSES or not np.isfinite(losses).all():
        return None
    scaled = list(filter(has_total_size, model.observed_RVs))
    # Batches that were swapped in for the fit alone have left no trace of their size.
    if not all(find_batches([one, model.rvs_to_values[one]]) for one in scaled):
        return None
    if not given.are_per_batch:
        return losses
    return losses * max([1.0, *(scaling(one, model, layout, point) for one in scaled)])


def compare_losses(
    losses: Array,
    beta: float | None,
    model: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    target: Target,
    fit: Fit,
    draws: int,
) -> DataChange:
    """Hold a fit's losses against its loss on the present data.

    A loss is ``beta * (log q - log prior) - log likelihood``. An approximation forgets beta.
    """
    if fit.logpdf is None or target.remaining < MIN_BUDGET_FOR_LOSSES:
        return "unknown"
    # Mirrored pairs cancel the slope of the loss, which other data makes steep.
    half = fit.draw(draws // 2, np.random.default_rng(0))
    points = np.vstack([half, 2 * fit.mean - half])
    if not np.isfinite(present := fit.logpdf(points) - target(points)[0]).all():
        return "unknown"
    # The losses of an unconverged fit are still falling.
    steps = np.arange(len(losses))
    trend = np.polyval(np.polyfit(steps, losses, 1), steps)
    residuals = losses - trend
    margin = _margin(residuals, present)
    gap = trend[-1] - present.mean()
    if beta in (None, 1) and abs(gap) <= margin:
        # Rows that changed from step to step scatter the losses far more than the draws do.
        is_scattered = stats.iqr(residuals) > BATCH_SCATTER * max(stats.iqr(present), 1.0)
        return "in_batches" if is_scattered and not _wanders(residuals) else "none"
    priors = [terms[variable.name] for variable in model.free_RVs]
    prior = [np.sum(evaluate_once(model, layout, priors, point)) for point in points]
    divergence = np.mean(fit.logpdf(points) - prior)
    if beta is not None:
        return "none" if abs(gap - (beta - 1) * divergence) <= margin else "known"
    low, high = sorted([-divergence, (MAX_BETA - 1) * divergence])
    return "in_losses" if low - margin <= gap <= high + margin else "known"


def _margin(residuals: Array, present: Array) -> float:
    """Return how far the mean of the `present` losses may lie from the end of the last ones."""
    scatter, pairs = np.var(residuals), present.reshape(2, -1).mean(axis=0)
    # The end of a fitted line has four times the variance of a mean.
    noise = 4 * scatter / len(residuals) + max(scatter, np.var(pairs)) / len(pairs)
    # What the draws do not explain of the scatter may be the fit's own jitter from step to step.
    margin = CLEAR_CHANGE * np.sqrt(noise + max(scatter - np.var(present), 0))
    return float(margin + np.ptp(residuals) if _wanders(residuals) else margin)


def _wanders(residuals: Array) -> bool:
    """Return whether each loss is like the one before, as when the fit itself moves."""
    return bool(stats.spearmanr(residuals[1:], residuals[:-1]).statistic > MAX_AUTOCORRELATION)


def is_outgrown(model: pm.Model, target: Target, fit: Fit) -> bool:
    """Return whether a fit is far narrower than the present data could have made it.

    For a converged fit, and for the posterior itself, the slope along each parameter falls by one
    over its sd for each sd of distance. A fit to k times the rows sees 1 / k of that.
    """
    if not can_stream(model) or target.remaining < 4 * WIDTH_PAIRS:
        return False
    offsets = fit.moments.draw(WIDTH_PAIRS, np.random.default_rng(0)) - fit.mean
    values, gradients = target(fit.mean + np.vstack([offsets, -offsets]))
    above, below = np.split(gradients, 2)
    shares = ((below - above) * offsets).sum(axis=0) / 2 / ((offsets / fit.sd) ** 2).sum(axis=0)
    return bool(np.isfinite(values).all() and np.median(np.abs(shares)) < MIN_SHARE_OF_ROWS)


def factored_terms(model: pm.Model, layout: Layout, point: Array) -> list[str]:
    """Name the written terms on data containers that have a factor, as if for batches."""
    written = [*filter(is_written, model.observed_RVs), *model.potentials]
    return [
        term.name
        for term in written
        if is_mutable([term, model.rvs_to_values.get(term, term)])
        and max(map(abs, WrittenTerm(model, layout, term, point).factors()), default=0) > 1
    ]
