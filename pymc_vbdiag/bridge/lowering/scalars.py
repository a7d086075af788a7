"""The scalar Ops behind an ``Elemwise``, on traced arrays."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_vbdiag.native.functions import require_function
from pymc_vbdiag.native.program import Traced
from pymc_vbdiag.native.statements import Unsupported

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
        return _composite(op, inputs)
    if name in LOGICAL and set(dtypes) != {"bool"}:
        raise Unsupported(f"{op} on integers")
    if name in FORMULAS:
        found = FORMULAS[name](*inputs)
    elif (function := FUNCTIONS.get(name)) in VARIADIC:
        found = reduce(lambda total, one: total.apply(function, one), inputs)
    elif function is not None:
        require_function(function, len(inputs))
        found = inputs[0].apply(function, *inputs[1:])
    else:
        raise Unsupported(f"the scalar Op {op}")
    kind = np.dtype(outputs[0]).kind
    if kind == "b" and name in ("Add", "Cast"):
        found = found.apply("ne", 0.0)
    elif kind in "iu" and name == "Cast":
        found = found.apply("trunc")
    return [found.broadcast_to(np.broadcast_shapes(*(one.shape for one in inputs)))]


def _composite(op: Any, inputs: list[Traced]) -> list[Traced]:
    program, known = inputs[0].program, dict(zip(op.inputs, inputs, strict=True))

    def value(variable: Any) -> Traced:
        return program.trace(variable.data) if isinstance(variable, Constant) else known[variable]

    for node in toposort(op.outputs):
        dtypes = ([one.dtype for one in own] for own in (node.inputs, node.outputs))
        found = apply_scalar(node.op, list(map(value, node.inputs)), *dtypes)
        known |= zip(node.outputs, found, strict=True)
    shape = np.broadcast_shapes(*(one.shape for one in inputs))
    return [value(output).broadcast_to(shape) for output in op.outputs]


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
    if (number := base.uniform) is not None and 0 < number < math.inf and number != 1:
        return (exponent * math.log(number)).apply("exp")
    return base.apply("pow", exponent)


def _floor_divide(x: Traced, y: Traced) -> Traced:
    return (x / y).apply("floor")


def _logarithm(base: float, x: Traced) -> Traced:
    return x.apply("log") / math.log(base)


FORMULAS: dict[str, Callable[..., Traced]] = {
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Second": lambda x, y: y,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Pow": _power,
    "Exp2": lambda x: (x * math.log(2)).apply("exp"),
    "Log2": partial(_logarithm, 2),
    "Log10": partial(_logarithm, 10),
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Sign": lambda x: x.apply("ne", x).apply("where", x, (x > 0) - (x < 0)),
    "Clip": lambda x, low, high: (x < low).apply("where", low, (x > high).apply("where", high, x)),
    "Invert": lambda x: x.apply("eq", 0.0),
    "IsNan": lambda x: x.apply("ne", x),
    "IsInf": lambda x: abs(x).apply("eq", math.inf),
    "IntDiv": _floor_divide,
    "Mod": lambda x, y: x - y * _floor_divide(x, y),
}
