"""Where a model's priors say to start, before any data."""

from contextlib import suppress
from functools import partial

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_vbdiag.bridge.model.cache import is_custom, remembered
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.lowering.ops import without_c_compiler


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


def _flatten(point: dict[str, Array], layout: Layout) -> Array:
    parts = [np.reshape(point[name], shape).ravel() for name, shape in layout.shapes.items()]
    # A typical value can lie on a bound, or overflow.
    return np.nan_to_num(np.concatenate(parts).astype(float), posinf=0, neginf=0)
