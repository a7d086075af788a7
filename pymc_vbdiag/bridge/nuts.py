"""PyMC's NUTS as a kernel on any flat log density."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode
from pytensor.graph.op import Op

from pymc_vbdiag.core.arrays import Array

TARGET_ACCEPT = 0.8
FIRST_STEP_SCALE = 0.7


class _Density(Op):
    """A Python function's value and gradient. It runs on NumPy, so nothing is compiled."""

    def __init__(self, evaluate: Callable[[Array], tuple[float, Array]], dim: int) -> None:
        self._evaluate, vector = evaluate, pt.TensorType("float64", (dim,))
        self.itypes, self.otypes = [vector], [pt.dscalar, vector]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, outputs[1][0] = self._evaluate(inputs[0])
        outputs[0][0] = np.asarray(value, dtype=float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    # Its name before PyTensor 3.
    L_op = pullback


class Nuts:
    """One step at a time, with a unit mass matrix: the coordinates do the preconditioning."""

    def __init__(
        self,
        evaluate: Callable[[Array], tuple[float, Array]],
        dim: int,
        depth: int,
        rng: np.random.Generator,
    ) -> None:
        self._dim, self._depth, self._rng, self._step_size = dim, depth, rng, 0.0
        self._point = {"z": np.zeros(dim)}
        with pytensor.config.change_flags(floatX="float64"), pm.Model(model=None) as self._model:
            pm.Potential("density", _Density(evaluate, dim)(pm.Flat("z", shape=dim))[0])
            self._function = self._model.logp_dlogp_function(
                ravel_inputs=True, initial_point=self._point, mode=Mode("py", "fast_run")
            )
        self.tune()

    def step(self, position: Array) -> tuple[Array, bool]:
        """Return the next position, and whether the trajectory diverged."""
        moved, (stats,) = self._sampler.step({"z": position})
        self._step_size = stats["step_size_bar"]
        return moved["z"], bool(stats["diverging"])

    def tune(self) -> None:
        """Adapt the step size afresh."""
        self._start(FIRST_STEP_SCALE, adapts=True)

    def fix_step(self, factor: float) -> None:
        """Freeze the step size, at a multiple of the present one."""
        self._start(factor * self._step_size * self._dim**0.25, adapts=False)
        self._sampler.stop_tuning()

    def lengthen(self, doublings: int) -> None:
        """Allow longer trajectories."""
        self._depth += doublings
        self.fix_step(1.0)

    def _start(self, step_scale: float, *, adapts: bool) -> None:
        ones, (first, second) = np.ones(self._dim), self._rng.spawn(2)
        self._sampler = pm.NUTS(
            model=self._model,
            logp_dlogp_func=self._function,
            initial_point=self._point,
            potential=QuadPotentialDiag(ones, dtype="float64", rng=first),
            step_scale=step_scale,
            adapt_step_size=adapts,
            target_accept=TARGET_ACCEPT,
            max_treedepth=self._depth,
            early_max_treedepth=self._depth,
            rng=second,
        )
