"""A log density as PyTensor compiles it, for the models that have no machine code of our own."""

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.link.numba.linker import NumbaLinker

from pymc_vbdiag.bridge.model.compiling import (
    INTERPRETED,
    compile_function,
    gradients_of,
    on_flat_vector,
    quote,
    raise_unless_local,
    uses_jax,
)
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Density, Evaluations


class PyTensorGraphs:
    """The functions of a log density with these `shares`, each compiled when first asked for.

    Any `parts` are arrays with the same sum, whose elements are the terms.
    """

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        shares: Sequence[Any],
        parts: Sequence[Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        graphs = [pt.add(0, *shares), *(part.ravel() for part in parts)]
        (self._logp, *self._parts), self._vector = on_flat_vector(model, layout, graphs)
        self._compile_kwargs, self._dim = compile_kwargs, layout.dim

    def density(self, point: Array | None) -> "PyTensorDensity":
        """Return one for the present data, with the terms if there is a `point` to count at."""
        if self._parts and point is not None:
            try:
                lengths = [part.type.shape[0] for part in self._parts]
                count = sum(
                    lengths if all(lengths) else self._sizes(point.astype(self._vector.dtype))
                )
                # JAX cannot slice the weights by lengths that depend on a data container.
                if count and (all(lengths) or not uses_jax(self._with_terms)):
                    return PyTensorDensity(self._with_terms, self._dim, int(count))
            except Exception as error:
                # The total alone may still compile, or else it raises an error to act on.
                raise_unless_local(error)
        return PyTensorDensity(self._total, self._dim)

    def with_terms(self, count: int) -> "PyTensorDensity":
        """Return one for the present data, which is known to have so many terms."""
        return PyTensorDensity(self._with_terms, self._dim, count)

    def uncompiled(self) -> "PyTensorGraphs":
        """Return a copy that has only the graphs."""
        other = copy.copy(self)
        for name in ("_total", "_with_terms", "_sizes"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def _total(self) -> Any:
        """The map from one point to its log density and gradient."""
        logp = rewrite_pregrad(self._logp)
        outputs = [logp, *gradients_of([logp], [self._vector])]
        return compile_function([self._vector], outputs, **self._compile_kwargs)

    @cached_property
    def _with_terms(self) -> Any:
        """The map from a point and weights to the total, the weighted gradient and the terms."""
        parts, vector = rewrite_pregrad(self._parts), self._vector
        weights = pt.vector(dtype=np.result_type(*(part.dtype for part in parts)).name)
        # Numba takes seconds to compile a concatenation and its gradient, so the parts stay apart.
        edges = pairwise(accumulate((part.shape[0] for part in parts), initial=0))
        weighted = [(part * weights[a:b]).sum() for part, (a, b) in zip(parts, edges, strict=True)]
        outputs = [sum(part.sum() for part in parts), *gradients_of(weighted, [vector]), *parts]
        return compile_function([vector, weights], outputs, **self._compile_kwargs)

    @cached_property
    def _sizes(self) -> Any:
        return compile_function([self._vector], [p.size for p in self._parts], mode=INTERPRETED)


class PyTensorDensity(Density):
    """Evaluates one point at a time with a compiled function.

    If there is a `term_count`, that also takes the terms' weights, and returns the terms last.
    """

    def __init__(self, single: Any, dim: int, term_count: int = 0) -> None:
        self._single, self.dim, self.term_count = single, dim, term_count
        self._ones = [
            np.ones(term_count, one.variable.dtype)
            for one in single.maker.inputs[1:2]
            if term_count
        ]
        self._dtype = single.maker.inputs[0].variable.dtype
        self._at_point, self._shared = _unwrapped(single)
        self.can_fork = not uses_jax(single)
        # A compiled function keeps its arguments in its own storage.
        self._lock = threading.Lock()
        single.trust_input = True

    def __reduce__(self) -> tuple:
        # The rewritten graphs travel, so that every worker does the same arithmetic.
        return type(self), (self._single, self.dim, self.term_count)

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate points, whatever their chunks; ``-inf`` where one raises."""
        values, gradients, symptom = np.empty(len(points)), np.empty(points.shape), ""
        points = points.astype(self._dtype, copy=False)
        with self._lock:
            function, rest = self._at_point, (*self._ones, *(one.data for one in self._shared))
            for row in range(len(points)):
                try:
                    values[row], gradients[row] = function(points[row], *rest)[:2]
                except Exception as error:
                    raise_unless_local(error)
                    values[row], gradients[row], symptom = -np.inf, 0.0, quote(error)
        return Evaluations(values, gradients, symptom)

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return the terms and their weighted gradient; ``-inf`` where a point raises."""
        terms, gradients = np.empty(weights.shape), np.empty(points.shape)
        for i, point in enumerate(points):
            terms[i], gradients[i] = self._terms_at(point, weights[i])
        return terms, gradients

    def _terms_at(self, point: Array, weights: Array) -> tuple[Array | float, Array | float]:
        weights = np.require(weights, self._ones[0].dtype, ["C", "W"])
        with self._lock:
            try:
                point, shared = point.astype(self._dtype, copy=False), self._shared
                _, gradient, *parts = self._at_point(point, weights, *(one.data for one in shared))
            except Exception as error:
                raise_unless_local(error)
                return -np.inf, np.nan
        return np.concatenate(parts), gradient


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
