"""Compile a model's log density and gradient, on the full data and one flat vector."""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes

from pymc_vbdiag.bridge.density.by_jit import NativeDensity
from pymc_vbdiag.bridge.density.by_pytensor import PyTensorDensity
from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.density.jit_graphs import if_supported
from pymc_vbdiag.bridge.model.cache import remembered, remembered_derivation
from pymc_vbdiag.bridge.model.compiling import Compiler, log_densities, purpose
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.priors import support_point
from pymc_vbdiag.bridge.model.terms import split_terms
from pymc_vbdiag.bridge.target import CompiledTarget, NativeTarget, PyTensorTarget
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import shortlist

# With no variable this large, the terms would not repay their longer compilation.
MIN_EFFECTS = 32


def read_layout(model: pm.Model) -> Layout:
    """Return the shapes of the model's value variables as they are now."""
    if not model.free_RVs:
        raise ValueError(
            "Expected a model with free variables, got one with none. Pass the model that was "
            "fitted."
        )
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"Expected continuous free variables, got the discrete {discrete}. Marginalise them, "
            "with pm.Mixture or pymc_extras.marginalize, and fit again."
        )
    shapes = {value.name: value.type.shape for value in model.value_vars}
    if not any(None in shape for shape in shapes.values()):
        return Layout(shapes)
    # The user's initial values keep their old shapes when the data is resized.
    point = support_point(model)
    return Layout({value.name: point[value.name].shape for value in model.value_vars})


def read_terms(model: pm.Model, weights: Mapping[str, float]) -> dict[str, Any]:
    """Return each variable's and Potential's share of the log density, times any weight."""
    key = f"terms with check_bounds={model.check_bounds}"
    terms = remembered_derivation(model, key, partial(_derive_terms, model))
    return terms | {name: terms[name] * weight for name, weight in weights.items()}


def _derive_terms(model: pm.Model) -> dict[str, Any]:
    owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    graphs = zip(owners, log_densities(model, owners), strict=True)
    terms = {owner.name: graph.sum() for owner, graph in graphs}
    if random := [name for name, term in terms.items() if find_rng_nodes([term])]:
        raise ValueError(
            f"Expected a deterministic log density, got one that draws random numbers in "
            f"{shortlist(random)}. Use pm.Minibatch for batches, which is undone here, or pass a "
            "model of the full data as `model`."
        )
    return terms


def compile_target(
    model: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    impossible: ImpossiblePoints,
    max_evals: int | None,
    compiler: Compiler,
    point: Array | None = None,
) -> CompiledTarget:
    """Compile the log density that every later stage evaluates.

    A `point` says that the data is final. The target is then native if it can be, and a model with
    enough effects offers its terms. Without one it goes to the user, and follows ``pm.set_data``.
    """
    shares = list(terms.values())
    has_terms = point is not None and max(map(prod, layout.shapes.values())) >= MIN_EFFECTS
    parts = [part for share in shares for part in split_terms(share)] if has_terms else []
    kernels, make = None, partial(NativeDensity, model, layout, parts or shares)
    if point is not None and compiler.uses_jit:
        native = partial(remembered, model, shares, purpose("native", layout), make)
        kernels = if_supported(shares, lambda: native().compiled())
    target: CompiledTarget
    if kernels is not None:
        target = NativeTarget(
            kernels, has_terms, compiler.threads, layout.dim, impossible, max_evals
        )
    else:
        build = partial(PyTensorDensity, model, layout, shares, parts, compiler.options)
        settings = purpose("density", layout, compiler.options)
        density = build() if point is None else remembered(model, shares, settings, build)
        target = PyTensorTarget(density.evaluator(point), layout.dim, impossible, max_evals)
    target.precision = max(float(np.finfo(value.dtype).eps) for value in model.value_vars)
    return target
