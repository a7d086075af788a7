"""Find the parameters in which the log density really jumps, as at a hard switch point."""

from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem

# At most so many of the parameters that a step reads are tested.
MAX_TESTED_PARAMS = 8
# Each one's line is cut into this many pieces, over this many sds to either side.
PIECES = 16
HALF_LENGTH = 4.0
# The piece that its slopes explain least is halved this often, after which only a jump is left.
HALVINGS = 16
# A smaller jump changes no weight to speak of.
MIN_JUMP = 0.02
# A mixture prior on fewer elements than this makes few enough modes to list.
FEWEST_MIXED = 3


def switching_params(problem: Problem, home: Gaussian) -> Array:
    """Return the parameters whose modes no climb could list: one for each choice, or each step."""
    hints = problem.hints
    found = list(hints.mixed) if len(hints.mixed) >= FEWEST_MIXED else []
    candidates = np.setdiff1d(hints.stepping, found)
    # Variables with few elements come first, since a switch point is one.
    sizes = np.ones(problem.dim)
    for own in hints.variables:
        sizes[own] = len(own)
    with suppress(BudgetExhausted):
        for param in sorted(candidates, key=sizes.__getitem__)[:MAX_TESTED_PARAMS]:
            if _jumps(problem, home, param):
                found.append(param)
    return np.array(sorted(found), dtype=int)


def _jumps(problem: Problem, home: Gaussian, param: int) -> bool:
    def along(places: Array) -> Array:
        points = np.tile(home.mean, (len(places), 1))
        points[:, param] = places
        values, gradients = problem.target(points)
        return np.array([places, values, gradients[:, param]])

    def unexplained(nodes: Array) -> Array:
        places, values, slopes = nodes
        gaps = np.diff(values) - np.diff(places) * (slopes[1:] + slopes[:-1]) / 2
        # A wall is no jump between two modes.
        return np.abs(np.where(np.isfinite(gaps), gaps, 0.0))

    nodes = along(home.mean[param] + home.sd[param] * np.linspace(-1, 1, PIECES + 1) * HALF_LENGTH)
    for _ in range(HALVINGS):
        worst = np.argmax(gaps := unexplained(nodes))
        if gaps[worst] < MIN_JUMP:
            return False
        ends = nodes[:, worst : worst + 2]
        nodes = np.insert(ends, 1, along(ends[:1].mean(axis=1))[:, 0], axis=1)
    return bool(unexplained(nodes).max() > MIN_JUMP)
