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
    # An input that is broadcast counts several times, so it is not taken apart.
    is_whole = [one.broadcastable == graph.broadcastable for one in inputs]
    if isinstance(op, ps.Add | ps.Sub | ps.Neg):
        signs = {ps.Sub: [1, -1], ps.Neg: [-1]}.get(type(op), [1] * len(inputs))
        parts = [whole and _through_sums(one) for one, whole in zip(inputs, is_whole, strict=True)]
        if not any(parts):
            return None
        spread = [
            pt.second(graph, one) if not whole else one
            for one, whole in zip(inputs, is_whole, strict=True)
        ]
        triples = zip(signs, parts, spread, strict=True)
        return [sign * term for sign, found, one in triples for term in found or [one]]
    if isinstance(op, ps.Mul | ps.TrueDiv):
        for index in range(1 if isinstance(op, ps.TrueDiv) else len(inputs)):
            factors = inputs[:index] + inputs[index + 1 :]
            if all(map(_is_single, factors)) and (found := _through_sums(inputs[index])):
                factor = pt.mul(1, *(one.squeeze() for one in factors))
                return [
                    term / factor if isinstance(op, ps.TrueDiv) else term * factor for term in found
                ]
    return None


def _is_single(graph: Any) -> bool:
    return all(graph.broadcastable)
