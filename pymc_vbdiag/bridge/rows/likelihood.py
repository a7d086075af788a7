"""The log-likelihood of any rows, as machine code for just those rows if the model allows."""

import threading
from contextlib import nullcontext
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_vbdiag.bridge.density.by_jit import DensityGraphs, JitDensity
from pymc_vbdiag.bridge.density.by_pytensor import PyTensorGraphs
from pymc_vbdiag.bridge.density.factory import TargetFactory
from pymc_vbdiag.bridge.density.jit_graphs import if_supported
from pymc_vbdiag.bridge.model.compiling import (
    on_flat_vector,
    raise_unless_local,
)
from pymc_vbdiag.bridge.model.interpreter import Interpreter
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.rows.coupling import coupled_outputs
from pymc_vbdiag.bridge.rows.graphs import RowGraphs
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.rows.batches import Columns, length_of, take

# So many rows are tried together and apart, to see whether they add up.
TESTED_ROWS = 48
# A graph is run on this many rows,
FEW_ROWS = 5
# and on this many, which tells their axis from any other.
MORE_ROWS = 7
# A row's term may differ by this many roundings from one batch to another.
ROW_ROUNDINGS = 1e4

# A function that PyTensor compiled keeps its arguments in its own storage.
_TURN = threading.RLock()


class RowLikelihood:
    """Evaluates some `graphs`, whose containers no one else may use."""

    def __init__(self, factory: TargetFactory, graphs: RowGraphs) -> None:
        model, layout, compile_kwargs = factory.model, factory.layout, factory.compiler.options
        self._graphs, self._point = graphs, factory.point
        self._total = pt.add(*graphs.terms.values(), 0)
        self._flat, self._vector = on_flat_vector(model, layout, list(graphs.terms.values()))
        self._pytensor = PyTensorGraphs(
            model, layout, [self._total.sum()], [self._total], compile_kwargs
        )
        self._jit: DensityGraphs | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A worker compiles for itself, so that the pickle is the same in every pass.
        state = {name: one for name, one in vars(self).items() if name != "_interpreter"}
        return state | {"_pytensor": self._pytensor.uncompiled()}

    def use_machine_code(self, model: pm.Model, layout: Layout, head: Columns) -> None:
        """Compile by our own means from now on, if that works for the rows of `head`."""

        def make() -> DensityGraphs:
            (graphs := DensityGraphs(model, layout, [self._total])).given(self._values(head))
            return graphs

        self._jit = if_supported([self._total], make)

    def target(self, columns: Columns, threads: Threads) -> Target:
        """Return a target with a term for each row. Any earlier one may then be out of date."""
        if self._jit is not None:
            return Target.of(JitDensity(self._jit.given(self._values(columns)), threads), threads)
        self._graphs.hold(columns)
        return Target.of(self._pytensor.with_terms(length_of(columns)), threads)

    def evaluate(
        self, columns: Columns, summed: Array | None, each: Array | None, threads: Threads
    ) -> tuple[Array, Array, Array]:
        """Return the total and its gradient at some points, and each row's term at others."""
        with nullcontext() if self._jit else _TURN:
            target, none = self.target(columns, threads), np.empty(0)
            values, gradients = (none, none) if summed is None else target(summed)
            terms = none if each is None else target.terms(each)
            self._graphs.hold({name: own[:0].copy() for name, own in columns.items()})
        return values, gradients, terms

    def fault(self, columns: Columns) -> str:
        """Say what is wrong with some rows, or nothing."""
        try:
            terms = self.by_numpy(columns)
        except IndexError as error:
            names = [name for name, own in columns.items() if (own % 1 == 0).any()]
            reason = str(error).partition("\n")[0]
            return f"an index beyond the effects among {', '.join(names)} ({reason})"
        except Exception as error:
            raise_unless_local(error)
            return ""
        is_impossible = ~np.isfinite(sum(terms.values()))
        infinite = [name for name, own in columns.items() if np.isinf(own[is_impossible]).any()]
        return f"infinity in {infinite[0]}" if infinite else ""

    def by_numpy(self, columns: Columns) -> dict[str, Array]:
        """Return each term's values for a few rows, by code that checks every index."""
        found = self._interpreter({self._vector: self._point} | self._values(columns))
        return dict(zip(self._graphs.terms, found, strict=True))

    def entangled(self, columns: Columns) -> list[str]:
        """Name the terms in which a row's share depends on which other rows come with it."""
        return self._coupled_in_graph(columns) or self._coupled_in_values(columns)

    def _coupled_in_graph(self, columns: Columns) -> list[str]:
        containers, point = self._graphs.containers, {self._vector: self._point}
        few, more = (
            point
            | {one: columns[k][np.arange(n) % len(columns[k])] for k, one in containers.items()}
            for n in (FEW_ROWS, MORE_ROWS)
        )
        found = coupled_outputs(self._interpreter, set(containers.values()), few, more)
        return list(compress(self._graphs.terms, found))

    def _coupled_in_values(self, columns: Columns) -> list[str]:
        count = min(length_of(columns), TESTED_ROWS)
        whole = self.by_numpy(take(columns, slice(count)))
        tolerance, names = ROW_ROUNDINGS * np.finfo(self._vector.dtype).eps, dict[str, None]()
        for rows in np.array_split(np.random.default_rng(0).permutation(count), [count // 3]):
            for name, part in self.by_numpy(take(columns, rows)).items() if len(rows) else ():
                scale = np.abs(whole[name][np.isfinite(whole[name])]).max(initial=1)
                if not np.allclose(part, whole[name][rows], 0, tolerance * scale, equal_nan=True):
                    names[name] = None
        return list(names)

    def _values(self, columns: Columns) -> dict[Any, Array]:
        return {container: columns[name] for name, container in self._graphs.containers.items()}

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self._flat)
