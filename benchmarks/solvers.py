"""Time the sparse factorisation against SciPy's solvers: python -m benchmarks.solvers."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.laplace.sparse.elimination import Elimination
from pymc_vbdiag.laplace.sparse.root import Root
from pymc_vbdiag.laplace.sparse.structure import Structure, greedy_colours

SOLVED_COLUMNS = 32
SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}


def patterns(rng: np.random.Generator) -> dict[str, Array]:
    """Return the pairs of effects that touch, for the usual kinds of model."""
    places, grid = np.arange(100_000), np.arange(10_000).reshape(100, 100)
    beside = [np.array([side[:-1].ravel(), side[1:].ravel()]) for side in (grid, grid.T)]
    cells = np.unique(rng.integers([9000, 1000], size=(60_000, 2)), axis=0)
    return {
        "A walk of 100,000": np.array([places[:-1], places[1:]]),
        "100,000 effects in 10,000 groups": np.array([places, len(places) + places // 10]),
        "9,000 crossed with 1,000": (cells + np.array([0, 9000])).T,
        "A grid of 100 by 100": np.hstack(beside),
    }


def _milliseconds(work: Callable[[], Any]) -> float:
    return 1000 * min(timeit.repeat(work, number=1, repeat=3))


def measure(edges: Array) -> list[str]:
    """Return the times of a factor, and of a factor with the marginal variances."""
    dim, entries = edges.max() + 1, -np.ones(edges.shape[1])
    upper = sparse.csr_array((entries, tuple(edges)), shape=(dim, dim))
    diagonal = 1 - (graph := upper + upper.T).sum(axis=1)
    matrix = sparse.csc_array(graph + sparse.diags_array(diagonal))
    plan = Elimination(Structure(greedy_colours(graph), edges))

    def ours() -> Root:
        low_rank = np.empty((1, 0, dim))
        return Root.of_sparse_part(plan, no_indices(), diagonal[None], entries[None], low_rank)

    def superlu() -> Any:
        return splu(matrix, **SYMMETRIC, options={"SymmetricMode": True})

    factor, columns = superlu(), np.eye(dim, SOLVED_COLUMNS)
    np.testing.assert_allclose(ours().variances[0, :SOLVED_COLUMNS], np.diag(factor.solve(columns)))
    times = [_milliseconds(work) for work in (ours, lambda: ours().variances, superlu)]
    times.append(times[-1] + _milliseconds(lambda: factor.solve(columns)) * dim / SOLVED_COLUMNS)
    if (width := np.ptp(edges, axis=0).max()) ** 2 <= dim:
        bands = np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(width + 1)])
        times.append(_milliseconds(lambda: linalg.cholesky_banded(bands, lower=True)))
    return [f"{time:,.0f}" for time in times] + [""] * (5 - len(times))


if __name__ == "__main__":
    print("| Milliseconds | Ours | With variances | SuperLU | With variances | LAPACK, banded |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    with threadpool_limits(limits=1):
        for name, pairs in patterns(np.random.default_rng(0)).items():
            print(f"| {' | '.join([name, *measure(pairs)])} |", flush=True)
