"""Read a model's graph: which variables are scales, and what depends on what."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, toposort

from pymc_vbdiag.bridge.model.cost import data_size
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.linearity import Linearity
from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.jit.lowering.ops import op_name

# A bounded variable with more elements than this is a set of effects, not a scale.
MAX_SCALE_SIZE = 6
# Which parameter of a distribution only shifts its unconstrained value, by the name of its Op.
LOCATION_PARAMETER = {
    "normal": 0,
    "lognormal": 0,
    "multivariate_normal": 0,
    "laplace": 0,
    "cauchy": 0,
    "logistic": 0,
    "gumbel": 0,
    "truncated_normal": 0,
    "studentt": 1,
    "t": 1,
    "halfnormal": 1,
    "halfstudentt": 1,
    "halfcauchy": 0,
    "exponential": 0,
    "gamma": 1,
    "invgamma": 1,
}
UNBOUNDED_TRANSFORMS = (None, "zerosum", "circular")
SHARE_TRANSFORMS = ("simplex", "logodds", "interval")


def find_hints(model: pm.Model, layout: Layout) -> Hints:
    """Find the scales of centred hierarchies, and the other small bounded variables."""
    free = set(model.free_RVs)
    governing = {
        parent
        for child in model.free_RVs
        for parent in ancestors(_shape_parameters(child), blockers=free)
        if parent in free and parent is not child
    }
    groups: dict[str, list[int]] = {"governing": [], "bounded": [], "circular": []}
    simplexes = []
    for variable in model.free_RVs:
        name = model.rvs_to_values[variable].name
        indices = layout.indices(name)
        transform = getattr(model.rvs_to_transforms[variable], "name", None)
        if variable in governing:
            groups["governing"].extend(indices)
        elif transform not in UNBOUNDED_TRANSFORMS and len(indices) <= MAX_SCALE_SIZE:
            groups["bounded"].extend(indices)
        if transform == "circular":
            groups["circular"].extend(indices)
        elif transform in SHARE_TRANSFORMS and len(indices):
            simplexes.append(
                indices.reshape(-1, layout.shapes[name][-1] if transform == "simplex" else 1)
            )
    arrays = [np.array(indices, dtype=int) for indices in groups.values()]
    variables, linearity = tuple(map(layout.indices, layout.shapes)), Linearity(model)
    return Hints(
        arrays[0],
        arrays[1],
        arrays[2],
        tuple(simplexes),
        variables,
        data_size(model),
        tuple(layout.shapes.values()),
        nonlinear=_coordinates(model, layout, linearity.nonlinear),
        stepping=_coordinates(model, layout, linearity.stepping),
        mixed=_coordinates(model, layout, linearity.mixed),
        constrained=_coordinates(model, layout, linearity.constrained),
    )


def _coordinates(model: pm.Model, layout: Layout, variables: Iterable[Any]) -> Array:
    own = [layout.indices(model.rvs_to_values[one].name) for one in variables]
    return np.sort(np.concatenate([no_indices(), *own]))


def inputs_of(output: Any, candidates: Iterable[Any]) -> list[str]:
    """Return the names of the candidates that an output depends on."""
    upstream = set(ancestors([output]))
    return [candidate.name for candidate in candidates if candidate in upstream]


def operations_on(model: pm.Model, variables: Iterable[Any]) -> set[str]:
    """Name the Ops that a model applies to functions of some variables.

    A switch counts only if the user wrote it, since PyMC's own are safe.
    """
    reached, names = set(variables), set()
    for node in toposort([*model.basic_RVs, *model.potentials]):
        if reached.intersection(node.inputs):
            name = op_name(node.op)
            if name != "Switch" or not _is_made_by_pymc(node.outputs[0]):
                names.add(name)
            reached.update(node.outputs)
    return names


def _is_made_by_pymc(variable: Any) -> bool:
    """Read the stack that PyTensor keeps of a variable's making; its last frame is the caller's."""
    stacks = getattr(variable.tag, "trace", None) or [[]]
    return not stacks[0] or Path(stacks[0][-1][0]).is_relative_to(Path(pm.__file__).parent)


def _shape_parameters(variable: Any) -> list[Any]:
    """Return the parameters of a variable's distribution, less its location if that is known."""
    node = variable.owner
    try:
        parameters = node.op.dist_params(node)
    except Exception:
        # Some Ops, such as that of pm.Truncated, cannot tell their parameters from other inputs.
        # A hint too many only costs evaluations.
        return list(node.inputs)
    location = LOCATION_PARAMETER.get(str(node.op.name).lower())
    return [value for i, value in enumerate(parameters) if i != location]
