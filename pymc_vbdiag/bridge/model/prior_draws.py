"""Draw unconstrained points from a model's priors, without compiling anything."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.bridge.model.interpreter import Interpreter
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array


class PriorDraws:
    """Gives each variable's own marginal prior; NaN for one that has none, such as a flat one."""

    def __init__(self, model: pm.Model, layout: Layout) -> None:
        self._layout = layout
        self._priors = {
            model.rvs_to_values[one].name: _Prior(one, model.rvs_to_transforms[one])
            for one in model.free_RVs
        }

    def __call__(self, params: Array, count: int, rng: np.random.Generator) -> Array:
        """Return so many rows of values for some parameters."""
        draws = np.full((count, len(params)), np.nan)
        for name, prior in self._priors.items():
            own = self._layout.slices[name]
            if (is_own := (params >= own.start) & (params < own.stop)).any():
                try:
                    for row in draws:
                        row[is_own] = prior.draw(rng).ravel()[params[is_own] - own.start]
                except Exception as error:
                    raise_unless_local(error)
        return np.where(np.isfinite(draws), draws, np.nan)


class _Prior:
    """One variable with those that it depends on, as a function of a generator."""

    def __init__(self, variable: Any, transform: Any) -> None:
        self._variable, self._transform = variable, transform

    @cached_property
    def _interpreter(self) -> Interpreter:
        variable, transform = self._variable, self._transform
        if transform is None:
            return Interpreter([variable])
        # The prior's own draws are in no order.
        is_ordered = "ordered" in repr(getattr(transform, "transform_list", transform)).lower()
        value = variable.sort(axis=-1) if is_ordered else variable
        return Interpreter([transform.forward(value, *variable.owner.inputs)])

    @cached_property
    def _generators(self) -> list[Any]:
        leaves = (one for one in ancestors(self._interpreter.outputs) if not one.owner)
        return [one for one in leaves if isinstance(one.type, RandomType)]

    def draw(self, rng: np.random.Generator) -> Array:
        # An Op copies its generator, so the model's own stay as they are, and each needs another.
        fresh = dict(zip(self._generators, rng.spawn(len(self._generators)), strict=True))
        return np.asarray(self._interpreter(fresh)[0])
