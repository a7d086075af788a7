"""Indices that vary, as the step of a loop does."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.jit.statements import Unsupported


def varying_places(
    program: Program, op: Any, shape: tuple[int, ...], indices: Sequence[Any], dtypes: Sequence[str]
) -> Traced:
    """Return the flat places that an Op's indices select; NaN for an index beyond its axis."""
    key = list(
        indices_from_subtensor(indices, op.idx_list) if getattr(op, "idx_list", None) else indices
    )
    bounds = [
        end for one in key if isinstance(one, slice) for end in (one.start, one.stop, one.step)
    ]
    if (
        "bool" in dtypes
        or not prod(shape)
        or any(one is None for one in key)
        or any(isinstance(one, Traced) for one in bounds)
    ):
        raise Unsupported(f"{op} with a mask or a slice that varies")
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
