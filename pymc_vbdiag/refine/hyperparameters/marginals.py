"""Each hyperparameter's marginal, by a Laplace approximation over the others.

The axes are straight. Where scales trade off against each other the posterior bends away from
them, and the far end of a tail lies on no axis.
"""

from collections import deque
from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.profile import trace_profile
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration

# The cost grows as the square of the number of hyperparameters. Beyond this, the axes stand in.
MAX_TRACED = 4
MAX_NODES = 14
MAX_MOVES = 4
# In conditional sds: the longest move, and the move short enough to have arrived.
MAX_MOVE = 3.0
SETTLED_MOVE = 1.0
TOLERANCE = 0.2
# In the affine Gaussian's sds. A wider profile owes its width to its tails.
MAX_WIDTH = 4.0
# An axis that is more skewed than this is probed at this quantile, for a move of this many sds.
# A smaller one adds under 30% to the second moment of the weights out there.
STRAIGHT_SKEWNESS = 0.35
TAIL_LEVEL = 0.002
BENT = 0.5


class Marginal:
    """The density of the position along one axis, and where the others lie given it.

    Each other axis keeps its profile, moved and stretched so that the parabola through three
    values of it is the one at the centre. An independent axis therefore stays as it is. Where
    conditionals are dear, only a long tail that is seen to move the others is traced.
    """

    def __init__(self, exploration: Exploration, axis: int, *, is_dear: bool) -> None:
        self._exploration, self._axis, count = exploration, axis, len(exploration.axes)
        self._widths = np.minimum([p.variance**0.5 for p in exploration.profiles], MAX_WIDTH)
        self._maps = {0.0: np.array([np.zeros(count), np.ones(count)])}
        self._usual: dict[int, tuple[float, float]] = {}
        self.profile = own = exploration.profiles[axis]
        if 1 < count <= MAX_TRACED and (not is_dear or self._bends()):
            # The axis may have a second mode, which a fresh search could pass by.
            peaks = own.nodes[1:-1][np.diff(np.sign(np.diff(own.values))) < 0]
            found = trace_profile(
                lambda positions: np.array([self._measure(t) for t in positions]),
                max_nodes=MAX_NODES,
                probes=tuple(peaks[np.abs(peaks) > 3]),
            )
            self.profile = found if found.usable else own

    def given(self, positions: Array) -> Array:
        """Return the shifts and the stretches of all axes, of shape ``(2, position, axis)``."""
        nodes = sorted(self._maps)
        table = np.array([self._maps[node] for node in nodes]).transpose(1, 2, 0)
        return np.array([[np.interp(positions, nodes, row) for row in part] for part in table]).mT

    def _bends(self) -> bool:
        if abs(skewness := self.profile.skewness) < STRAIGHT_SKEWNESS:
            return False
        level = TAIL_LEVEL if skewness < 0 else 1 - TAIL_LEVEL
        far = float(np.interp(level, np.cumsum(self.profile.mass), self.profile.grid))
        for position in (0.0, far):
            self._measure(position)
        shift, stretch = self._maps.pop(far, self._maps[0.0])
        return bool(max(np.abs(shift / self._widths).max(), np.abs(np.log(stretch)).max()) > BENT)

    def _measure(self, position: float) -> float:
        shift, stretch = self.given(np.array([position]))[:, 0]
        heights = partial(self._heights, position)
        starts = [shift, *self._extrapolated(position)]
        values = np.nan_to_num(found := heights(*starts), nan=-np.inf, neginf=-np.inf)
        shift, value = starts[values.argmax()], found[values.argmax()]
        if not np.isfinite(value):
            return value
        # The axes take turns: one that climbs alone while another is far off leaves the ridge.
        others = np.delete(np.arange(len(shift)), self._axis).tolist()
        waiting, last_moves, gains = deque(others), np.zeros(len(shift)), np.zeros(len(shift))
        for _ in range(MAX_MOVES * len(others)):
            if not waiting:
                break
            other = waiting.popleft()
            step = stretch[other] * self._widths[other] * np.eye(len(shift))[other]
            below, above = heights(shift - step, shift + step)
            move, bend = _parabola(below, value, above)
            if not np.isfinite(bend):
                stretch[other] /= 2
                waiting.append(other)
                continue
            usual_move, usual_bend = self._usual.setdefault(other, (move, bend))
            factor = np.sqrt(usual_bend / bend)
            stretch[other], move = stretch[other] * factor, move - factor * usual_move
            if abs(move) * np.sqrt(bend) < SETTLED_MOVE:
                last_moves[other] = move * step[other]
                gains[other] = move * (above - below - bend * move) / 2
            elif (reached := heights(shift + move * step)[0]) > value:
                shift, value = shift + move * step, reached
                last_moves[:] = gains[:] = 0.0
                waiting.extend([one for one in others if one not in waiting])
        self._maps[position] = np.array([shift + last_moves, stretch])
        return value + gains.sum() + np.log(stretch).sum()

    def _heights(self, position: float, *shifts: Array) -> Array:
        positions = np.array(shifts)
        positions[:, self._axis] = position
        held = self._exploration.held_values(positions)
        return self._exploration.solver.log_marginal(held, TOLERANCE)

    def _extrapolated(self, position: float) -> list[Array]:
        """Return the shift on the line through the last two, if a position lies well beyond."""
        nodes = sorted(self._maps, reverse=bool(position < 0))
        if len(nodes) < 2 or abs(position) <= abs(nodes[-1]):
            return []
        inner, outer = (self._maps[node][0] for node in nodes[-2:])
        further = (outer - inner) * (position - nodes[-1]) / (nodes[-1] - nodes[-2])
        return [outer + further] if np.abs(further / self._widths).max() > SETTLED_MOVE else []


def _parabola(below: float, centre: float, above: float) -> tuple[float, float]:
    """Return the vertex, in steps, and the curvature of a concave parabola through three values."""
    bend = np.maximum(2 * centre - below - above, 1 / MAX_MOVE**2)
    return np.clip((above - below) / (2 * bend), -MAX_MOVE, MAX_MOVE), bend
