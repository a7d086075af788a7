"""What a model's priors say before any data: where to start, and whether they integrate to one."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array

# These are improper, or PyMC leaves out their normalising constant.
UNNORMALISED = {"FlatRV", "HalfFlatRV", "ICARRV", "CARRV", "_LKJCholeskyCovRV", "LKJCorrRV"}


def initial_point(model: pm.Model, layout: Layout) -> Array:
    """Return the model's initial point, or its priors' own if the user's values no longer fit."""
    # A fixed seed, since `initval="prior"` draws.
    with suppress(TypeError, ValueError):
        return _flatten(make_initial_point_fn(model=model)(0), layout)
    overrides = dict.fromkeys(model.free_RVs, "support_point")
    return _flatten(make_initial_point_fn(model=model, overrides=overrides)(0), layout)


def is_normalised(model: pm.Model) -> bool:
    """Return whether the priors integrate to one, as far as their kinds and transforms tell."""
    ops = (variable.owner.op for variable in ancestors(model.free_RVs) if variable.owner)
    if any(type(getattr(op, "core_op", op)).__name__ in UNNORMALISED for op in ops):
        return False
    # A transform of the user's, such as `ordered`, cuts off mass without making up for it.
    return all(_keeps_support(one, model.rvs_to_transforms[one]) for one in model.free_RVs)


def _keeps_support(variable: Any, transform: Any) -> bool:
    default = _default_transform(variable.owner.op, variable)
    return transform is None or type(transform) is type(default)


def _flatten(point: dict[str, Array], layout: Layout) -> Array:
    parts = [np.reshape(point[name], shape).ravel() for name, shape in layout.shapes.items()]
    return np.concatenate(parts).astype(float)
