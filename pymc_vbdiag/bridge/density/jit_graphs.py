"""Graphs of a model's value variables as machine code of our own, for the present data."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes

from pymc_vbdiag.bridge.model.cache import is_plain
from pymc_vbdiag.bridge.model.compiling import on_tensors, raise_unless_local
from pymc_vbdiag.bridge.model.data import shared_contents
from pymc_vbdiag.bridge.model.interpreter import without_dims
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.lowering.graphs import Lowering
from pymc_vbdiag.jit.lowering.rewriting import simplified
from pymc_vbdiag.jit.program import Program, Traced
from pymc_vbdiag.jit.statements import Unsupported

T = TypeVar("T")

logger = logging.getLogger(__name__)


class JitGraphs(Generic[T]):
    """Some `outputs` of the `inputs`, which have the names of value variables."""

    def __init__(self, layout: Layout, inputs: dict[str, Any], outputs: list[Any]) -> None:
        self._layout, self._inputs, self._outputs = layout, inputs, outputs
        self._latest: tuple[Any, T] | None = None

    def compiled(self) -> T:
        """Return the code for the present data, which is part of it."""
        contents = shared_contents(self._outputs)
        if self._latest is None or self._latest[0] != contents:
            self._latest = contents, self._compile()
        return self._latest[1]

    def _compile(self) -> T:
        raise NotImplementedError

    def _begin(self, data: Mapping[Any, Any] | None = None) -> tuple[Traced, Lowering]:
        """Return the flat point of a new program, and what records graphs of it there.

        Any `data` stands in for the contents of some containers.
        """
        program, layout = Program(), self._layout
        point = program.empty([layout.dim])
        values = {
            tensor: point[layout.slices[name]].reshape(layout.shapes[name])
            for name, tensor in self._inputs.items()
        }
        return point, Lowering(program, values | dict(data or {}))


class ValueGraphs(JitGraphs[Kernel]):
    """A kernel from a point to some graphs' values; those that are `stable` are not rewritten.

    They are NaN where an assertion fails.
    """

    def __init__(
        self, model: pm.Model, layout: Layout, graphs: Sequence[Any], stable: bool
    ) -> None:
        outputs, inputs = on_tensors(model, layout, graphs)
        super().__init__(layout, inputs, without_dims(outputs) if stable else simplified(outputs))

    def _compile(self) -> Kernel:
        point, lowering = self._begin()
        values = lowering(self._outputs)
        if lowering.checks:
            if any(not one.dtype.startswith("float") for one in self._outputs):
                raise Unsupported("an assertion on whole numbers, which have no NaN")
            fails = lowering.failures()
            values = [fails.apply("where", np.nan, point.program.trace(one)) for one in values]
        return Kernel.of([point], values)


def if_supported(graphs: Sequence[Any], make: Callable[[], T]) -> T | None:
    """Return what `make` compiles from some graphs, or None if they have to go to PyTensor."""
    if not is_plain(graphs) or find_rng_nodes(graphs):
        return None
    try:
        return make()
    except Exception as error:
        # PyTensor can do more, and otherwise raises the error that a user can act on.
        raise_unless_local(error)
        logger.debug("PyTensor compiles a graph, because of %r.", error)
        return None
