"""Find out whether a minibatched model, once on its full data, counts every row once."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.variational.minibatch_rv import MinibatchRandomVariable, get_scaling

from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.bridge.model.data import is_mutable
from pymc_vbdiag.bridge.model.full_data import PASS_FULL_MODEL, find_batches, tied_to_batch
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.written_terms import WrittenTerm, is_written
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
    found = Batching()
    for potential in model.potentials:
        if find_batches([potential]):
            if (weight := WrittenTerm(model, layout, potential, point).weight()) is None:
                raise _unknown_scale(potential.name)
            found.weights[potential.name] = weight
    for variable in model.observed_RVs:
        _note_observed(found, variable, model, full, layout, point)
    return found


def _note_observed(
    found: Batching, variable: Any, model: pm.Model, full: pm.Model, layout: Layout, point: Array
) -> None:
    name, batches = variable.name, find_batches([variable, model.rvs_to_values[variable]])
    if batches and (error := failure(full, layout, name, point)):
        if not failure(model, layout, name, point):
            raise tied_to_batch(error) from error
    if has_total_size(variable):
        _note_total_size(found, variable, full, layout, point, is_batched=bool(batches))
    if not batches:
        return
    if len(batches) > 1:
        found.unpaired.append(name)
    term = WrittenTerm(model, layout, variable, point) if is_written(variable) else None
    if has_total_size(variable):
        if term and term.batch_factor():
            found.uncertain.append(name)
    elif term is None:
        found.unscaled.append(name)
    elif (weight := term.weight()) is not None:
        found.weights[name] = weight
    else:
        found.unscaled.append(name)
        found.uncertain.append(name)


def failure(model: pm.Model, layout: Layout, name: str, point: Array) -> Exception | None:
    """Return the error that a variable's log density raises at a point, if any."""
    try:
        evaluate_once(model, layout, [model.logp(model.named_vars[name])], point)
    except Exception as error:
        raise_unless_local(error)
        return error
    return None


def has_total_size(variable: Any) -> bool:
    """Return whether an observed variable's log density is scaled by a ``total_size``."""
    return isinstance(variable.owner.op, MinibatchRandomVariable)


def scaling(variable: Any, model: pm.Model, layout: Layout, point: Array) -> float:
    """Return a variable's total size over the size of the data that it has in a model."""
    shape = model.rvs_to_values[model.named_vars[variable.name]].shape
    factor = get_scaling(variable.owner.inputs[1:], shape)
    return float(evaluate_once(model, layout, [factor], point)[0])


def count_batches(model: pm.Model, layout: Layout, point: Array) -> float:
    """Return the most rows that one row of a ``pm.Minibatch`` stands for; 1 without any."""
    scaled = filter(has_total_size, model.observed_RVs)
    batched = [one for one in scaled if find_batches([one, model.rvs_to_values[one]])]
    return max([1.0, *(scaling(one, model, layout, point) for one in batched)])


def _note_total_size(
    found: Batching,
    variable: Any,
    full: pm.Model,
    layout: Layout,
    point: Array,
    *,
    is_batched: bool,
) -> None:
    name, factor = variable.name, scaling(variable, full, layout, point)
    if np.isclose(factor, 1, rtol=1e-6):
        return
    if is_batched:
        found.misscaled[name] = factor
    elif not is_mutable([full.rvs_to_values[full.named_vars[name]]]):
        # On fixed, unbatched data the factor was part of the density that was fitted.
        found.weighted[name] = factor
    elif factor < 1:
        found.misscaled[name], found.weights[name] = factor, 1 / factor
    else:
        raise ValueError(
            f"Expected the full data in {name}, got {1 / factor:.3g} of its total_size. "
            f"Pass all the rows as `data=`, put them back with pm.set_data, or {PASS_FULL_MODEL}."
        )


def _unknown_scale(name: str) -> ValueError:
    return ValueError(
        f"Expected the Potential {name} to scale itself to the full data, got one whose value "
        "depends on the number of rows in the batch. Write it as the mean over the batch times "
        f"the number of rows in the data, or {PASS_FULL_MODEL}."
    )
