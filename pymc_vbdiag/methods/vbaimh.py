"""VBAIMH: read a variance from the acceptance rate of independence Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array, Seed

CHAIN_STEPS = 4000
# A normal target accepts a matching proposal always; below this rate it is taken as skewed.
SKEW_RATE = 0.85
SKEW_FACTOR = 0.85
# The rate at a variance ratio of 2, beyond which the weights have no variance.
STICKY_RATE = 0.78
TINY = np.finfo(float).tiny


class Reading(NamedTuple):
    """What VBAIMH read from one density.

    Attributes
    ----------
    variance : float
        The estimate, with the skew factor applied if `skewed`.
    rate : float
        The acceptance rate of the first proposal.
    second_rate : float
        The rate of the wider proposal, which picks the side.
    matched_rate : float
        The rate of the proposal with the variance that was read.
    skewed : bool
        Whether `matched_rate` is too low for a normal target.
    """

    variance: float
    rate: float
    second_rate: float
    matched_rate: float
    skewed: bool


def acceptance_rate(
    logp: Callable[[Array], Array],
    proposal: Any,
    *,
    start: float | None = None,
    steps: int = CHAIN_STEPS,
    random_seed: Seed = None,
) -> float:
    """Run an independence chain on a one-dimensional density and return its acceptance rate.

    With a fit's own marginal as the proposal, a low rate says that this marginal is wrong, in
    place, width, skew or tails.

    Parameters
    ----------
    logp : callable
        Maps an array of positions to their unnormalised log densities.
    proposal : frozen SciPy distribution
    start : float, optional
        Where the chain starts; by default at the proposal's median.
    steps : int
        The length of the chain. Its first half is discarded.
    random_seed : int or Generator, optional
    """
    rng = np.random.default_rng(random_seed)
    first = proposal.median() if start is None else start
    points = np.r_[first, proposal.rvs(size=_checked(steps), random_state=rng)]
    with np.errstate(all="ignore"):
        return _run_chain(logp(points) - proposal.logpdf(points), rng)


def vbaimh(
    logp: Callable[[Array], Array],
    mean: float = 0.0,
    sd: float = 1.0,
    *,
    steps: int = CHAIN_STEPS,
    random_seed: Seed = None,
) -> Reading:
    """Estimate the variance of a one-dimensional density from acceptance rates.

    The rate of a normal proposal gives a variance ratio ``v`` or ``1 / v``. A second run, ``v``
    times as wide in variance, tells which. The reading assumes that `mean` is the target's.

    Parameters
    ----------
    logp : callable
        Maps an array of positions to their unnormalised log densities.
    mean, sd : float
        The first proposal.
    steps : int
        The length of each chain. Its first half is discarded.
    random_seed : int or Generator, optional

    Returns
    -------
    Reading
        Its variance is NaN if no proposal could be accepted.
    """
    if not (np.isfinite(mean) and 0 < sd < np.inf):
        raise ValueError(f"Expected a finite mean and a positive sd, got {mean} and {sd}.")
    rng = np.random.default_rng(random_seed)

    def rate_with(ratios: Array) -> Array:
        z = rng.standard_normal(_checked(steps) + 1)
        z[0] = 0.0
        with np.errstate(all="ignore"):
            return np.array([_run_chain(logp(mean + sd * np.sqrt(ratios) * z) + z**2 / 2, rng)])

    variance, *rates, skewed = _read(rate_with, 1 / steps)[:, 0].tolist()
    return Reading(sd**2 * variance, rates[0], rates[1], rates[2], bool(skewed))


def endless_vbaimh(grid: Array, mass: Array, widths: Array) -> Array:
    """Return the fields of a `Reading` by endless chains, for each column of masses in cells."""
    exponents = -(grid**2) / 2

    def rate_with(ratios: Array) -> Array:
        proposal = np.exp(exponents / ratios) * widths / np.sqrt(2 * np.pi * ratios)
        return stationary_rate(mass, proposal / np.maximum(proposal.sum(axis=0), 1.0))

    return _read(rate_with, 1 / CHAIN_STEPS)


def _read(rate_with: Callable[[Array], Array], least_rate: float) -> Array:
    """Read variances from the rates of normal proposals, whose first has a variance of one."""

    def ratio_at(rate: Array) -> Array:
        """Invert `expected_acceptance_rate`, on the side above 1."""
        return np.tan(np.pi * np.maximum(rate, least_rate) / 4) ** -2

    wider = ratio_at(rate := rate_with(np.ones(1)))
    second_rate = rate_with(wider)
    ratio = np.where(second_rate <= rate, 1 / wider, wider)
    is_lost = np.maximum(rate, second_rate) < least_rate
    if (is_sticky := (rate < STICKY_RATE) & (second_rate > rate / 2) & ~is_lost).any():
        # A proposal narrower than its target sticks in the tails, so read again from wider ones.
        for margin in (30, 4, 2):
            wider = margin * wider / ratio_at(rate_with(margin * wider))
        ratio = np.where(is_sticky, wider, ratio)
    matched_rate = np.where(is_lost, np.nan, rate_with(ratio))
    skewed = matched_rate < SKEW_RATE
    variance = np.where(is_lost, np.nan, ratio * np.where(skewed, SKEW_FACTOR, 1.0))
    return np.array([variance, rate, second_rate, matched_rate, skewed])


def stationary_rate(target: Array, proposal: Array) -> Array:
    """Return the rates that endless chains would have, given both densities' masses at nodes.

    Each column is one chain. Its rate is the sum of ``min(p[x] q[y], p[y] q[x])`` over all pairs.
    """
    order = (target / np.maximum(proposal, TINY)).argsort(axis=0)
    places = (order, *np.indices(order.shape[1:], sparse=True)) if order.ndim > 1 else order
    p, q = target[places], proposal[places]
    return np.minimum((q * (2 * p.cumsum(axis=0) - p)).sum(axis=0), 1.0)


def _checked(steps: int) -> int:
    if not isinstance(steps, int | np.integer) or steps < 2:
        raise ValueError(f"Expected `steps` to be an integer of at least 2, got {steps!r}.")
    return steps


def _run_chain(log_weights: Array, rng: np.random.Generator) -> float:
    """Run the chain over the start and the proposals, given their ``log p - log q``."""
    log_weights = np.minimum(np.fmax(log_weights, -np.inf), np.finfo(float).max)
    proposed, states = log_weights[1:], log_weights[:-1].copy()
    # A step is accepted if its bar clears the state. Until a rejection the state is the last
    # proposal, so only the runs of rejections need a loop.
    bars = proposed + rng.standard_exponential(len(proposed))
    listed, resume = [*bars.tolist(), np.nan], 0
    for first in np.flatnonzero(bars <= states).tolist():
        if first >= resume:
            current, resume = float(log_weights[first]), first + 1
            while listed[resume - 1] <= current:
                resume += 1
            states[first:resume] = current
    # The mean probability of acceptance estimates the rate with less noise than the count does.
    half = len(proposed) // 2
    chances = np.fmax(np.exp(np.minimum(proposed[half:] - states[half:], 0.0)), 0.0)
    return float(chances.sum() / len(chances))
