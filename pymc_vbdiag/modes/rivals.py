"""Tell which peaks of a subsample's density the full data might prefer to its highest."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.modes.peaks import MIN_SHARE
from pymc_vbdiag.modes.search import Summit

# A peak is ruled out if it is this many sampling errors too low to matter.
RULING_ERRORS = 4.0


def rivals(summits: list[Summit], rows: Target, weights: Array) -> list[Summit]:
    """Keep the first summit, which is the heaviest, and those that are not clearly lighter.

    A row of weight w that differs by d between two peaks adds ``w (w - 1) d^2`` to the variance of
    their gap.
    """
    terms = rows.terms(np.array([one.gaussian.mean for one in summits]))
    errors = np.sqrt((terms - terms[0]) ** 2 @ (weights * (weights - 1)))
    lowest = summits[0].log_mass + np.log(MIN_SHARE) - RULING_ERRORS * errors
    return [one for one, least in zip(summits, lowest, strict=True) if not one.log_mass < least]
