"""The reasons for which nothing in an estimate can be trusted. Their words are in the report."""

from enum import Enum, auto


class Doubt(Enum):
    """A reason, the gravest first."""

    INTERRUPTED = auto()
    NO_GRADIENT = auto()
    MISWEIGHTED = auto()
    ROUNDING = auto()
    IMPROPER = auto()
    UNCONFIRMED = auto()
    FEW_DRAWS = auto()
    UNEVEN = auto()
    LOST = auto()
    BLIND = auto()
    DIVERGED = auto()
    UNMIXED = auto()
    CONTRADICTED = auto()
    HEAVY = auto()
    INHERITED = auto()


def gravest(doubts: frozenset[Doubt]) -> Doubt | None:
    """Return the first of some doubts, if there is any."""
    return next((doubt for doubt in Doubt if doubt in doubts), None)
