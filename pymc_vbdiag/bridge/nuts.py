"""PyMC's NUTS as a kernel on any flat log density."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from pymc_vbdiag.core.arrays import Array

TARGET_ACCEPT = 0.8
MAX_TREE_DEPTH = 7


class _Density:
    """Stands in for the compiled function that PyMC's integrator expects, so nothing compiles."""

    dtype = "float64"
    _raveled_inputs = True

    def __init__(self, evaluate: Callable[[Array], tuple[float, Array]]) -> None:
        self._pytensor_function = evaluate
        self._extra_vars_shared: dict[str, Any] = {}


class Nuts:
    """One step at a time, with a unit mass matrix: the coordinates do the preconditioning."""

    def __init__(
        self, evaluate: Callable[[Array], tuple[float, Array]], dim: int, rng: np.random.Generator
    ) -> None:
        with pm.Model(model=None) as model:
            pm.Flat("z", shape=dim)
        self._layout = (("z", (dim,), dim, np.dtype("float64")),)
        self._sampler = pm.NUTS(
            model=model,
            logp_dlogp_func=_Density(evaluate),
            initial_point={"z": np.zeros(dim)},
            potential=QuadPotentialDiag(np.ones(dim), dtype="float64", rng=rng.spawn(1)[0]),
            step_scale=0.7,
            target_accept=TARGET_ACCEPT,
            max_treedepth=MAX_TREE_DEPTH,
            early_max_treedepth=MAX_TREE_DEPTH - 1,
            rng=rng.spawn(1)[0],
        )

    def step(self, position: Array) -> tuple[Array, bool]:
        """Return the next position, and whether the trajectory diverged."""
        moved, (stats,) = self._sampler.astep(RaveledVars(position, self._layout))
        return moved.data, bool(stats["diverging"])

    def stop_tuning(self) -> None:
        """Freeze the step size."""
        self._sampler.stop_tuning()
