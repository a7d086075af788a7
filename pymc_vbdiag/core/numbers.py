"""Check the numbers that users pass as options."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def as_count(argument: str, value: Any, least: int) -> int:
    """Return a whole number of at least `least`; ``1e4`` is one."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"Expected `{argument}` to be a whole number, got {value!r}.")
    if not (isinstance(value, Integral) or float(value).is_integer()) or value < least:
        raise ValueError(
            f"Expected `{argument}` to be a whole number of at least {least}, got {value!r}."
        )
    return int(float(value))


def as_tolerance(argument: str, value: Any, above: float) -> float:
    """Return a finite number above a bound."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < np.inf:
        raise ValueError(f"Expected `{argument}` to be a number above {above:g}, got {value!r}.")
    return float(value)
