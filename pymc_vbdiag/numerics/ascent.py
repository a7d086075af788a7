"""Preconditioned L-BFGS ascent.

SciPy's version cannot be preconditioned, gives up at a log density of ``-inf``, and loses its
progress when the budget ends inside it. All three happen here as a matter of course.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted

MEMORY = 20
MAX_BACKTRACKS = 25
SUFFICIENT_RISE = 1e-4


class Position(NamedTuple):
    """A point with the objective and its gradient there."""

    point: Array
    value: float
    gradient: Array


Objective = Callable[[Array], tuple[float, Array]]


def ascend(
    objective: Objective,
    start: Position,
    *,
    tolerance: float,
    max_steps: int,
    precondition: Callable[[Array], Array] = lambda gradient: gradient,
    first_step: float = np.inf,
) -> tuple[Position, bool]:
    """Climb until the Newton decrement is below `tolerance`; also return whether it is.

    `precondition` multiplies by a guess at the inverse negative Hessian. `first_step` caps the
    largest coordinate of the first step, when that guess may be poor.
    """
    here = start
    history: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)
    for _ in range(max_steps):
        direction = _direction(here.gradient, history, precondition)
        if direction @ here.gradient < tolerance:
            return here, True
        if not history:
            direction = direction * min(1.0, first_step / np.abs(direction).max())
        try:
            there = line_search(objective, here, direction)
        except BudgetExhausted:
            break
        if there is None:
            break
        step, change = there.point - here.point, here.gradient - there.gradient
        if (curvature := step @ change) > 0:
            history.append((step, change, curvature))
        else:
            history.clear()
            first_step = 4 * np.abs(step).max()
        here = there
    return here, False


def line_search(objective: Objective, here: Position, direction: Array) -> Position | None:
    """Backtrack along an uphill direction until the objective rises enough."""
    slope, length = direction @ here.gradient, 1.0
    for _ in range(MAX_BACKTRACKS):
        point = here.point + length * direction
        value, gradient = objective(point)
        rise = value - here.value
        if rise >= SUFFICIENT_RISE * length * slope:
            return Position(point, value, gradient)
        # The vertex of the parabola through both values and the first slope.
        vertex = 0.5 * slope * length / (slope * length - rise)
        length *= min(max(vertex, 0.1), 0.5) if np.isfinite(vertex) else 0.1
    return None


def _direction(
    gradient: Array,
    history: deque[tuple[Array, Array, float]],
    precondition: Callable[[Array], Array],
) -> Array:
    """Apply the L-BFGS inverse Hessian by the two-loop recursion."""
    # BLAS adds in place, where NumPy would make two temporary vectors.
    weights, gradient = [], gradient.copy()
    for step, change, curvature in reversed(history):
        weights.append(step @ gradient / curvature)
        gradient = blas.daxpy(change, gradient, a=-weights[-1])
    direction = precondition(gradient)
    if history:
        _, change, curvature = history[-1]
        direction = direction * (curvature / (change @ precondition(change)))
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction = blas.daxpy(step, direction, a=weight - change @ direction / curvature)
    return direction
