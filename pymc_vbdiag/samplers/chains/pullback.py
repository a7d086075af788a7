"""A target in other coordinates, compiled together with the map from those where it can be."""

from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Evaluations
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.jit.kernel import Kernel, is_available
from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.maps.interface import Mapped, Transform


class Evaluation(NamedTuple):
    """Log densities and slopes at some positions, and the model's own at the points there."""

    position: Array
    value: Array
    slope: Array
    model_value: Array
    point: Array
    gradient: Array

    def take(self, rows: Array | slice) -> "Evaluation":
        """Return some rows."""
        return Evaluation(*(field[rows] for field in self))


class Pullback:
    """The target as a function of the coordinates of a `transform`.

    If LLVM does not work here, the transform must take NumPy's arrays.

    Attributes
    ----------
    kernel : Kernel or None
        From coordinates to the fields of an `Evaluation`, if the target has a kernel. Whoever runs
        it must `settle` afterwards.
    """

    def __init__(self, target: Target, dim: int, transform: Transform) -> None:
        self.target, self.dim, self._transform = target, dim, transform
        self.kernel: Kernel | None = None
        self._halves: tuple[Kernel, Kernel] | None = None
        if (own := target.density.kernel) is not None:
            mapped = transform(position := Program().empty([dim]))
            self.kernel = Kernel.of([position], _pulled(position, mapped, *own.trace(mapped.point)))
        elif is_available():
            position, value, gradient = map(Program().empty, ([dim], [], [dim]))
            mapped = transform(position)
            self._halves = (
                Kernel.of([position], [mapped.point]),
                Kernel.of([position, value, gradient], _pulled(position, mapped, value, gradient)),
            )

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the fields of one `Evaluation`."""
        return [(self.dim,), (), (self.dim,), (), (self.dim,), (self.dim,)]

    def trace(self, position: Traced) -> Evaluation:
        """Record one evaluation in another program."""
        assert self.kernel is not None
        found: list[Any] = self.kernel.trace(position)
        return Evaluation(*found)

    @np.errstate(all="ignore")
    def __call__(self, positions: Any) -> Evaluation:
        """Evaluate rows of coordinates; an impossible one has the value NaN."""
        if self.kernel is not None:
            self.target.budget.require(len(positions))
            self.settle(len(positions), found := Evaluation(*self.kernel(positions)))
            return found
        if self._halves is not None:
            push, pull = self._halves
            return Evaluation(*pull(positions, *self.target(*push(positions))))
        mapped = list(map(self._transform, positions))
        rows = map(
            _pulled, positions, mapped, *self.target(np.array([one.point for one in mapped]))
        )
        return Evaluation(*map(np.array, zip(*rows, strict=True)))

    def settle(self, evals: int, found: Evaluation | None = None) -> None:
        """Tell the target of any kernel's evaluations, of which some were `found`."""
        if self.kernel is None:
            return
        self.target.budget.spend(evals)
        if found is not None and self.target.failures is not None:
            self.target.failures.note(found.point, Evaluations(found.model_value, found.gradient))


def _pulled(position: Any, mapped: Mapped, value: Any, gradient: Any) -> list[Any]:
    """Return the fields of one `Evaluation`, of traced arrays or of NumPy's."""
    slope, total = mapped.pull(gradient), value + mapped.log_jacobian
    # Zero times an infinity or a NaN is NaN.
    total = total + 0 * total + (0 * slope).sum()
    return [position, total, slope, value, mapped.point, gradient]
