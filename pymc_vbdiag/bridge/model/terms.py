"""Take a log density apart into the terms that it adds up.

PyMC sums some of them early, as in a random walk, and a Potential is often one sum.
"""

from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_vbdiag.jit.lowering.ops import core_op


def split_terms(graph: Any) -> list[Any]:
    """Return arrays whose elements add up to the sum of a graph's, as fine as sums allow."""
    return _through_sums(graph) or [graph]


def _through_sums(graph: Any) -> list[Any] | None:
    """Return the terms, or None if no sum lies beneath: the elements are then best left whole."""
    if (node := graph.owner) is None:
        return None
    op, (first, *others) = core_op(node.op), node.inputs
    if isinstance(op, Sum):
        return split_terms(first)
    if isinstance(op, Dot) and _is_single(graph):
        return split_terms(first.ravel() * others[0].ravel())
    if isinstance(op, DimShuffle | Reshape | SpecifyShape):
        return _through_sums(first)
    if isinstance(op, CheckAndRaise):
        found = _through_sums(first)
        return found and [*found, op(pt.zeros((), graph.dtype), *others)]
    if isinstance(op, Elemwise):
        return _through_arithmetic(graph, op.scalar_op, node.inputs)
    return None


def _through_arithmetic(graph: Any, op: Any, inputs: list[Any]) -> list[Any] | None:
    if isinstance(op, ps.Add | ps.Sub | ps.Neg):
        signs = {ps.Sub: [1, -1], ps.Neg: [-1]}.get(type(op), [1] * len(inputs))
        return _through_addition(graph, signs, inputs)
    if isinstance(op, ps.Mul | ps.TrueDiv):
        return _through_scaling(inputs, divides=isinstance(op, ps.TrueDiv))
    return None


def _through_addition(graph: Any, signs: list[int], inputs: list[Any]) -> list[Any] | None:
    terms, is_split = [], False
    for sign, one in zip(signs, inputs, strict=True):
        # An input that is broadcast counts several times, so it is not taken apart.
        if one.broadcastable != graph.broadcastable:
            terms.append(sign * pt.second(graph, one))
        elif found := _through_sums(one):
            terms, is_split = [*terms, *(sign * term for term in found)], True
        else:
            terms.append(sign * one)
    return terms if is_split else None


def _through_scaling(inputs: list[Any], *, divides: bool) -> list[Any] | None:
    for index in range(1 if divides else len(inputs)):
        factors = inputs[:index] + inputs[index + 1 :]
        if all(map(_is_single, factors)) and (found := _through_sums(inputs[index])):
            factor = pt.mul(1, *(one.squeeze() for one in factors))
            return [term / factor if divides else term * factor for term in found]
    return None


def _is_single(graph: Any) -> bool:
    return all(graph.broadcastable)
