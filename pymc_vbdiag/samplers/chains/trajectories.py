"""Follow Hamilton's equations for a number of steps, in machine code where there is any.

The map makes the posterior nearly a standard normal, whose motion is a rotation. Each step makes
that rotation exactly, between two kicks by the rest of the force (Shahbaba, Lan, Johnson and Neal,
2014). So a good map allows long steps however many parameters there are.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.program import Program
from pymc_vbdiag.samplers.chains.pullback import Evaluation, Pullback
from pymc_vbdiag.samplers.chains.refit import Refit

MAX_STEPS = 1024
# A trajectory whose energy has risen by this much has diverged, and is not followed further.
MAX_ENERGY_ERROR = 200.0
# Until it has risen by this much, the trajectory is where a chain could be.
SOUND_ENERGY_ERROR = 2.0


class Ends(NamedTuple):
    """Where some trajectories ended, a row for each.

    Attributes
    ----------
    found : Evaluation
        In the map's coordinates.
    momentum : array
    error : array
        The rise of the energy; NaN at an impossible point.
    steps : array
        How many were made.
    last_sound : array
        The last point at which the error was small.
    """

    found: Evaluation
    momentum: Array
    error: Array
    steps: Array
    last_sound: Array

    def put(self, rows: slice, other: "Ends") -> None:
        """Overwrite some rows."""
        for own, new in zip((*self.found, *self[1:]), (*other.found, *other[1:]), strict=True):
            own[rows] = new


class Trajectories:
    """Those of a density, with unit mass in the coordinates of a `refit`."""

    def __init__(self, density: Pullback, refit: Refit) -> None:
        self._density, self._refit = density, refit
        self._kernel = None if density.kernel is None else self._compiled()

    def __call__(self, starts: Evaluation, momenta: Array, length: float, count: int) -> Ends:
        """Make `count` steps of one `length` from each row. The caller settles the evaluations."""
        plan = [length, np.cos(length), np.sin(length), count]
        if self._kernel is not None:
            fields = self._kernel(*starts, momenta, np.tile(plan, (len(momenta), 1)))
        else:
            fields = self._follow(self._density, _repeat_rows, _where_rows, *starts, momenta, plan)
        return Ends(Evaluation(*fields[: len(starts)]), *fields[len(starts) :])

    def _compiled(self) -> Kernel:
        program, density = Program(), self._density
        inputs = [program.empty(shape) for shape in (*density.shapes, [density.dim], [4])]
        where = partial(program.apply, "where")
        return Kernel.of(inputs, self._follow(density.trace, program.repeat, where, *inputs))

    def _follow(
        self, evaluate: Callable, repeat: Callable, where: Callable, *inputs: Any
    ) -> list[Any]:
        """Return the fields of `Ends` for one traced trajectory, or for rows of NumPy's."""
        refit, start, first_momentum = self._refit, Evaluation(*inputs[:-2]), inputs[-2]
        length, cos, sin, count = (inputs[-1][i] for i in range(4))
        first = refit.push(z := refit.invert(start.position))
        energy = (first_momentum * first_momentum).sum(-1) / 2 - start.value - first.log_jacobian

        def step(state: Sequence[Any]) -> tuple[list[Any], Any]:
            energy, z, force, *_, momentum, _, steps, last_sound = state
            momentum = momentum + length / 2 * force
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            found = evaluate((mapped := refit.push(z)).point)
            force = mapped.pull(found.slope) + z
            momentum = momentum + length / 2 * force
            error = (momentum * momentum).sum(-1) / 2 - found.value - mapped.log_jacobian - energy
            last_sound = where(error < SOUND_ENERGY_ERROR, found.point, last_sound)
            goes_on = (steps + 1 < count) * (error < MAX_ENERGY_ERROR)
            return [energy, z, force, *found, momentum, error, steps + 1, last_sound], goes_on

        zero = 0 * start.value
        state = [
            energy,
            z,
            first.pull(start.slope) + z,
            *start,
            first_momentum,
            zero,
            zero,
            start.point,
        ]
        return list(repeat(step, state, MAX_STEPS)[3:])


def _where_rows(condition: Array, one: Array, other: Array) -> Array:
    return np.where(condition, one.T, other.T).T


def _repeat_rows(step: Callable, state: Sequence[Array], most: int) -> Sequence[Array]:
    """Do for each row what `Program.repeat` records, with one evaluation of all that go on."""
    state = [one.copy() for one in state]
    rows = np.arange(len(state[0]))
    for _ in range(most):
        found, goes_on = step([one[rows] for one in state])
        for own, new in zip(state, found, strict=True):
            own[rows] = new
        if not len(rows := rows[goes_on]):
            break
    return state
