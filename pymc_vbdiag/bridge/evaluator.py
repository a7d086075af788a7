"""Run compiled functions over many points: one at a time, or a chunk at once."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.link.numba.linker import NumbaLinker

from pymc_vbdiag.bridge.cache import is_plain
from pymc_vbdiag.bridge.compiling import quote, raise_unless_local, uses_jax
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.evaluator import Evaluations

# Fewer points than this gain nothing from a matrix product.
MIN_CHUNK = 4


class CompiledEvaluator:
    """Evaluates with `single`, or with `batched` on chunks of up to `chunk_size` points.

    If there is a `term_count`, `single` also takes the terms' weights, and returns the terms last.
    """

    def __init__(
        self, single: Any, batched: Any = None, chunk_size: int = 1, term_count: int = 0
    ) -> None:
        self._single, self._batched, self.chunk_size = single, batched, chunk_size
        self.term_count = term_count
        self._ones = [
            np.ones(term_count, one.variable.dtype)
            for one in single.maker.inputs[1:2]
            if term_count
        ]
        self._dtype = single.maker.inputs[0].variable.dtype
        self._at_point, self._shared = _unwrapped(single)
        self.can_fork = not uses_jax(single)
        self.is_plain = is_plain(single.maker.fgraph.outputs)
        # A compiled function keeps its arguments in its own storage.
        self._lock = threading.Lock()
        for function in filter(None, (single, batched)):
            function.trust_input = True

    def __reduce__(self) -> tuple:
        # The rewritten graphs travel, so that every worker does the same arithmetic.
        return type(self), (self._single, self._batched, self.chunk_size, self.term_count)

    def __call__(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate points in the chunks between consecutive `edges`; ``-inf`` where one raises."""
        values, gradients, symptom = np.empty(len(points)), np.empty(points.shape), ""
        points = points.astype(self._dtype, copy=False)
        with self._lock:
            rows, repeats = self._run_batched(points, edges, values, gradients)
            function, rest = self._at_point, (*self._ones, *(one.data for one in self._shared))
            for row in rows:
                try:
                    values[row], gradients[row] = function(points[row], *rest)[:2]
                except Exception as error:
                    raise_unless_local(error)
                    values[row], gradients[row], symptom = -np.inf, 0.0, quote(error)
        return Evaluations(values, gradients, symptom, repeats)

    def terms(self, point: Array, weights: Array) -> tuple[Array | float, Array | float]:
        """Return the terms at one point and their weighted gradient; ``-inf`` if it raises."""
        weights = np.require(weights, self._ones[0].dtype, ["C", "W"])
        with self._lock:
            try:
                point, shared = point.astype(self._dtype, copy=False), self._shared
                _, gradient, *parts = self._at_point(point, weights, *(one.data for one in shared))
            except Exception as error:
                raise_unless_local(error)
                return -np.inf, np.nan
        return np.concatenate(parts), gradient

    def _run_batched(
        self, points: Array, edges: Array, values: Array, gradients: Array
    ) -> tuple[range | list[int], int]:
        """Fill in what the batched function can; return the rows left, and how many it tried."""
        if self._batched is None:
            return range(len(points)), 0
        done, tried = np.zeros(len(points), dtype=bool), 0
        for rows in map(slice, edges[:-1], edges[1:]):
            if len(points[rows]) >= MIN_CHUNK:
                tried += len(points[rows])
                try:
                    values[rows], gradients[rows] = self._batched(points[rows])
                except Exception as error:
                    raise_unless_local(error)
                else:
                    # A failed point may have spoilt its neighbours; the loop tells.
                    done[rows] = np.isfinite(values[rows] + gradients[rows].sum(axis=1))
        return np.flatnonzero(~done).tolist(), tried - int(done.sum())


def _unwrapped(function: Any) -> tuple[Callable, list[Any]]:
    """Return what numba compiled, and the containers of its last arguments; or else the function.

    PyTensor's wrapper takes longer than a small model does.
    """
    inputs = function.maker.inputs
    if not isinstance(function.maker.linker, NumbaLinker) or any(
        i.update is not None for i in inputs
    ):
        return function, []
    return function.vm.jit_fn, [
        function.input_storage[n] for n, i in enumerate(inputs) if i.implicit
    ]
