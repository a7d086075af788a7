"""Compile a log density on one flat vector: by our compiler if it can be, or else by PyTensor's."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.density.by_jit import DensityGraphs, JitDensity
from pymc_vbdiag.bridge.density.by_pytensor import PyTensorGraphs
from pymc_vbdiag.bridge.density.jit_graphs import if_supported
from pymc_vbdiag.bridge.model.cache import remembered
from pymc_vbdiag.bridge.model.compiling import Compiler, purpose
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.terms import split_terms
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Density

# With no variable this large, the terms would not repay their longer compilation.
MIN_EFFECTS = 8


def compile_density(
    model: pm.Model, layout: Layout, shares: Sequence[Any], compiler: Compiler, point: Array
) -> Density:
    """Return the sum of some `shares` for the present data, with its terms if there are effects.

    Those are counted at the `point`.
    """
    has_terms = max(map(prod, layout.shapes.values())) >= MIN_EFFECTS
    parts = [part for share in shares for part in split_terms(share)] if has_terms else []

    def by_jit() -> Density:
        make = partial(DensityGraphs, model, layout, parts or shares)
        graphs = remembered(model, shares, purpose("jit", layout), make)
        return JitDensity(graphs.compiled(), compiler.threads, graphs.compiled, has_terms=has_terms)

    density = if_supported(shares, by_jit) if compiler.uses_jit else None
    if density is None:
        make = partial(PyTensorGraphs, model, layout, shares, parts, compiler.options)
        settings = purpose("density", layout, compiler.options)
        density = remembered(model, shares, settings, make).density(point)
    density.precision = precision_of(model)
    return density


def precision_of(model: pm.Model) -> float:
    """Return the relative rounding error of a model's coarsest variable."""
    return max(float(np.finfo(value.dtype).eps) for value in model.value_vars)
