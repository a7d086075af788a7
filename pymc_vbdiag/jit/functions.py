"""The elementwise functions of a program.

The exponential and the logarithm are most of the work in a likelihood. Written as polynomials they
take all lanes at once, which is several times faster than the C library, and within a few roundings
of it. Any other name is looked up in that library, or in SciPy's special functions.
"""

import math
import operator
import sys
from collections.abc import Callable, Sequence
from functools import partial

from pymc_vbdiag.jit.lanes import Lanes
from pymc_vbdiag.jit.symbols import scalar_function

# The leading bits of log(2), of which a whole multiple is exact,
LOG2_HIGH = 0.6931471803691238
# and the rest of it.
LOG2_LOW = 1.9082149292705877e-10
# Adding this leaves a small whole number in the lowest bits of a double.
INTEGER_SHIFT = 2.0**52
# The layout of a double.
FRACTION_BITS = 52
EXPONENT_BIAS = 1023
# The bits of 1,
ONE_BITS = 0x3FF0000000000000
# of the root of a half,
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# and of 2 ** 52.
SHIFT_BITS = 0x4330000000000000
# The series of expm1(r) / r for |r| < log(2) / 2, and of atanh(s) / s in s^2 for |s| < 0.172.
EXPM1_SERIES = [1 / math.factorial(power + 1) for power in range(13)]
ATANH_SERIES = [1 / (2 * power + 1) for power in range(11)]
# The gamma function's argument is raised by this much, from where Stirling's series is exact.
GAMMA_SHIFT = 10
# The series for the log gamma function neither underflows from here on,
SMALLEST_ASYMPTOTIC = 1e-100
# nor overflows up to here.
LARGEST_ASYMPTOTIC = 1e25
BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6]


def apply(name: str, first: Lanes, *others: Lanes) -> Lanes:
    """Write the instructions of a function."""
    if name in INSTRUCTIONS:
        return INSTRUCTIONS[name](first, *others)
    if name in POLYNOMIALS and first.width > 1:
        return POLYNOMIALS[name](first)
    address, extra = scalar_function(name, 1 + len(others))
    exact = partial(first.one_by_one, address, others, extra)
    if name in ASYMPTOTIC and first.width > 1:
        is_outside = (first < SMALLEST_ASYMPTOTIC) | (first > LARGEST_ASYMPTOTIC)
        return is_outside.where_rarely(exact, ASYMPTOTIC[name](first))
    return exact()


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate the even and the odd powers apart, so that the two chains overlap."""
    square, halves = x * x, []
    for own in (coefficients[::2], coefficients[1::2]):
        total = x.like(own[-1])
        for coefficient in own[-2::-1]:
            total = total.intrinsic("fmuladd", square, coefficient)
        halves.append(total)
    return halves[1].intrinsic("fmuladd", x, halves[0])


def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return ``n`` and ``expm1(r)``, where ``x = n log(2) + r``."""
    # Beyond these the result is zero or infinite. A NaN passes.
    x = (x < -746.0).where(-746.0, (x > 710.0).where(710.0, x))
    n = (x * (1 / math.log(2))).intrinsic("rint")
    r = n.intrinsic("fmuladd", -LOG2_LOW, n.intrinsic("fmuladd", -LOG2_HIGH, x))
    return n, r * _polynomial(r, EXPM1_SERIES)


def _scaled(x: Lanes, n: Lanes) -> Lanes:
    """Multiply by ``2^n`` in two halves, since that power alone may be out of range."""
    half = (n * 0.5).intrinsic("floor")
    for own in (half, n - half):
        x = x * (own + (INTEGER_SHIFT + EXPONENT_BIAS)).with_bits(("shl", FRACTION_BITS))
    return x


def _exp(x: Lanes) -> Lanes:
    n, small = _reduced(x)
    return _scaled(small + 1.0, n)


def _expm1(x: Lanes) -> Lanes:
    n, small = _reduced(x)
    return n.equals(0.0).where(small, _scaled(small + 1.0, n) - 1.0)


def _log(x: Lanes) -> Lanes:
    """Write ``x = 2^n m`` with m near one; then ``log(m) = 2 atanh((m - 1) / (m + 1))``."""
    is_subnormal = x < sys.float_info.min
    moved = is_subnormal.where(x * INTEGER_SHIFT, x).with_bits(("add", ONE_BITS - ROOT_HALF_BITS))
    m = moved.with_bits(("and", 2**FRACTION_BITS - 1), ("add", ROOT_HALF_BITS))
    offset = INTEGER_SHIFT + EXPONENT_BIAS
    n = moved.with_bits(("lshr", FRACTION_BITS), ("or", SHIFT_BITS))
    n = n - is_subnormal.where(offset + FRACTION_BITS, offset)
    s = (m - 1.0) / (m + 1.0)
    found = n.intrinsic("fmuladd", math.log(2), (s + s) * _polynomial(s * s, ATANH_SERIES))
    not_positive = x.equals(0.0).where(-math.inf, math.nan)
    return (x > 0.0).where((x < math.inf).where(found, x), not_positive)


def _log1p(x: Lanes) -> Lanes:
    """Add to ``log(1 + x)`` what the rounding of that sum has lost."""
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return _log(rounded) + lost.equals(lost).where(lost, 0.0)


def _rising(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return ``x (x + 1) ... (x + GAMMA_SHIFT - 1)``, and its derivative."""
    product, slope = x, x.like(1.0)
    for step in range(1, GAMMA_SHIFT):
        factor = x + step
        product, slope = product * factor, slope.intrinsic("fmuladd", factor, product)
    return product, slope


def _gammaln(x: Lanes) -> Lanes:
    y = x + GAMMA_SHIFT
    inverse = 1.0 / y
    series = [one / ((2 * k + 2) * (2 * k + 1)) for k, one in enumerate(BERNOULLI)]
    tail = inverse * _polynomial(inverse * inverse, series) + math.log(2 * math.pi) / 2
    found = (y - 0.5) * _log(y) - y + tail - _log(_rising(x)[0])
    # The logarithms of 0! and 1! are exactly zero.
    return abs(x - 1.5).equals(0.5).where(0.0, found)


def _psi(x: Lanes) -> Lanes:
    y, (product, slope) = x + GAMMA_SHIFT, _rising(x)
    inverse = 1.0 / y
    square, series = inverse * inverse, [one / (2 * k + 2) for k, one in enumerate(BERNOULLI)]
    return _log(y) - inverse * 0.5 - square * _polynomial(square, series) - slope / product


ASYMPTOTIC: dict[str, Callable[[Lanes], Lanes]] = {"gammaln": _gammaln, "psi": _psi}
POLYNOMIALS: dict[str, Callable[[Lanes], Lanes]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
}
INSTRUCTIONS: dict[str, Callable[..., Lanes]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{
        name: operator.methodcaller("intrinsic", name)
        for name in ("sqrt", "floor", "ceil", "trunc", "rint", "round")
    },
    "identity": lambda x: x,
    "to_float32": Lanes.to_float32,
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "eq": Lanes.equals,
    "ne": Lanes.differs,
    "where": Lanes.where,
    # As in NumPy, a NaN on either side is the result.
    "maximum": lambda x, y: ((x > y) | x.differs(x)).where(x, y),
    "minimum": lambda x, y: ((x < y) | x.differs(x)).where(x, y),
}


def require_function(name: str, arity: int) -> None:
    """Raise `Unsupported` unless a program can apply a function."""
    if name not in INSTRUCTIONS:
        scalar_function(name, arity)
