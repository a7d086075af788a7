"""Compile a model's log density and gradient, on the full data and one flat vector."""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import find_rng_nodes, rewrite_pregrad
from pytensor.graph.utils import MethodNotDefined

from pymc_vbdiag.bridge.cache import remembered, remembered_derivation
from pymc_vbdiag.bridge.compiling import (
    INTERPRETED,
    as_tensor,
    compile_function,
    on_flat_vector,
    purpose,
    raise_unless_local,
    uses_jax,
)
from pymc_vbdiag.bridge.evaluator import MIN_CHUNK, CompiledEvaluator
from pymc_vbdiag.bridge.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.bridge.target import CompiledTarget
from pymc_vbdiag.bridge.terms import split_terms
from pymc_vbdiag.bridge.vectorising import Chunks, compile_batched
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
    # The user's initial values keep their old shapes when the data is resized.
    overrides = dict.fromkeys(model.free_RVs, "support_point")
    variables = tuple((one, model.rvs_to_transforms[one]) for one in model.free_RVs)
    make = partial(make_initial_point_fn, model=model, overrides=overrides)
    with pm.Model(model=None), np.errstate(all="ignore"):
        point = remembered(model, [], ("layout", variables), make)(0)
    return Layout({value.name: point[value.name].shape for value in model.value_vars})


def read_terms(model: pm.Model, weights: Mapping[str, float]) -> dict[str, Any]:
    """Return each variable's and Potential's share of the log density, times any weight."""
    terms = remembered_derivation(model, "terms", partial(_derive_terms, model))
    return terms | {name: terms[name] * weight for name, weight in weights.items()}


def _derive_terms(model: pm.Model) -> dict[str, Any]:
    owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    graphs = zip(owners, model.logp(owners, sum=False), strict=True)
    terms = {owner.name: as_tensor(graph).sum() for owner, graph in graphs}
    if random := [name for name, term in terms.items() if find_rng_nodes([term])]:
        raise ValueError(
            f"Expected a deterministic log density, got one that draws random numbers in "
            f"{shortlist(random)}. Use pm.Minibatch for batches, which is undone here, or pass a "
            "model of the full data as `model`."
        )
    return terms


def flat_logp(model: pm.Model, layout: Layout, terms: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the log density, ready to differentiate, and the vector that it depends on."""
    (logp,), vector = on_flat_vector(model, layout, [pt.add(0, *terms.values())])
    return rewrite_pregrad(logp), vector


def compile_single(logp: Any, vector: Any, compile_kwargs: Mapping[str, Any]) -> Any:
    """Compile a map from one point to its log density and gradient."""
    return compile_function([vector], [logp, _gradient(logp, vector)], **compile_kwargs)


class Density:
    """The functions of one log density, each compiled when it is first asked for."""

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        terms: Mapping[str, Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self._logp, self._vector = flat_logp(model, layout, terms)
        self._parts: list[Any] = []
        if max(map(prod, layout.shapes.values())) >= MIN_EFFECTS:
            parts = [part.ravel() for share in terms.values() for part in split_terms(share)]
            self._parts, self._of_parts = on_flat_vector(model, layout, parts)
        self._compile_kwargs = compile_kwargs
        self.chunks = Chunks(self._logp, self._vector)

    @cached_property
    def single(self) -> Any:
        """The map from one point to its log density and gradient."""
        return compile_single(self._logp, self._vector, self._compile_kwargs)

    @cached_property
    def batched(self) -> Any:
        """The same for rows of points; None if there is none."""
        return compile_batched(self._logp, self._vector, self._compile_kwargs)

    @cached_property
    def with_terms(self) -> Any:
        """The map from a point and weights to the total, the weighted gradient and the terms."""
        parts, vector = rewrite_pregrad(self._parts), self._of_parts
        weights = pt.vector(dtype=np.result_type(*(part.dtype for part in parts)).name)
        # Numba takes seconds to compile a concatenation and its gradient, so the parts stay apart.
        edges = pairwise(accumulate((part.shape[0] for part in parts), initial=0))
        weighted = sum(
            (part * weights[a:b]).sum() for part, (a, b) in zip(parts, edges, strict=True)
        )
        outputs = [sum(part.sum() for part in parts), _gradient(weighted, vector), *parts]
        return compile_function([vector, weights], outputs, **self._compile_kwargs)

    @property
    def has_static_terms(self) -> bool:
        """Whether the graph alone fixes the number of terms."""
        return all(part.type.shape[0] for part in self._parts)

    def term_count(self, point: Array) -> int:
        """Return the number of terms, on the present data; 0 if they are not worth having."""
        if self.has_static_terms:
            return sum(part.type.shape[0] for part in self._parts)
        return int(sum(self._sizes(point.astype(self._of_parts.dtype))))

    @cached_property
    def _sizes(self) -> Any:
        return compile_function([self._of_parts], [p.size for p in self._parts], mode=INTERPRETED)


def _gradient(logp: Any, vector: Any) -> Any:
    try:
        return pytensor.grad(logp, vector, disconnected_inputs="ignore")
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
    make = partial(Density, model, layout, terms, compile_kwargs)
    # Without a point the target goes to the user, who may keep it for any time.
    settings, graphs = purpose("density", layout, compile_kwargs), list(terms.values())
    density = make() if point is None else remembered(model, graphs, settings, make)
    single, count = None, 0
    if point is not None:
        try:
            found = density.term_count(point)
            # JAX cannot slice the weights by lengths that depend on a data container.
            if found and (density.has_static_terms or not uses_jax(density.with_terms)):
                single, count = density.with_terms, found
        except Exception as error:
            # The total alone may still compile, or else it raises the error that a user can act on.
            raise_unless_local(error)
    single = single or density.single
    # JAX would compile anew for each size of chunk.
    chunk_size = 1 if uses_jax(single) else density.chunks.size()
    batched = density.batched if chunk_size >= MIN_CHUNK else None
    evaluator = CompiledEvaluator(single, batched, chunk_size if batched else 1, count)
    target = CompiledTarget(evaluator, layout.dim, impossible, max_evals)
    target.precision = max(float(np.finfo(value.dtype).eps) for value in model.value_vars)
    return target
