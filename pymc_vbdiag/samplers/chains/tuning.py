"""What the draws of all chains together say about their step, their duration and their map."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.sample.mixing import effective_size
from pymc_vbdiag.samplers.chains.refit import Refit
from pymc_vbdiag.samplers.chains.trajectories import SOUND_ENERGY_ERROR
from pymc_vbdiag.samplers.chains.transitions import Chains, Draws, Tuning

TARGET_ACCEPTANCE = 0.78
# A large error leads to costly retries, so such a trajectory counts as so many more rejections.
UNSOUND_REJECTIONS = 2.0
# A quarter of a turn gives a standard normal an independent draw.
QUARTER_TURN = np.pi / 2
# The first change of the step's logarithm is this many times the gap in the acceptance.
STEP_GAIN = 2.0
# The step is changed so often in a stretch of warm-up.
STEP_CHANGES = 20
# A duration aims at this angle of the slowest parameter's oscillation.
AIMED_ANGLE = 1.0
# It is at most this many times the sd of the widest direction, which a quarter of a turn crosses.
MAX_DURATION = 2.0
# Chains have forgotten their starts once their last draws are worth this many.
MIXED_DRAWS = 16
# Of many parameters, so many may look slow by chance.
SLOW_BY_CHANCE = 2
POWER_ITERATIONS = 6
# In a funnel, another parameter's log gradient changes by this much with one sd of its scale.
FUNNEL_SLOPE = 0.35


def with_tuned_step(chains: Chains, tuning: Tuning, count: int) -> tuple[Tuning, Draws | None]:
    """Make so many draws, and find the step by stochastic approximation (Robbins and Monro).

    There are no draws if the budget ends first.
    """
    parts, steps = list[Draws](), []
    for i in range(STEP_CHANGES):
        if not (new := list(chains.advance(max(count // STEP_CHANGES, 1), tuning, retries=False))):
            return tuning, None
        parts += new
        steps.append(better_step(Draws.joined(new).errors, tuning.step, STEP_GAIN / np.sqrt(1 + i)))
        tuning = tuning._replace(step=steps[-1])
    step = np.exp(np.log(steps[STEP_CHANGES // 2 :]).mean())
    return tuning._replace(step=step), Draws.joined(parts)


def better_step(errors: Array, step: float, gain: float = 1.0) -> float:
    """Change a step's logarithm by `gain` times the gap in the acceptance, given its `errors`."""
    accepted, unsound = np.exp(-np.maximum(errors, 0)), errors > SOUND_ENERGY_ERROR
    merit = max(accepted.mean() - UNSOUND_REJECTIONS * unsound.mean(), 0.0)
    return float(min(step * np.exp(gain * (merit - TARGET_ACCEPTANCE)), QUARTER_TURN))


def suitable_duration(draws: Draws, old: Refit, new: Refit, drifting: Array) -> float:
    """Return the duration that suits a `new` refit, by draws that were made with an `old` one.

    The `drifting` parameters move along a symmetry, which no tuning mends.
    """
    durations, points = draws.durations[:, 1:], draws.points[..., ~drifting]
    if not (durations.any() and points.size):
        return QUARTER_TURN
    # An oscillation of the angle a has the mean squared jump 2 (1 - cos a), in variances.
    jumps = (np.diff(points, axis=1) ** 2).sum(axis=(0, 1)) / np.count_nonzero(durations)
    slowest = _nearly_least(jumps / points.var(axis=1).mean(axis=0))
    angle = np.arccos(np.clip(1 - slowest / 2, -0.5, 0.999))
    before, after = (_widest(one.invert(draws.positions)) for one in (old, new))
    wanted = AIMED_ANGLE / angle * durations[durations > 0].mean() * after / before
    return float(np.fmax(np.fmin(wanted, MAX_DURATION * after), QUARTER_TURN))


def elongation(draws: Draws, refit: Refit) -> float:
    """Return the greatest width over the least after a refit, which sets a trajectory's steps."""
    z = refit.invert(draws.positions)
    return _widest(z) * _widest(refit.push(z).pull(draws.slopes))


def is_diffusive(draws: Draws, drifting: Array) -> bool:
    """Return whether some parameter has hardly mixed."""
    least = _nearly_least(effective_size(draws.points[..., ~drifting]))
    return not least > MIXED_DRAWS


def funnels(draws: Draws, scales: Array) -> Array:
    """Return those of the `scales` with which another parameter's curvature changes much."""
    points, gradients = (one.reshape(-1, one.shape[2]) for one in (draws.points, draws.gradients))
    x, sizes = points[:, scales], np.log(np.abs(gradients) + np.finfo(float).tiny)
    slopes = np.abs(((x - x.mean(axis=0)) / x.std(axis=0)).T @ sizes) / len(x)
    slopes[np.arange(len(scales)), scales] = 0.0
    # The logarithm of a normal's size has an sd of about one.
    chance = np.sqrt(2 * np.log(max(slopes.size, 2)) / len(x))
    return scales[~(slopes.max(axis=1) < FUNNEL_SLOPE + chance)]


def _nearly_least(values: Array) -> float:
    return float(np.sort(values)[min(len(values) // 100, SLOW_BY_CHANCE)])


def _widest(chains: Array) -> float:
    """Return the largest sd within chains, of a coordinate or along the principal axis.

    Half the chains choose that axis and the others measure it, so that noise does not widen it.
    """
    centred = chains - chains.mean(axis=1, keepdims=True)
    first, second = centred.reshape(2, -1, chains.shape[2])
    axis = first[np.argmax(np.vecdot(first, first))]
    for _ in range(POWER_ITERATIONS):
        axis = first @ axis @ first
        axis /= np.linalg.norm(axis)
    own = np.einsum("cnp,cnp->p", centred, centred).max() / (len(first) + len(second))
    return float(np.sqrt(np.fmax(own, np.mean((second @ axis) ** 2))))
