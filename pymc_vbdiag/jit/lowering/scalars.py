"""The scalar Ops behind an ``Elemwise``, on traced arrays."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_vbdiag.jit.functions import require_function
from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.jit.statements import Unsupported

# Higher powers lose more digits by repeated products than by the C library.
MAX_MULTIPLIED_POWER = 8

# The function of a program for each Op that has one. Those on the first line take many arguments.
FUNCTIONS = {
    **{"Add": "add", "Mul": "mul", "AND": "and", "OR": "or", "XOR": "xor"},
    **{"Maximum": "maximum", "ScalarMaximum": "maximum"},
    **{"Minimum": "minimum", "ScalarMinimum": "minimum"},
    **{"Sub": "sub", "TrueDiv": "div", "Neg": "neg", "Abs": "abs", "Switch": "where"},
    **{"LT": "lt", "LE": "le", "GT": "gt", "GE": "ge", "EQ": "eq", "NEQ": "ne"},
    **{"Floor": "floor", "Ceil": "ceil", "Trunc": "trunc", "Sqrt": "sqrt"},
    **{"RoundHalfToEven": "rint", "RoundHalfAwayFromZero": "round"},
    **{"Exp": "exp", "Expm1": "expm1", "Log": "log", "Log1p": "log1p"},
    **{"Exp2": "exp2", "Log2": "log2", "Log10": "log10"},
    **{"Sin": "sin", "Cos": "cos", "Tan": "tan", "Sinh": "sinh", "Cosh": "cosh", "Tanh": "tanh"},
    **{"ArcSin": "asin", "ArcCos": "acos", "ArcTan": "atan", "ArcTan2": "atan2"},
    **{"ArcSinh": "asinh", "ArcCosh": "acosh", "ArcTanh": "atanh"},
    **{"Erf": "erf", "Erfc": "erfc", "Erfcx": "erfcx", "Erfinv": "erfinv", "Erfcinv": "erfcinv"},
    **{"Gamma": "gamma", "GammaLn": "gammaln", "Psi": "psi", "NdtriExp": "ndtri_exp"},
    **{"GammaInc": "gammainc", "GammaIncC": "gammaincc", "BetaInc": "betainc"},
    **{"GammaIncInv": "gammaincinv", "GammaIncCInv": "gammainccinv", "BetaIncInv": "betaincinv"},
    **{"I0": "i0", "I1": "i1", "I0e": "i0e", "I1e": "i1e", "Ive": "ive", "Kve": "kve"},
    **{"J0": "j0", "J1": "j1", "Jv": "jv"},
    **{"Owens_t": "owens_t", "Hyp2F1": "hyp2f1"},
}
VARIADIC = ("add", "mul", "and", "or", "xor", "maximum", "minimum")
# On integers these work bit by bit.
LOGICAL = ("AND", "OR", "XOR", "Invert")


def apply_scalar(
    op: Any, inputs: list[Traced], dtypes: list[str], outputs: list[str]
) -> list[Traced]:
    """Apply a scalar Op to arrays of these `dtypes`, for results of the dtypes `outputs`."""
    name = type(op).__name__
    if name == "Composite":
        # These are the products that PyTensor makes of a whole power.
        if any(type(one.op).__name__ not in ("Mul", "Sqr") for one in toposort(op.outputs)):
            raise Unsupported(f"the scalar Op {op}")
        return inner_scalars(op, inputs)
    if name in LOGICAL and set(dtypes) != {"bool"}:
        raise Unsupported(f"{op} on integers")
    if name in FORMULAS:
        found = FORMULAS[name](*inputs)
    elif (function := FUNCTIONS.get(name)) in VARIADIC:
        found = reduce(lambda total, one: total.apply(function, one), inputs)
    elif function == "gammaln" and inputs[0].program.is_exact:
        # Stirling's series misses the zeros at 1 and 2 by a rounding.
        is_zero = inputs[0].apply("eq", 1.0).apply("or", inputs[0].apply("eq", 2.0))
        found = is_zero.apply("where", 0.0, inputs[0].apply(function))
    elif function is not None:
        require_function(function, len(inputs))
        found = inputs[0].apply(function, *inputs[1:])
    else:
        raise Unsupported(f"the scalar Op {op}")
    if np.dtype(outputs[0]).kind != "f" and name in ("Add", "Mul", "Neg", "Cast"):
        found = as_dtype(found, outputs[0])
    return [found.broadcast_to(np.broadcast_shapes(*(one.shape for one in inputs)))]


def inner_scalars(op: Any, inputs: list[Traced]) -> list[Traced]:
    """Apply the graph within a scalar Op."""
    known, program = dict(zip(op.inputs, inputs, strict=True)), inputs[0].program

    def value(variable: Any) -> Traced:
        return known[variable] if variable in known else program.trace(variable.data)

    for node in toposort(op.outputs):
        dtypes = ([one.dtype for one in own] for own in (node.inputs, node.outputs))
        found = apply_scalar(node.op, list(map(value, node.inputs)), *dtypes)
        known |= zip(node.outputs, found, strict=True)
    return list(map(value, op.outputs))


def as_dtype(x: Traced, dtype: str) -> Traced:
    """Return the doubles that a cast to a dtype leaves, if they are within its range."""
    if dtype == "bool":
        return x.apply("ne", 0.0)
    if np.dtype(dtype).kind in "iu":
        # An integer has no negative zero.
        whole = x.apply("trunc")
        return whole.apply("where", whole, 0.0)
    if dtype not in ("float32", "float64"):
        raise Unsupported(f"the dtype {dtype}")
    return x.apply("to_float32") if dtype == "float32" else x


def _decay(x: Traced) -> Traced:
    return (-abs(x)).apply("exp")


def _sigmoid(x: Traced) -> Traced:
    return (x >= 0).apply("where", 1.0, _decay(x)) * (1 / (1 + _decay(x)))


def _softplus(x: Traced) -> Traced:
    return x.apply("maximum", 0.0) + _decay(x).apply("log1p")


def _log1mexp(x: Traced) -> Traced:
    far, near = (-x.apply("exp")).apply("log1p"), (-x.apply("expm1")).apply("log")
    return (x < -math.log(2)).apply("where", far, near)


def _power(base: Traced, exponent: Traced) -> Traced:
    power = exponent.uniform
    if power == 0.5:
        return base.apply("sqrt")
    if power and power.is_integer() and abs(power) <= MAX_MULTIPLIED_POWER:
        product = reduce(Traced.__mul__, [base] * int(abs(power)))
        return product if power > 0 else 1 / product
    number = base.uniform
    if number and 0 < number < math.inf and number != 1 and not base.program.is_exact:
        return (exponent * math.log(number)).apply("exp")
    return base.apply("pow", exponent)


def _remainder(x: Traced, y: Traced) -> Traced:
    """Return one with the sign of the divisor, as NumPy does."""
    rest = x.apply("fmod", y)
    has_other_sign = (rest < 0).apply("xor", y < 0).apply("and", rest)
    zero = (y < 0).apply("where", -0.0, 0.0)
    return has_other_sign.apply("where", rest + y, rest.apply("where", rest, zero))


def _floor_divide(x: Traced, y: Traced) -> Traced:
    """Round what is left without the remainder, since ``x / y`` may round up to an integer."""
    rest = x.apply("fmod", y)
    whole = ((x - rest) / y).apply("rint") - (rest < 0).apply("xor", y < 0).apply("and", rest)
    return y.apply("where", whole.apply("where", whole, 0 * (x / y)), x / y)


FORMULAS: dict[str, Callable[..., Traced]] = {
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Second": lambda x, y: y,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Pow": _power,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Sign": lambda x: x.apply("ne", x).apply("where", x, (x > 0) - (x < 0)),
    "Clip": lambda x, low, high: (x < low).apply("where", low, (x > high).apply("where", high, x)),
    "Invert": lambda x: x.apply("eq", 0.0),
    "IsNan": lambda x: x.apply("ne", x),
    "IsInf": lambda x: abs(x).apply("eq", math.inf),
    "IntDiv": _floor_divide,
    "Mod": _remainder,
}
