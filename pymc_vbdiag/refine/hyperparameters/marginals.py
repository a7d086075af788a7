"""Each hyperparameter's marginal, by a Laplace approximation over the others.

The axes are straight. Where scales trade off against each other the posterior bends away from
them, and the far end of a tail lies on no axis.
"""

from collections import deque
from collections.abc import Iterable
from functools import partial
from itertools import compress

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.profile import Profile, trace_profiles
from pymc_vbdiag.numerics.searches import Search, in_step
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
MAX_LOSS = 8.0


class Marginal:
    """The density of the position along one axis, and where the others lie given it.

    Each other axis keeps its profile, moved and stretched so that the parabola through three
    values of it is the one at the centre. An independent axis therefore stays as it is.
    """

    def __init__(self, exploration: Exploration, axis: int) -> None:
        self._axis, self.profile, count = axis, exploration.profiles[axis], len(exploration.axes)
        self._widths = np.minimum([p.variance**0.5 for p in exploration.profiles], MAX_WIDTH)
        self._maps = {0.0: np.array([np.zeros(count), np.ones(count)])}
        self._usual: dict[int, tuple[float, float]] = {}

    def given(self, positions: Array) -> Array:
        """Return the shifts and the stretches of all axes, of shape ``(2, position, axis)``."""
        nodes = sorted(self._maps)
        table = np.array([self._maps[node] for node in nodes]).transpose(1, 2, 0)
        return np.array([[np.interp(positions, nodes, row) for row in part] for part in table]).mT

    def bends(self) -> Search[bool]:
        """Find out whether the axis has a long tail that moves the others."""
        if abs(skewness := self.profile.skewness) < STRAIGHT_SKEWNESS:
            return False
        level = TAIL_LEVEL if skewness < 0 else 1 - TAIL_LEVEL
        far = float(np.interp(level, np.cumsum(self.profile.mass), self.profile.grid))
        yield from self.measure([0.0, far])
        shift, stretch = self._maps.pop(far, self._maps[0.0])
        return bool(max(np.abs(shift / self._widths).max(), np.abs(np.log(stretch)).max()) > BENT)

    def measure(self, positions: Iterable[float]) -> Search[list[float]]:
        """Find the log density at each position in turn."""
        values = []
        for position in positions:
            values.append((yield from self._measure(position)))
        return values

    def _measure(self, position: float) -> Search[float]:
        shift, stretch = self.given(np.array([position]))[:, 0]
        placed = partial(self._placed, position)
        starts = [shift, *self._extrapolated(position)]
        found = yield placed(*starts)
        best = np.fmax(found, -np.inf).argmax()
        shift, value = starts[best], found[best]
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
            below, above = yield placed(shift - step, shift + step)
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
            elif (reached := (yield placed(shift + move * step))[0]) > value:
                shift, value = shift + move * step, reached
                last_moves[:] = gains[:] = 0.0
                waiting.extend([one for one in others if one not in waiting])
        self._maps[position] = np.array([shift + last_moves, stretch])
        return value + gains.sum() + np.log(stretch).sum()

    def _placed(self, position: float, *shifts: Array) -> Array:
        positions = np.array(shifts)
        positions[:, self._axis] = position
        return positions

    def _extrapolated(self, position: float) -> list[Array]:
        """Return the shift on the line through the last two, if a position lies well beyond."""
        nodes = sorted(self._maps, reverse=bool(position < 0))
        if len(nodes) < 2 or abs(position) <= abs(nodes[-1]):
            return []
        inner, outer = (self._maps[node][0] for node in nodes[-2:])
        further = (outer - inner) * (position - nodes[-1]) / (nodes[-1] - nodes[-2])
        return [outer + further] if np.abs(further / self._widths).max() > SETTLED_MOVE else []


def trace_marginals(exploration: Exploration, *, is_dear: bool) -> list[Marginal]:
    """Return each axis's marginal. Where conditionals are dear, only those that bend are traced."""
    marginals = [Marginal(exploration, axis) for axis in range(len(exploration.axes))]
    if not 1 < len(marginals) <= MAX_TRACED:
        return marginals

    def heights(positions: Array) -> Array:
        return exploration.solver.log_marginal(exploration.held_values(positions), TOLERANCE)

    def log_densities(owners: Array, positions: Array) -> Array:
        values, sides = np.empty(len(owners)), np.sign(positions)
        # The centres come first. Then each side of each axis is followed outwards by itself.
        for stage in ([0], [-1, 1]):
            parts = [
                (one, (owners == i) & (sides == side))
                for i, one in enumerate(traced)
                for side in stage
            ]
            searches = [one.measure(positions[rows]) for one, rows in parts]
            for (_, rows), found in zip(parts, in_step(searches, heights), strict=True):
                values[rows] = found
        return values

    traced = marginals
    if is_dear:
        traced = list(compress(marginals, in_step([one.bends() for one in marginals], heights)))
    # An axis may have a second mode, which a fresh search could pass by.
    probes = [_remote_peaks(one.profile) for one in traced]
    for one, found in zip(
        traced, trace_profiles(log_densities, probes, max_nodes=MAX_NODES), strict=True
    ):
        if found.usable and _keeps_peak(found, one.profile):
            one.profile = found
    return marginals


def _keeps_peak(marginal: Profile, axis: Profile) -> bool:
    """Return whether the axis's peak still has mass, which one stray conditional can take."""
    peak = axis.grid[[np.argmax(axis.mass / axis.cells)]]
    return bool(marginal.logpdf(peak)[0] > axis.logpdf(peak)[0] - MAX_LOSS)


def _remote_peaks(profile: Profile) -> list[float]:
    peaks = profile.nodes[1:-1][np.diff(np.sign(np.diff(profile.values))) < 0]
    return peaks[np.abs(peaks) > 3].tolist()


def _parabola(below: float, centre: float, above: float) -> tuple[float, float]:
    """Return the vertex, in steps, and the curvature of a concave parabola through three values."""
    bend = np.maximum(2 * centre - below - above, 1 / MAX_MOVE**2)
    return np.clip((above - below) / (2 * bend), -MAX_MOVE, MAX_MOVE), bend
