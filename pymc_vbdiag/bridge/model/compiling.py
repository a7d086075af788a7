"""Compile graphs of a model without touching the model's own state."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined
from pytensor.link.jax.linker import JAXLinker

from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.jit.lowering.ops import without_c_compiler

# Runs on NumPy alone, so it is ready at once. A product of three would loop in Python.
INTERPRETED = Mode(linker="py", optimizer="fast_compile").excluding(
    "local_mul_canonizer", "local_add_canonizer", "flatten_nested_add_mul"
)
MAX_QUOTED = 120


@dataclass(frozen=True)
class Compiler:
    """Whether to try our own compiler, PyTensor's `options` for its own, and the `threads`."""

    uses_jit: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)
    threads: Threads = field(default_factory=Threads)


def as_tensor(graph: Any) -> Any:
    """Drop the dims of a ``pymc.dims`` variable."""
    return pt.as_tensor(graph, allow_xtensor_conversion=True)


def log_densities(model: pm.Model, variables: Sequence[Any], *, jacobian: bool = True) -> list[Any]:
    """Return some variables' elementwise log densities, with the checks that the model asks for."""
    with without_c_compiler():
        graphs = list(map(as_tensor, model.logp(list(variables), jacobian=jacobian, sum=False)))
    if model.check_bounds:
        return graphs
    unchecked = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False)
    in2out(local_remove_check_parameter).rewrite(unchecked)
    return list(unchecked.outputs)


def on_flat_vector(
    model: pm.Model, layout: Layout, outputs: Sequence[Any]
) -> tuple[list[Any], Any]:
    """Rewrite graphs of the value variables as graphs of one vector, which is also returned."""
    dtype = np.result_type(*(value.dtype for value in model.value_vars)).name
    vector = pt.vector("joined_inputs", dtype=dtype)

    def part(value: Any) -> Any:
        own = vector[layout.slices[value.name]]
        return own.reshape(layout.shapes[value.name]).astype(value.dtype)

    return _with_values(model, outputs, part), vector


def on_tensors(
    model: pm.Model, layout: Layout, outputs: Sequence[Any]
) -> tuple[list[Any], dict[str, Any]]:
    """Rewrite them as graphs of plain tensors of fixed shapes, which are returned by name."""
    tensors: dict[str, Any] = {}

    def tensor(value: Any) -> Any:
        name = value.name
        tensors[name] = pt.TensorType(value.dtype, layout.shapes[name])(name)
        return tensors[name]

    return _with_values(model, outputs, tensor), tensors


def _with_values(model: pm.Model, outputs: Sequence[Any], make: Callable) -> list[Any]:
    tensors = [as_tensor(output) for output in outputs]
    # A copied model lists its variables in another order, so `make` goes by their names.
    read = set(ancestors(tensors)).intersection(model.value_vars)
    replacements = {value: value.type.filter_variable(make(value)) for value in read}
    return clone_replace(tensors, replacements, rebuild_strict=False)


def gradients_of(addends: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Return the gradients of a sum of scalars."""
    try:
        return pytensor.grad(pt.add(0, *addends), list(inputs), disconnected_inputs="ignore")
    except (NotImplementedError, MethodNotDefined, pytensor.gradient.NullTypeGradError) as error:
        raise ValueError(
            f"Expected a log density with a gradient, got one without ({error}). "
            "Give the Op a gradient, or use a sampler that needs none."
        ) from error


def compile_function(inputs: list[Any], outputs: list[Any], **options: Any) -> Callable:
    """Compile so that a failed parameter check gives ``-inf``, whatever model is open."""
    if rngs := find_rng_nodes(outputs):
        # PyMC reseeds and advances a graph's generators, so they must not be the user's.
        fresh = {rng: pytensor.shared(np.random.default_rng(0)) for rng in rngs}
        outputs = clone_replace(outputs, fresh)
    folding = without_c_compiler() if options.get("mode") is INTERPRETED else nullcontext()
    with pm.Model(model=None), folding, silenced():
        defaults = {"on_unused_input": "ignore", "random_seed": 0}
        return compile_graph(inputs, outputs, **defaults | options)


def purpose(name: str, layout: Layout, compile_kwargs: Mapping[str, Any] | None = None) -> Any:
    """Return all that a function of the flat vector depends on, besides its graphs."""
    return name, tuple(layout.shapes.items()), tuple((compile_kwargs or {}).items())


def raise_unless_local(error: Exception) -> None:
    """Re-raise an error from a compiled function, unless it may be due to the point alone."""
    cause: BaseException | None = error
    while cause is not None:
        # Numba reports a Ctrl-C inside compiled code as a SystemError.
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        cause = cause.__cause__
    if isinstance(error, MemoryError | Warning):
        raise error


def quote(error: Exception) -> str:
    """Describe an error from a compiled function in a few words."""
    # PyTensor appends a description of the node.
    message = str(error).partition("\n")[0][:MAX_QUOTED]
    return f"raises {type(error).__name__} ({message})"


def uses_jax(function: Any) -> bool:
    """Return whether a function was compiled by JAX, or calls one that ``wrap_jax`` made."""
    ops = (node.op for node in function.maker.fgraph.apply_nodes)
    return isinstance(function.maker.linker, JAXLinker) or any(
        type(op).__name__ == "JAXOp" for op in ops
    )
