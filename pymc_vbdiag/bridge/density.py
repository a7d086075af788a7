"""Compile a model's log density and gradient, on the full data and one flat vector."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import find_rng_nodes, rewrite_pregrad
from pytensor.graph.utils import MethodNotDefined

from pymc_vbdiag.bridge.compiling import (
    as_tensor,
    compile_function,
    evaluate_once,
    on_flat_vector,
    raise_unless_local,
    uses_jax,
)
from pymc_vbdiag.bridge.evaluator import MIN_CHUNK, CompiledEvaluator
from pymc_vbdiag.bridge.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.bridge.target import CompiledTarget
from pymc_vbdiag.bridge.terms import split_terms
from pymc_vbdiag.bridge.vectorising import choose_chunk_size, compile_batched
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import shortlist

# With no variable this large, the terms would not repay their longer compilation.
MIN_EFFECTS = 8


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
    # The user's initial values keep their old shapes when the data is resized.
    overrides = dict.fromkeys(model.free_RVs, "support_point")
    with pm.Model(model=None), np.errstate(all="ignore"):
        point = make_initial_point_fn(model=model, overrides=overrides)(0)
    return Layout({value.name: point[value.name].shape for value in model.value_vars})


def read_terms(model: pm.Model, weights: Mapping[str, float]) -> dict[str, Any]:
    """Return each variable's and Potential's share of the log density, times any weight."""
    owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    graphs = zip(owners, model.logp(owners, sum=False), strict=True)
    terms = {owner.name: as_tensor(graph).sum() for owner, graph in graphs}
    if random := [name for name, term in terms.items() if find_rng_nodes([term])]:
        raise ValueError(
            f"Expected a deterministic log density, got one that draws random numbers in "
            f"{shortlist(random)}. Use pm.Minibatch for batches, which is undone here, or pass a "
            "model of the full data as `model`."
        )
    return terms | {name: terms[name] * weight for name, weight in weights.items()}


def flat_logp(model: pm.Model, layout: Layout, terms: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the log density, ready to differentiate, and the vector that it depends on."""
    (logp,), vector = on_flat_vector(model, layout, [pt.add(0, *terms.values())])
    return rewrite_pregrad(logp), vector


def compile_single(logp: Any, vector: Any, compile_kwargs: Mapping[str, Any]) -> Any:
    """Compile a map from one point to its log density and gradient."""
    return compile_function([vector], [logp, _gradient(logp, vector)], **compile_kwargs)


def compile_with_terms(
    model: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    point: Array,
    compile_kwargs: Mapping[str, Any],
) -> tuple[Any, int]:
    """Compile a map from a point and weights to the total, the weighted gradient and the terms.

    Also return their number, which takes a `point`.
    """
    parts = [part.ravel() for share in terms.values() for part in split_terms(share)]
    (joined,), vector = on_flat_vector(model, layout, [pt.concatenate(parts)])
    joined = rewrite_pregrad(joined)
    count = joined.type.shape[0] or sum(
        evaluate_once(model, layout, [p.size for p in parts], point)
    )
    weights = pt.vector(dtype=joined.dtype)
    outputs = [joined.sum(), _gradient(None, vector, known_grads={joined: weights}), joined]
    return compile_function([vector, weights], outputs, **compile_kwargs), int(count)


def _gradient(logp: Any, vector: Any, **options: Any) -> Any:
    try:
        return pytensor.grad(logp, vector, disconnected_inputs="ignore", **options)
    except (NotImplementedError, MethodNotDefined, pytensor.gradient.NullTypeGradError) as error:
        raise ValueError(
            f"Expected a log density with a gradient, got one without ({error}). "
            "Give the Op a gradient, or use a sampler that needs none."
        ) from error


def compile_target(
    model: pm.Model,
    layout: Layout,
    terms: Mapping[str, Any],
    impossible: ImpossiblePoints,
    max_evals: int | None,
    compile_kwargs: Mapping[str, Any],
    point: Array | None = None,
) -> CompiledTarget:
    """Compile the log density that every later stage evaluates.

    Given a `point`, a model with enough effects also offers its terms.
    """
    logp, vector = flat_logp(model, layout, terms)
    single, count = None, 0
    if point is not None and max(map(prod, layout.shapes.values())) >= MIN_EFFECTS:
        try:
            single, count = compile_with_terms(model, layout, terms, point, compile_kwargs)
        except Exception as error:
            # The total alone may still compile, or else it raises the error that a user can act on.
            raise_unless_local(error)
    single = single or compile_single(logp, vector, compile_kwargs)
    # JAX would compile anew for each size of chunk.
    chunk_size = 1 if uses_jax(single) else choose_chunk_size(logp, vector)
    batched = compile_batched(logp, vector, compile_kwargs) if chunk_size >= MIN_CHUNK else None
    evaluator = CompiledEvaluator(single, batched, chunk_size if batched else 1, count)
    target = CompiledTarget(evaluator, layout.dim, impossible, max_evals)
    target.precision = max(float(np.finfo(value.dtype).eps) for value in model.value_vars)
    return target
