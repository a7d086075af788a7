"""Rebuild a minibatched model on its full data.

A batch has a static shape, which lives on inside every symbolic random variable and loop that it
reaches. So those are rebuilt too, from the inside out.
"""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import cloudpickle
import pymc as pm
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.shape import SpecifyShape

PASS_FULL_MODEL = "pass a model of the full data as `model`"


def find_batches(graphs: Iterable[Any]) -> list[Any]:
    """Return the nodes of the ``pm.Minibatch`` calls behind some graphs."""
    nodes = dict.fromkeys(variable.owner for variable in ancestors(list(graphs)))
    return [node for node in nodes if node and isinstance(node.op, MinibatchOp)]


def batch_sources(nodes: Iterable[Any]) -> dict[Any, Any]:
    """Map the batches that some ``pm.Minibatch`` calls make to their full data."""
    pairs = (pair for node in nodes for pair in zip(node.outputs, node.inputs, strict=False))
    return {batch: data for batch, data in pairs if isinstance(batch, pt.TensorVariable)}


def on_full_data(model: pm.Model) -> pm.Model:
    """Return the model itself, or a copy with neither its minibatches nor their ``total_size``."""
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    if not find_batches([*model.basic_RVs, *observed, *model.potentials, *model.deterministics]):
        return model
    if any(value is not None for value in model.rvs_to_initial_values.values()):
        # PyMC cannot transform a model that has initial values.
        model = cloudpickle.loads(cloudpickle.dumps(model))
        for variable in model.free_RVs:
            model.set_initval(variable, None)
    graph, _ = fgraph_from_model(model)
    try:
        outputs = rebuild(graph.outputs, batch_sources(find_batches(graph.outputs)))
    except (TypeError, ValueError) as error:
        raise tied_to_batch(error) from error
    # PyMC keeps a model's coords on its graph, and has no other way to pass them on.
    rebuilt = FunctionGraph(outputs=outputs, clone=False)
    vars(rebuilt).update({name: vars(graph)[name] for name in ("_coords", "_dim_lengths")})
    full = model_from_fgraph(rebuilt, mutate_fgraph=True)
    full.check_bounds = model.check_bounds
    return full


def tied_to_batch(error: Exception) -> ValueError:
    """Explain an error that arose from putting the full data in place of a batch."""
    reason = str(error).partition("\n")[0]
    return ValueError(
        "Expected a model that also works on its full data, got one tied to the batch size "
        f"({reason}). Write shape=batch.shape instead of a number, or {PASS_FULL_MODEL}."
    )


def rebuild(
    outputs: Sequence[Any], replacements: dict[Any, Any], *, whole: bool = False
) -> list[Any]:
    """Replace variables by ones of other shapes, and infer anew the shapes of all that follows.

    The `whole` graph is copied if it is an inner one, whose nodes cannot be shared.
    """
    known = dict(replacements)
    for node in toposort(outputs, blockers=list(known)):
        if not (whole or any(one in known for one in node.inputs)) or node.outputs[0] in known:
            continue
        op, inputs = node.op, [known.get(one, one) for one in node.inputs]
        if isinstance(op, MinibatchRandomVariable):
            made = inputs[:1]
        elif isinstance(op, SpecifyShape):
            made = [pt.specify_shape(inputs[0], _of_any_length(node.outputs[0].type).shape)]
        else:
            made = _reshaped(op, inputs).make_node(*inputs).outputs
        for old, new in zip(node.outputs, made, strict=True):
            known[old], new.name = new, old.name or new.name
    return [known.get(output, output) for output in outputs]


def _reshaped(op: Any, inputs: list[Any]) -> Any:
    """Return an Op whose inner graph, if it has one, takes these inputs."""
    if isinstance(op, OpFromGraph):
        types = [one.type for one in inputs]
    elif isinstance(op, Scan):
        types = [_of_any_length(one.type) for one in op.inner_inputs]
    else:
        return op
    inner = [kind() for kind in types]
    outputs = rebuild(op.inner_outputs, dict(zip(op.inner_inputs, inner, strict=True)), whole=True)
    if isinstance(op, Scan):
        return Scan(inner, outputs, op.info, mode=op.mode, name=op.name, strict=op.strict)
    # The copy keeps the class and the attributes that PyMC finds the log density by.
    op = copy.copy(op)
    OpFromGraph.__init__(op, inner, outputs, inline=op.is_inline, name=op.name, **op.kwargs)
    return op


def _of_any_length(kind: Any) -> Any:
    if not isinstance(kind, pt.TensorType):
        return kind
    return kind.clone(shape=[1 if length == 1 else None for length in kind.shape])
