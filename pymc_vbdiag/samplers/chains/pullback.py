"""A target in other coordinates, compiled together with the map from those."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Evaluations
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.jit.kernel import Kernel, is_available
from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.jit.statements import Operand
from pymc_vbdiag.maps.interface import Transform

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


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

    Attributes
    ----------
    kernel : Kernel or None
        From coordinates to the fields of an `Evaluation`. Whoever runs it must `settle` afterwards.
        There is none if LLVM does not work here, and the transform must then take NumPy's arrays.
    is_native : bool
        Whether that runs no Python. If not, it must run on one thread at a time.
    """

    def __init__(self, target: Target, dim: int, transform: Transform) -> None:
        self.target, self.dim, self.is_native = target, dim, target.density.kernel is not None
        self._transform, self._errors = transform, list[BaseException]()
        self.kernel = self._compiled() if self.is_native or is_available() else None

    def _compiled(self) -> Kernel:
        target, dim, transform = self.target, self.dim, self._transform
        coordinates = Program().empty([dim])
        point, log_jacobian, pull = transform(coordinates)
        value, gradient = (
            target.density.kernel.trace(point) if self.is_native else self._call_back(point)
        )
        slope, total = pull(gradient), value + log_jacobian
        # Zero times an infinity or a NaN is NaN.
        total += 0 * total + (0 * slope).sum()
        outputs = [coordinates, total, slope, value, point, gradient]
        return Kernel.of([coordinates], outputs)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the fields of one `Evaluation`."""
        return [(self.dim,), (), (self.dim,), (), (self.dim,), (self.dim,)]

    def trace(self, coordinates: Traced) -> Evaluation:
        """Record one evaluation in another program."""
        assert self.kernel is not None
        found: list[Any] = self.kernel.trace(coordinates)
        return Evaluation(*found)

    @np.errstate(all="ignore")
    def by_numpy(self, coordinates: Any) -> Evaluation:
        """Evaluate one row as the kernel would."""
        point: Any
        point, log_jacobian, pull = self._transform(coordinates)
        value, gradient = self._guarded(point)
        slope: Any = pull(gradient)
        total: Any = value + log_jacobian if np.isfinite(value + slope.sum()) else np.nan
        return Evaluation(coordinates, total, slope, np.asarray(value), point, gradient)

    def _guarded(self, point: Array) -> tuple[float, Any]:
        """Evaluate the target, and keep any exception, which cannot pass through machine code."""
        try:
            if not self._errors:
                return self.target.at(point)
        except BaseException as error:
            self._errors.append(error)
        return np.nan, np.zeros(self.dim)

    def __call__(self, coordinates: Array) -> Evaluation:
        """Evaluate rows of coordinates; an impossible one has the value NaN."""
        self.target.budget.require(len(coordinates))
        if self.kernel is None:
            found = Evaluation(*map(np.array, zip(*map(self.by_numpy, coordinates), strict=True)))
        else:
            found = Evaluation(*self.kernel(coordinates))
        self.settle(len(coordinates), found)
        return found

    def settle(self, evals: int, found: Evaluation | None = None) -> None:
        """Tell the target of the kernel's evaluations, of which some were `found`; or raise."""
        if self._errors:
            raise self._errors.pop()
        if self.is_native:
            self.target.budget.spend(evals)
            if found is not None and self.target.failures is not None:
                self.target.failures.note(
                    found.point, Evaluations(found.model_value, found.gradient)
                )

    def _call_back(self, point: Traced) -> tuple[Traced, Traced]:
        point_type, out_type = ctypes.c_double * self.dim, ctypes.c_double * (1 + self.dim)

        @np.errstate(all="ignore")
        def evaluate(point_address: int, out_address: int) -> None:
            out = np.frombuffer(out_type.from_address(out_address))
            out[0], out[1:] = self._guarded(np.array(point_type.from_address(point_address)))

        self._callback, out = _CALLBACK(evaluate), point.program.empty([1 + self.dim])
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        point.program.call(out, "indirect", address, point.address, Operand(out.buffer))
        return out[0], out[1:]
