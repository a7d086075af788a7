"""Follow each held coordinate into its tails while the other held ones keep to the crest.

The skeleton's axes are straight. Where scales trade off against each other the posterior bends
away from them, and the far end of a tail lies on no axis.
"""

from collections.abc import Callable

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.profile import trace_profile
from pymc_vbdiag.refine.skeleton import Skeleton

MAX_NODES = 12
MAX_MOVES = 4
# In widths of the crest: the longest move, and the move short enough to have arrived.
MAX_MOVE = 3.0
SETTLED_MOVE = 1.0


class Ridge:
    """The crest along ``axes[0]``, searched along the other axes by parabolas through three values.

    Attributes
    ----------
    profile : Profile
        The crest's height times its widths, which approximates the marginal density along it.
    """

    def __init__(self, log_mass: Callable[[Array], float], origin: Array, axes: Array) -> None:
        self._log_mass, self.origin, self.axes = log_mass, origin, axes
        self._sections: dict[float, tuple[Array, Array]] = {}
        self.profile = trace_profile(
            lambda positions: np.array([self._measure(t) for t in positions]), max_nodes=MAX_NODES
        )

    def section(self, positions: Array) -> tuple[Array, Array]:
        """Return the crest's offsets and widths, one row per position."""
        nodes = sorted(self._sections)
        table = np.array([np.concatenate(self._sections[node]) for node in nodes])
        rows = np.transpose([np.interp(positions, nodes, column) for column in table.T])
        return rows[:, : len(self.axes) - 1], rows[:, len(self.axes) - 1 :]

    def _measure(self, position: float) -> float:
        def height(offsets: Array) -> float:
            return self._log_mass(self.origin + np.r_[position, offsets] @ self.axes)

        offsets, widths = np.zeros(len(self.axes) - 1), np.ones(len(self.axes) - 1)
        if self._sections:
            (offsets,), (widths,) = self.section(np.array([position]))
        if not np.isfinite(value := height(offsets)):
            return -np.inf
        for axis, unit in enumerate(np.eye(len(offsets))):
            for _ in range(MAX_MOVES):
                step = widths[axis] * unit
                below, above = height(offsets - step), height(offsets + step)
                if not np.isfinite(bend := 2 * value - below - above):
                    widths[axis] /= 2
                    continue
                bend = max(bend, 1 / MAX_MOVE**2)
                move = np.clip((above - below) / (2 * bend), -MAX_MOVE, MAX_MOVE)
                widths[axis] /= np.sqrt(bend)
                if abs(move) * np.sqrt(bend) < SETTLED_MOVE:
                    offsets, value = offsets + move * step, value + bend * move**2 / 2
                    break
                if (reached := height(offsets + move * step)) <= value:
                    break
                offsets, value = offsets + move * step, reached
        self._sections[position] = offsets, widths
        return value + np.log(widths).sum()


def trace_ridges(skeleton: Skeleton, log_mass: Callable[[Array], float]) -> list[Ridge]:
    """Return the ridge of each held coordinate that could be followed."""
    scaled = skeleton.axes * np.sqrt([[profile.variance] for profile in skeleton.profiles])
    ridges = []
    for index in range(len(scaled)):
        order = np.roll(np.arange(len(scaled)), -index)
        # With this coordinate first, a triangular factor's later axes leave it unchanged.
        axes = np.empty_like(scaled)
        axes[:, order] = np.linalg.qr(scaled[:, order], mode="r")
        ridges.append(Ridge(log_mass, skeleton.through, axes))
    return [ridge for ridge in ridges if ridge.profile.usable]
