"""Stand a weighted subsample in for a model's rows, and find the rows of a model in memory."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.density.factory import TargetFactory
from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.model.cache import forget, is_plain
from pymc_vbdiag.bridge.model.compiling import raise_unless_local
from pymc_vbdiag.bridge.model.cost import data_size
from pymc_vbdiag.bridge.model.minibatch import has_total_size, scaling
from pymc_vbdiag.bridge.rows.graphs import RowGraphs, SplitModel
from pymc_vbdiag.bridge.rows.likelihood import TESTED_ROWS, RowLikelihood
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.jit.lowering.ops import content_of
from pymc_vbdiag.rows.batches import CHUNK_ROWS, Columns, take
from pymc_vbdiag.rows.subsample import Candidates, Sampling, Subsample
from pymc_vbdiag.rows.tall import Exact, TallData, first_size

# With fewer rows, the full data is the quicker way.
MIN_ROWS = 250_000
# The same holds with fewer rows than this for each one of a subsample.
MIN_ROWS_PER_KEPT = 10

logger = logging.getLogger(__name__)


class Surrogates:
    """Makes the log posterior given any weighted rows; its `terms` are those of the latest."""

    def __init__(
        self, factory: TargetFactory, split: SplitModel, graphs: RowGraphs, stack: ExitStack
    ) -> None:
        self._factory, self._graphs = factory, graphs
        self._weights = pytensor.shared(np.ones(0), "row weights")
        self.priors = {k: one.sum() for k, one in split.graphs.items() if k not in graphs.terms}
        self.terms = self.priors | {
            k: (self._weights * one).sum() for k, one in graphs.terms.items()
        }
        self.impossible = ImpossiblePoints(factory.model, factory.layout, self.terms)
        self.latest: Target | None = None
        # The code holds the rows, and no later check can use it.
        stack.callback(forget, factory.model, self._weights)

    def __call__(self, subsample: Subsample) -> Target:
        """Compile that of a subsample."""
        self._graphs.hold(subsample.columns)
        self._weights.set_value(subsample.weights)
        self.latest = self._factory.target(self.terms, self.impossible)
        return self.latest


def count_rows(model: pm.Model, dim: int) -> int:
    """Return the rows of a model in memory, if a subsample of them may be worth it; otherwise 0."""
    if data_size(model) < MIN_ROWS:
        return 0
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    arrays = list(filter(np.ndim, map(content_of, ancestors(observed or model.potentials))))
    rows = max((array.shape[0] for array in arrays), default=0)
    fewest = MIN_ROWS_PER_KEPT * first_size(dim, 1, is_streamed=False)
    return rows if rows >= max(MIN_ROWS, fewest) else 0


def in_memory(
    factory: TargetFactory,
    rows: int,
    weights: Mapping[str, float],
    exact: Target,
    rng: np.random.Generator,
    stack: ExitStack,
) -> TallData | None:
    """Take the arrays of so many `rows` out of a model; None unless its likelihood adds them up."""
    try:
        return _in_memory(factory, rows, weights, exact, rng, stack)
    except Exception as error:
        # The full data is the slower way, and needs nothing of the graph.
        raise_unless_local(error)
        logger.debug("No subsample stands in for the data, because of %r.", error)
        return None


def _in_memory(
    factory: TargetFactory,
    rows: int,
    weights: Mapping[str, float],
    exact: Target,
    rng: np.random.Generator,
    stack: ExitStack,
) -> TallData | None:
    model, layout, split = factory.model, factory.layout, SplitModel(factory.model)
    if not is_plain(split.graphs.values()):
        return None
    arrays = {leaf: content_of(leaf) for leaf in ancestors(list(split.graphs.values()))}
    found = [
        leaf for leaf, one in arrays.items() if isinstance(one, np.ndarray) and rows in one.shape
    ]
    leaves = {f"array {number}": leaf for number, leaf in enumerate(found)}
    columns = {k: np.moveaxis(arrays[v], arrays[v].shape.index(rows), 0) for k, v in leaves.items()}
    row_size, factors = sum(one.size for one in columns.values()) // rows, dict(weights)
    for variable in filter(has_total_size, model.observed_RVs):
        factor = scaling(variable, model, layout, factory.point)
        factors[variable.name] = factor * weights.get(variable.name, 1)

    size = first_size(layout.dim, row_size, is_streamed=False)
    first = Subsample(
        take(columns, rng.choice(rows, size, replace=False)), np.full(size, rows / size)
    )
    head = take(first.columns, slice(TESTED_ROWS))
    likelihood = RowLikelihood(factory, split.over_rows(leaves, head, factors, rows))
    if likelihood.entangled(head):
        return None
    if factory.compiler.uses_jit:
        likelihood.use_machine_code(model, layout, head)
    surrogates = Surrogates(factory, split, split.over_rows(leaves, head, factors, rows), stack)

    def per_row(own: Columns) -> Target:
        return likelihood.target(own, factory.compiler.threads)

    def scores(sampling: Sampling, start: int) -> Array:
        part = take(columns, slice(start, start + CHUNK_ROWS))
        return sampling.scores(
            likelihood.evaluate(part, None, sampling.points, factory.compiler.threads)[2]
        )

    def read(points: Array, sampling: Sampling | None) -> Exact:
        if sampling is None:
            return Exact(*exact(points))
        every = np.concatenate([scores(sampling, start) for start in range(0, rows, CHUNK_ROWS)])
        return Exact(*exact(points), Candidates.among(columns, every, sampling, ()).subsample())

    return TallData(rows, row_size, first, read, surrogates, per_row)
