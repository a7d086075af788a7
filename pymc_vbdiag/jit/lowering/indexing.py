"""Indices that vary, as the step of a loop does."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import AdvancedIncSubtensor, indices_from_subtensor

from pymc_vbdiag.jit.lowering.exactness import kind_of
from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.jit.statements import Unsupported


def taken(program: Program, node: Any, x: Traced, indices: Sequence[Any]) -> Traced:
    """Return the elements that a node's indices select."""
    places = _places(program, node, x.shape, indices)
    return program.take(x, places) if places.size else places


def incremented(program: Program, node: Any, x: Traced, y: Any, indices: Sequence[Any]) -> Traced:
    """Return a copy in which a node has set those elements to `y`, or added that."""
    op, mask = node.op, indices[0]
    is_mask = len(indices) == 1 and kind_of(node.inputs[2]) == "b"
    if is_mask and mask.shape == x.shape and np.shape(y) in ((), (1,)):
        return program.apply("where", mask, y if op.set_instead_of_inc else x + y, x)
    if isinstance(op, AdvancedIncSubtensor) and op.ignore_duplicates:
        raise Unsupported(f"{op} with an index that varies")
    out, places = program.copy(x), _places(program, node, x.shape, indices)
    if places.size:
        program.put(out, places, y, "set" if op.set_instead_of_inc else "add")
    return out


def _key(node: Any, indices: Sequence[Any]) -> list[Any]:
    """Return what goes into the brackets, with one entry for each axis."""
    op = node.op
    key = indices_from_subtensor(indices, op.idx_list) if "idx_list" in op.__props__ else indices
    ends = [end for one in key if isinstance(one, slice) for end in (one.start, one.stop, one.step)]
    has_mask = "b" in map(kind_of, node.inputs[-len(indices) :])
    if has_mask or any(one is None for one in key) or any(isinstance(e, Traced) for e in ends):
        raise Unsupported(f"{op} with a mask or a slice that varies")
    return list(key)


def _places(program: Program, node: Any, shape: tuple[int, ...], indices: Sequence[Any]) -> Traced:
    """Return the flat places that some indices select; NaN for an index beyond its axis."""
    key = _key(node, indices)
    varying = {axis: one for axis, one in enumerate(key) if isinstance(one, Traced)}
    for axis, index in varying.items():
        key[axis] = np.zeros(index.shape, dtype=int)
    places = program.trace(np.arange(prod(shape)).reshape(shape)[tuple(key)])
    for axis, index in varying.items():
        # NumPy shows where each of the index's elements goes, on an array of their numbers.
        numbers, length, after = np.arange(index.size), shape[axis], shape[axis + 1 :]
        tags = np.broadcast_to(
            numbers.reshape(-1, *[1] * len(after)), (*shape[:axis], index.size, *after)
        )
        owners = tags[(*key[:axis], numbers.reshape(index.shape), *key[axis + 1 :])]
        wrapped = (index < 0).apply("where", index + length, index)
        wrapped = ((wrapped >= 0) * (wrapped < length)).apply("where", wrapped, np.nan)
        places = places + wrapped.reshape([index.size])[owners] * prod(after)
    return places
