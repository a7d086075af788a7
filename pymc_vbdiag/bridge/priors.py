"""What a model's priors say before any data: where to start, and whether they integrate to one."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.cache import is_custom, remembered
from pymc_vbdiag.bridge.compiling import without_c_compiler
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.bridge.ops import op_name
from pymc_vbdiag.core.arrays import Array

# These are improper, or PyMC leaves out their normalising constant.
UNNORMALISED = {"FlatRV", "HalfFlatRV", "ICARRV", "CARRV", "_LKJCholeskyCovRV", "LKJCorrRV"}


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


def is_normalised(model: pm.Model) -> bool:
    """Return whether the priors integrate to one, as far as their kinds and transforms tell."""
    ops = (variable.owner.op for variable in ancestors(model.free_RVs) if variable.owner)
    if any(op_name(op) in UNNORMALISED for op in ops):
        return False
    # A transform of the user's, such as `ordered`, cuts off mass without making up for it.
    return all(_keeps_support(one, model.rvs_to_transforms[one]) for one in model.free_RVs)


def _keeps_support(variable: Any, transform: Any) -> bool:
    default = _default_transform(variable.owner.op, variable)
    return transform is None or type(transform) is type(default)


def _flatten(point: dict[str, Array], layout: Layout) -> Array:
    parts = [np.reshape(point[name], shape).ravel() for name, shape in layout.shapes.items()]
    # A typical value can lie on a bound, or overflow.
    return np.nan_to_num(np.concatenate(parts).astype(float), posinf=0, neginf=0)
