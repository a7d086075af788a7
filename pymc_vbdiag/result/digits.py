"""Write numbers with as many digits as their errors support."""

import math
from collections.abc import Iterable

# No number gets fewer significant digits than this,
FEWEST_DIGITS = 2
# or more than this.
MOST_DIGITS = 12
# One that has no error gets this many.
PLAIN_DIGITS = 4
# A number below this is written without an exponent.
MAX_PLAIN = 1e9


def with_supported_digits(values: Iterable[float], errors: Iterable[float]) -> list[str]:
    """End each value at the first digit of its error."""
    return [_written(value, error) for value, error in zip(values, errors, strict=True)]


def _written(value: float, error: float) -> str:
    if not (math.isfinite(value) and value and error):
        return f"{value:z.{MOST_DIGITS if float(value).is_integer() else PLAIN_DIGITS}g}"
    digits = FEWEST_DIGITS
    if math.isfinite(error):
        supported = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
        digits = min(max(supported, FEWEST_DIGITS), MOST_DIGITS)
    # Without this, a whole number with few digits would get an exponent.
    if 10**digits <= abs(rounded := float(f"{value:.{digits}g}")) < MAX_PLAIN:
        return f"{rounded:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")
