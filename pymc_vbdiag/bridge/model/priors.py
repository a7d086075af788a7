"""What a model's priors say before any data: where to start, and whether they integrate to one."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.model.cache import is_custom, remembered
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.written_terms import is_written
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.lowering.ops import op_name, without_c_compiler

# These are improper, or PyMC leaves out their normalising constant.
UNNORMALISED = {"FlatRV", "HalfFlatRV", "ICARRV", "CARRV", "_LKJCholeskyCovRV", "LKJCorrRV"}
# These put some of their mass on single values, which no integral over a density counts.
WITH_ATOMS = {"CensoredRV", "_HurdleRV", "DiracDeltaRV"}


def support_point(model: pm.Model) -> dict[str, Array]:
    """Return a typical value of each prior, unconstrained, whatever the user's initial values.

    A `CustomDist` may have none but that value.
    """
    own = [
        v
        for v in model.free_RVs
        if is_custom(v.owner.op) and model.rvs_to_initial_values[v] is not None
    ]
    overrides = {one: "support_point" for one in model.free_RVs if one not in own}
    variables = tuple((one, model.rvs_to_transforms[one]) for one in model.free_RVs)
    make = partial(make_initial_point_fn, model=model, overrides=overrides)
    with pm.Model(model=None), without_c_compiler(), np.errstate(all="ignore"):
        return (make() if own else remembered(model, [], ("support point", variables), make))(0)


def initial_point(model: pm.Model, layout: Layout) -> Array:
    """Return the model's initial point, or its priors' own if the user's values no longer fit."""
    if any(value is not None for value in model.rvs_to_initial_values.values()):
        # A fixed seed, since `initval="prior"` draws.
        with suppress(TypeError, ValueError), pm.Model(model=None), without_c_compiler():
            return _flatten(make_initial_point_fn(model=model)(0), layout)
    return _flatten(support_point(model), layout)


def unnormalised_terms(model: pm.Model) -> list[str]:
    """Name the terms that are not known to integrate to one.

    A Potential or a log density of the user's may lack a constant, or cut a prior short.
    """
    names = [one.name for one in model.potentials]
    for variable in model.basic_RVs:
        others = [one for one in model.basic_RVs if one is not variable]
        parts = [one for one in ancestors([variable], others) if one.owner and one not in others]
        lacking = UNNORMALISED | WITH_ATOMS if variable in model.free_RVs else UNNORMALISED
        is_improper = any(op_name(one.owner.op) in lacking or is_written(one) for one in parts)
        if is_improper or not _keeps_support(variable, model.rvs_to_transforms[variable]):
            names.append(variable.name)
    return names


def _keeps_support(variable: Any, transform: Any) -> bool:
    """Return whether a transform keeps all the mass; `ordered`, for one, cuts some off."""
    if transform is None:
        return True
    if type(default := _default_transform(variable.owner.op, variable)) is not type(transform):
        return False
    # Two intervals can differ in their bounds.
    value, inputs = variable.type(), variable.owner.inputs
    return equal_computations(*([one.forward(value, *inputs)] for one in (transform, default)))


def _flatten(point: dict[str, Array], layout: Layout) -> Array:
    parts = [np.reshape(point[name], shape).ravel() for name, shape in layout.shapes.items()]
    # A typical value can lie on a bound, or overflow.
    return np.nan_to_num(np.concatenate(parts).astype(float), posinf=0, neginf=0)
