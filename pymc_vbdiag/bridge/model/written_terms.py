"""Measure how a log density that a user wrote scales with its rows.

It may hold a factor that makes up for small batches, and would count the full data too often.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.logprob.abstract import _logprob
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from pymc_vbdiag.bridge.model.compiling import as_tensor
from pymc_vbdiag.bridge.model.full_data import batch_sources, find_batches, rebuild
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array

MAX_FACTORS = 8
# Allows for a whole number of batches.
FACTOR_TOLERANCE = 0.02


def is_written(variable: Any) -> bool:
    """Return whether an observed variable's log density is a function of the user's."""
    if isinstance(variable.owner.op, MinibatchRandomVariable):
        variable = variable.owner.inputs[0]
    op = variable.owner.op
    # With only a `dist`, PyMC derives a normalised density.
    derived = isinstance(op, CustomSymbolicDistRV) and type(op) not in _logprob.registry
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV) and not derived


class WrittenTerm:
    """The share of the log density that a Potential or a `CustomDist` has, at one point."""

    def __init__(self, model: pm.Model, layout: Layout, owner: Any, point: Array) -> None:
        self._model, self._layout, self._point = model, layout, point
        self._graph = as_tensor(model.logp(owner, sum=False)[0]).sum()
        self._batches = batch_sources(find_batches([self._graph]))

    def weight(self) -> float | None:
        """Return the weight under which it counts each row of the full data once, if known."""
        if self._scales_itself():
            return 1.0
        factor = self.batch_factor()
        return factor and 1 / factor

    def batch_factor(self) -> float | None:
        """Return the product of its fixed factors that equals the rows over the batch size."""
        batch, data = next(iter(self._batches.items()))
        (wanted,) = self._evaluate([data.shape[0] / batch.shape[0]])
        return next((one for one in self._products() if _is_near(one, wanted)), None)

    def factor_like(self, ratios: Sequence[float]) -> float | None:
        """Return a product of its factors that is one of some ratios, but for a sign or a half.

        Python has multiplied ``-0.5 * n / batch`` before any graph sees it.
        """
        wanted = [share * ratio for ratio in ratios for share in (1, -1, -0.5)]
        # Every normal log density has a factor of -1/2, and many have one of -1.
        products = (one for one in self._products() if abs(one) > 1)
        return next((one for one in products if any(_is_near(one, w) for w in wanted)), None)

    def _products(self) -> Iterator[float]:
        factors = self.factors()
        for size in range(len(factors)):
            yield from map(prod, combinations(factors, size + 1))

    def factors(self) -> list[float]:
        """Return the fixed numbers that multiply all of it."""
        varying = {*self._model.value_vars, *self._batches}
        graphs = list(_fixed_factors(self._graph, varying))[:MAX_FACTORS]
        return self._evaluate(graphs) if graphs else []

    def _scales_itself(self) -> bool:
        """Return whether it has the same value on the data and on the data twice over."""
        try:
            sets = ({b: pt.concatenate([d] * n) for b, d in self._batches.items()} for n in (1, 2))
            once, twice = self._evaluate([rebuild([self._graph], own)[0] for own in sets])
        except (TypeError, ValueError, AssertionError):
            return False
        return bool(np.isclose(once, twice, rtol=1e-4, atol=0))

    def _evaluate(self, graphs: list[Any]) -> list[float]:
        return [one.item() for one in evaluate_once(self._model, self._layout, graphs, self._point)]


def _is_near(factor: float, wanted: float) -> bool:
    return abs(factor / wanted - 1) < FACTOR_TOLERANCE


def _fixed_factors(graph: Any, varying: set[Any]) -> Iterator[Any]:
    if all(graph.broadcastable) and varying.isdisjoint(ancestors([graph])):
        yield graph
    elif (node := graph.owner) is not None:
        op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
        if isinstance(op, Sum | DimShuffle | CheckAndRaise | ps.Neg | ps.Identity | ps.TrueDiv):
            yield from _fixed_factors(node.inputs[0], varying)
        if isinstance(op, ps.TrueDiv):
            yield from (1 / factor for factor in _fixed_factors(node.inputs[1], varying))
        for one in node.inputs if isinstance(op, ps.Mul) else ():
            yield from _fixed_factors(one, varying)
