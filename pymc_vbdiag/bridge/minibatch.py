"""Find out whether a minibatched model, once on its full data, counts every row once."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.variational.minibatch_rv import MinibatchRandomVariable, get_scaling
from pytensor.graph.replace import clone_replace

from pymc_vbdiag.bridge.compiling import (
    INTERPRETED,
    compile_function,
    evaluate_once,
    raise_unless_local,
)
from pymc_vbdiag.bridge.data import is_mutable
from pymc_vbdiag.bridge.full_data import PASS_FULL_MODEL, find_batches, tied_to_batch
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Batching
from pymc_vbdiag.core.names import shortlist


def read_batching(model: pm.Model, full: pm.Model, layout: Layout, point: Array) -> Batching:
    """Compare a model with its `full` version, and raise where the rows' weight is unknown."""
    if local := [variable.name for variable in model.free_RVs if find_batches([variable])]:
        raise ValueError(
            "Expected batches in the likelihood only, got one in the prior of "
            f"{shortlist(local)}. Give it one element per row of the full data, and index it with "
            "a pm.Minibatch of row numbers."
        )
    for potential in model.potentials:
        if find_batches([potential]):
            _require_own_scaling(model, layout, potential, point)
    unscaled, unpaired, misscaled, weighted = [], [], {}, {}
    for variable in model.observed_RVs:
        name, data = variable.name, model.rvs_to_values[variable]
        batches = find_batches([variable, data])
        if batches and (error := _failure(full, layout, name, point)):
            if not _failure(model, layout, name, point):
                raise tied_to_batch(error) from error
        if len(batches) > 1:
            unpaired.append(name)
        if not _has_total_size(variable):
            unscaled += [name] if batches else []
        elif not np.isclose(factor := _scaling(full, name), 1, rtol=1e-6):
            if not batches and is_mutable([data]) and factor > 1:
                raise ValueError(
                    f"Expected the full data in {name}, got {1 / factor:.3g} of its total_size. "
                    f"Put all the rows back with pm.set_data, or {PASS_FULL_MODEL}."
                )
            # On fixed, unbatched data the factor was part of the density that was fitted.
            if batches or is_mutable([data]):
                misscaled[name] = factor
            else:
                weighted[name] = factor
    return Batching(unscaled, unpaired, misscaled, weighted)


def _failure(model: pm.Model, layout: Layout, name: str, point: Array) -> Exception | None:
    """Return the error that a variable's log density raises at a point, if any."""
    try:
        evaluate_once(model, layout, [model.logp(model.named_vars[name])], point)
    except Exception as error:
        raise_unless_local(error)
        return error
    return None


def _has_total_size(variable: Any) -> bool:
    return isinstance(variable.owner.op, MinibatchRandomVariable)


def _scaling(model: pm.Model, name: str) -> float:
    """Return an observed variable's total size over the size of its data."""
    variable = model.named_vars[name]
    factor = get_scaling(variable.owner.inputs[1:], model.rvs_to_values[variable].shape)
    return float(compile_function([], [factor], mode=INTERPRETED)()[0])


def _require_own_scaling(model: pm.Model, layout: Layout, potential: Any, point: Array) -> None:
    """Raise unless a Potential has the same value on the data and on the data twice over.

    Otherwise it holds a fixed factor, or none, and the graph does not say which.
    """
    (graph,) = model.replace_rvs_by_values([potential])
    pairs = [
        pair
        for node in find_batches([graph])
        for pair in zip(node.outputs, node.inputs, strict=False)
        if isinstance(pair[0], pt.TensorVariable)
    ]
    try:
        once, twice = (
            clone_replace(
                graph,
                {batch: pt.concatenate([data] * copies) for batch, data in pairs},
                rebuild_strict=False,
            ).sum()
            for copies in (1, 2)
        )
        first, second = evaluate_once(model, layout, [once, twice], point)
        scales_itself = bool(np.isclose(first, second, rtol=1e-4, atol=0))
    except (TypeError, ValueError, AssertionError):
        scales_itself = False
    if not scales_itself:
        raise ValueError(
            f"Expected the Potential {potential.name} to scale itself to the full data, got one "
            "whose value depends on the number of rows in the batch. Write it as the mean over "
            f"the batch times the number of rows in the data, or {PASS_FULL_MODEL}."
        )
