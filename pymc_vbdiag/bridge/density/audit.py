"""Hold our compiler's code against PyTensor, at a few of the draws that it led to.

The graphs are first interpreted as they were written, which takes milliseconds. That can overflow
where PyTensor's rewrites would not, so a difference counts only if it remains after those.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode

from pymc_vbdiag.bridge.density.by_jit import Kernels
from pymc_vbdiag.bridge.model.compiling import (
    compile_function,
    gradients_of,
    on_flat_vector,
)
from pymc_vbdiag.bridge.model.interpreter import evaluate_at
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.lowering.ops import without_c_compiler
from pymc_vbdiag.jit.lowering.rewriting import EXCLUDED

# PyTensor's rewrites, less those for a compiled backend, and then each Op's own Python code.
REWRITTEN = Mode("py", "fast_run").excluding(*EXCLUDED)
# Log densities that differ by less than this give the same weights.
LEVEL_TOLERANCE = 1e-3
# Long sums and factorisations lose at least this share of a value,
RELATIVE_TOLERANCE = 1e-10
# or this many roundings in single precision.
SUM_ROUNDINGS = 100
# The central difference spans this share of the way from one draw to another.
DIFFERENCE_SHARE = 1e-4
# A slope may differ by this share of its size,
SLOPE_TOLERANCE = 1e-3
# and a variable by this share.
VALUE_TOLERANCE = 1e-5


class Audit:
    """Compares code for a model with PyTensor, at three or more `points`."""

    def __init__(self, model: pm.Model, layout: Layout, points: Array) -> None:
        self._model, self._layout, self._points = model, layout, points
        precision = max(np.finfo(value.dtype).eps for value in model.value_vars)
        self._rounding = max(RELATIVE_TOLERANCE, SUM_ROUNDINGS * float(precision))

    def density_agrees(self, kernels: Kernels, terms: Sequence[Any]) -> bool:
        """Return whether some kernels give the sum of these terms, and its slope."""
        first, second, *others = self._points
        step = DIFFERENCE_SHARE * (second - first)
        points = np.array([first - step, first + step, second, *others])
        levels, gradients = kernels.levels(points), kernels.density(points[:2])[1]
        slope, size = (gradients @ step).sum(), np.linalg.norm(gradients * step, axis=1).sum()

        def agrees(own: Array, own_slope: float, noise: float) -> bool:
            own, found = (np.where(np.isfinite(one), one, -np.inf) for one in (own, levels))
            is_level = np.allclose(found, own, self._rounding, LEVEL_TOLERANCE)
            return is_level and not abs(slope - own_slope) > SLOPE_TOLERANCE * size + noise

        total = pt.add(0, *terms)
        with suppress(Exception):
            (own,) = evaluate_at(self._model, self._layout, [total], points)
            noise = self._rounding * np.abs(own[:2]).max()
            if agrees(own, own[1] - own[0], noise):
                return True
        own, slopes = self._rewritten([total], points, with_gradient=True)
        return agrees(own, (slopes[:2] @ step).sum(), 0.0)

    def wrong_variables(
        self, graphs: Mapping[str, Any], expand: Callable[[Array, str], Array]
    ) -> list[str]:
        """Name those of some graphs to which `expand` gives other values."""
        found, suspects = {name: expand(self._points, name) for name in graphs}, list(graphs)
        with suppress(Exception):
            own = evaluate_at(self._model, self._layout, list(graphs.values()), self._points)
            suspects = [k for k, v in zip(graphs, own, strict=True) if not self._match(found[k], v)]
        return [
            name
            for name in suspects
            if not self._match(found[name], self._rewritten([graphs[name]], self._points)[0])
        ]

    def _match(self, found: Array, own: Array) -> bool:
        if found.shape != own.shape or own.dtype.kind != "f":
            return np.array_equal(found, own)
        share = max(VALUE_TOLERANCE, self._rounding, SUM_ROUNDINGS * np.finfo(own.dtype).eps)
        size = np.abs(own[np.isfinite(own)]).max(initial=0)
        return np.allclose(found, own, 0, share * size + RELATIVE_TOLERANCE, equal_nan=True)

    def _rewritten(
        self, graphs: list[Any], points: Array, *, with_gradient: bool = False
    ) -> list[Array]:
        with without_c_compiler():
            outputs, vector = on_flat_vector(self._model, self._layout, graphs)
            if with_gradient:
                outputs = rewrite_pregrad(outputs)
                outputs = [*outputs, *gradients_of(outputs, [vector])]
            function = compile_function([vector], outputs, mode=REWRITTEN)
        rows = [function(point.astype(vector.dtype)) for point in points]
        return list(map(np.array, zip(*rows, strict=True)))
