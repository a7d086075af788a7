"""Conditional Gaussians placed at the mean of a plane instead of at its mode.

With many skewed coordinates the mode is far from where the mass is, and a Laplace approximation
there can misjudge a scale by many standard deviations. Averaging the log density over fixed draws
of the Gaussian, as the affine method does, moves it to the mass.
"""

from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.ascent import Position, ascend
from pymc_vbdiag.core.curvature import Root
from pymc_vbdiag.core.laplace import Conditional, Planes

PAIRS = 8
MAX_STEPS = 5
MAX_ROUNDS = 4
# Newton decrements: where a climb stops, and how far it may go for the old curvature to hold.
TOLERANCE = 0.1
SETTLED = 4.0


class SmoothedPlanes(Planes):
    """The same planes, with a variational bound in place of the Laplace approximation."""

    def __init__(self, planes: Planes, rng: np.random.Generator) -> None:
        vars(self).update(vars(planes))
        half = rng.choice([-1.0, 1.0], (PAIRS, planes.dim))
        self._draws = np.vstack([half, -half])

    def laplace(
        self,
        held: Array,
        start: Array | Position | None = None,
        guess: Root | None = None,
        *,
        tolerance: float = TOLERANCE,
    ) -> Conditional | None:
        """Alternate between the best centre for a curvature and the curvature at that centre."""
        if not isinstance(start, np.ndarray) or guess is None:
            return super().laplace(held, start)
        root, best = guess, None
        for _ in range(MAX_ROUNDS):
            centre = start if best is None else best.point
            # Away from the mode a Hessian can be flat by accident, so it must earn its place.
            options = [] if best is None else [(best, root)]
            measured = self.curvature(held, centre)
            for candidate in [measured, guess] if best is None else [measured]:
                if candidate is not None:
                    bound = Position(centre, *self._bound(held, candidate, centre))
                    options.append((bound, candidate))
            first, root = max(options, key=lambda option: option[0].value)
            if not np.isfinite(first.value):
                return None
            best, _ = ascend(
                partial(self._bound, held, root),
                first,
                tolerance=tolerance,
                max_steps=MAX_STEPS,
                precondition=root.newton_step,
            )
            if 2 * (best.value - first.value) < SETTLED:
                return Conditional(best.point, root, best.value, True)
        return Conditional(start, root, np.nan, False)

    def _bound(self, held: Array, root: Root, centre: Array) -> tuple[float, Array]:
        """Return the evidence lower bound of a Gaussian on a plane, and its gradient."""
        values, gradients = self.evaluate(held, centre + root.push(self._draws))
        return values.mean() + root.log_det + self.dim / 2, gradients.mean(axis=0)
