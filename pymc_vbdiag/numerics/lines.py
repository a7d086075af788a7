"""The log density along straight lines."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.profile import SPACING, Profile, trace_profiles

MAX_LINES_AT_ONCE = 256
EVALS_PER_LONG_LINE = 16


def values_along(
    target: Target, starts: Array, steps: Array, owners: Array, positions: Array
) -> Array:
    """Return the log density at ``start + position * step`` of each owner's line."""
    values, size = np.empty(len(owners)), max(VALUES_AT_ONCE // steps.shape[1], 1)
    for first in range(0, len(owners), size):
        rows = slice(first, first + size)
        points = steps[owners[rows]]
        points *= positions[rows, None]
        points += starts if starts.ndim == 1 else starts[owners[rows]]
        values[rows] = target(points)[0]
    return values


class Lines:
    """Traces lines through one centre, which is evaluated once."""

    def __init__(self, target: Target, centre: Array) -> None:
        self._target, self._centre = target, centre
        self._central_value, _ = target.at(centre)

    def trace(self, steps: Iterator[Array]) -> Iterator[Profile]:
        """Yield the profile along each step, tracing as many at once as the budget surely pays."""
        room = min(MAX_LINES_AT_ONCE, VALUES_AT_ONCE // len(self._centre))
        while True:
            count = max(int(min(room, self._target.remaining / EVALS_PER_LONG_LINE)), 1)
            if not (group := list(islice(steps, count))):
                return
            logp = partial(self._logp, np.array(group))
            # Nearly every line reaches these, so a round is saved by asking for them at once.
            yield from trace_profiles(logp, [(-(SPACING**2), SPACING**2)] * len(group))

    def _logp(self, steps: Array, owners: Array, positions: Array) -> Array:
        values, moved = np.full(len(positions), self._central_value), positions != 0
        values[moved] = values_along(
            self._target, self._centre, steps, owners[moved], positions[moved]
        )
        return values
