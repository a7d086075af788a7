"""Compile a model's log density and gradient, on the full data and one flat vector."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.model.transform.basic import remove_minibatched_nodes
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, join_nonshared_inputs, rewrite_pregrad
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target


def on_full_data(model: pm.Model) -> pm.Model:
    """Return the model itself, or a copy without its minibatches."""
    graph = ancestors([*model.basic_RVs, *model.potentials, *model.deterministics])
    if not any(node.owner and isinstance(node.owner.op, MinibatchOp) for node in graph):
        return model
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    for variable in copy.free_RVs:
        # PyMC cannot transform a model that has initial values.
        copy.set_initval(variable, None)
    return remove_minibatched_nodes(copy)


def read_layout(model: pm.Model) -> Layout:
    """Return the shapes of the model's value variables as they are now."""
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"Expected continuous free variables, got the discrete {discrete}. Marginalise them, "
            "with pm.Mixture or pymc_extras.marginalize, and fit again."
        )
    shapes = {}
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        value = (
            variable if transform is None else transform.forward(variable, *variable.owner.inputs)
        )
        shapes[model.rvs_to_values[variable].name] = pt.as_tensor(value.shape)
    with pm.Model(model=None):
        sizes = pytensor.function([], list(shapes.values()), mode="FAST_COMPILE")()
    found = {name: tuple(map(int, size)) for name, size in zip(shapes, sizes, strict=True)}
    return Layout({value.name: found[value.name] for value in model.value_vars})


def on_flat_vector(
    model: pm.Model, layout: Layout, outputs: Sequence[Any]
) -> tuple[list[Any], Any]:
    """Rewrite graphs of the value variables as graphs of one vector, which is also returned."""
    # A copied model lists its variables in another order, so they are picked by name.
    values = {value.name: value for value in model.value_vars}
    point = {name: np.empty(shape) for name, shape in layout.shapes.items()}
    joined, vector = join_nonshared_inputs(point, outputs, [values[name] for name in point])
    return list(joined), vector


def compile_function(inputs: list[Any], outputs: list[Any], **options: Any) -> Callable:
    """Compile so that a failed parameter check gives ``-inf``, whatever model is open."""
    with pm.Model(model=None), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compile_graph(inputs, outputs, on_unused_input="ignore", **options)


def compile_target(model: pm.Model, layout: Layout, max_evals: int | None) -> Target:
    """Compile the one function that every later stage evaluates."""
    logp = model.logp()
    if find_rng_nodes([logp]):
        raise ValueError(
            "Expected a deterministic log density, got one that draws random numbers. "
            "Use pm.Minibatch for batches, which is undone here, or pass a model of the full data."
        )
    (logp,), vector = on_flat_vector(model, layout, [logp])
    logp = rewrite_pregrad(logp)
    try:
        gradient = pytensor.grad(logp, vector, disconnected_inputs="ignore")
    except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
        raise ValueError(
            f"Expected a log density with a gradient, got one without ({error}). "
            "Give the Op a gradient, or use a sampler that needs none."
        ) from error
    function: Any = compile_function([vector], [logp, gradient])
    function.trust_input = True

    def evaluate(point: Array) -> tuple[float, Array]:
        # With trust_input a vector of the wrong length can give an answer, and no error.
        if point.shape != (layout.dim,):
            raise ValueError(f"Expected a vector of length {layout.dim}, got shape {point.shape}.")
        try:
            return function(point.astype(vector.dtype, copy=False))
        except (ArithmeticError, ValueError, np.linalg.LinAlgError):
            return -np.inf, point

    target = Target(evaluate, grad=True, max_evals=max_evals)
    target.precision = float(np.finfo(vector.dtype).eps)
    return target
