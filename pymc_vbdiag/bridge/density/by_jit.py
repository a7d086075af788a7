"""A model's log density as machine code of our own, which is ready far sooner than PyTensor's."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad

from pymc_vbdiag.bridge.density.jit_graphs import JitGraphs
from pymc_vbdiag.bridge.model.compiling import gradients_of, on_tensors
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Density, Evaluations
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.lowering.ops import without_c_compiler
from pymc_vbdiag.jit.lowering.rewriting import simplified
from pymc_vbdiag.jit.program import Traced


class DensityGraphs(JitGraphs["Kernels"]):
    """The simplified graphs of some `parts` of a log density, and of their weighted gradient."""

    def __init__(self, model: pm.Model, layout: Layout, parts: Sequence[Any]) -> None:
        with without_c_compiler():
            parts, inputs = on_tensors(model, layout, parts)
            parts = rewrite_pregrad(parts)
            self._weights = [part.type() for part in parts]
            weighted = [(part * own).sum() for part, own in zip(parts, self._weights, strict=True)]
            # A variable that no term reads has a gradient of zero.
            ordered = [
                inputs.get(name, pt.tensor(shape=own)) for name, own in layout.shapes.items()
            ]
            inputs = dict(zip(layout.shapes, ordered, strict=True))
            outputs = simplified([*parts, *gradients_of(weighted, ordered)])
        self._parts, self._gradients = outputs[: len(parts)], outputs[len(parts) :]
        super().__init__(layout, inputs, outputs)

    def _compile(self) -> "Kernels":
        return self.given({})

    def given(self, data: Mapping[Any, Array]) -> "Kernels":
        """Return the code for other `data` in some containers, which are left as they are."""
        return Kernels(partial(self._record, data))

    def _record(
        self, data: Mapping[Any, Array], is_weighted: bool
    ) -> tuple[list[Traced], Traced, Traced, Traced]:
        """Return a program's inputs, and its total, gradient and terms."""
        point, lowering = self._begin(data)
        program = point.program
        parts = list(map(program.trace, lowering(self._parts, later=self._gradients)))
        edges = np.cumsum([0, *(part.size for part in parts)]).tolist()
        weights = program.empty([edges[-1]])
        for variable, part, start in zip(self._weights, parts, edges, strict=False):
            if is_weighted:
                lowering.known[variable] = weights[start : start + part.size].reshape(part.shape)
            else:
                lowering.known[variable] = program.trace(1.0).broadcast_to(part.shape)
        gradient = program.flattened(lowering(self._gradients))
        total, terms = (
            program.flattened([part.sum() for part in parts]).sum(),
            program.flattened(parts),
        )
        if lowering.checks:
            fails = lowering.failures()
            total, terms = (fails.apply("where", -np.inf, one) for one in (total, terms))
        return [point, weights] if is_weighted else [point], total, gradient, terms


class Kernels:
    """One log density's functions, of which all but the first are compiled when first needed.

    Attributes
    ----------
    density : Kernel
        From a point to the log density and its gradient.
    """

    def __init__(self, record: Callable[[bool], tuple]) -> None:
        self._record = record
        self._point, total, gradient, self._terms = record(False)
        self.dim = gradient.size
        self.density, self.term_count = Kernel.of(self._point, [total, gradient]), self._terms.size

    def levels(self, points: Array) -> Array:
        """Return the log densities by each kernel that has been compiled, a row for each."""
        levels = [self.density(points)[0]]
        if "terms" in vars(self):
            levels.append(self.terms(points)[0].sum(axis=1))
        if "weighted" in vars(self):
            ones = np.ones((len(points), self.term_count))
            levels.append(self.weighted(points, ones)[0].sum(axis=1))
        return np.array(levels)

    @cached_property
    def terms(self) -> Kernel:
        """From a point to the terms."""
        return Kernel.of(self._point, [self._terms])

    @cached_property
    def weighted(self) -> Kernel:
        """From a point and a weight for each term to the terms and the weighted sum's gradient."""
        inputs, _, gradient, terms = self._record(True)
        return Kernel.of(inputs, [terms, gradient])


class JitDensity(Density):
    """The density of some `kernels`, whose large batches some `threads` share.

    `refresh` returns the kernels for what the model's containers hold by then.
    """

    def __init__(
        self,
        kernels: Kernels,
        threads: Threads | None,
        refresh: Callable[[], Kernels] | None = None,
        *,
        has_terms: bool = True,
    ) -> None:
        self.kernels, self._threads, self._refresh = kernels, threads, refresh
        self.kernel, self.chunk_size, self.dim = (
            kernels.density,
            kernels.density.chunk_size,
            kernels.dim,
        )
        self.term_count = kernels.term_count if has_terms else 0

    def __getstate__(self) -> dict[str, Any]:
        # A worker only evaluates.
        return {"kernel": self.kernel, "_threads": None}

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate points in the chunks between consecutive `edges`."""
        values, gradients = self.kernel(points, chunks=edges, threads=self._threads)
        return Evaluations(values, gradients)

    def terms(self, points: Array) -> Array:
        """Return the terms at each point."""
        return self.kernels.terms(points, threads=self._threads)[0]

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Also return the gradient of their weighted sum."""
        terms, gradients = self.kernels.weighted(points, weights, threads=self._threads)
        return terms, gradients

    def refreshed(self) -> "JitDensity":
        """Return the density for what the containers hold now."""
        kernels = self.kernels if self._refresh is None else self._refresh()
        other = JitDensity(kernels, self._threads, self._refresh, has_terms=bool(self.term_count))
        other.precision = self.precision
        return other
