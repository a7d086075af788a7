"""Normal densities whose terms are the squared rows of a sparse design, in the usual patterns."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.generated.posterior import term_target
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target


class Design(NamedTuple):
    matrix: sparse.csr_array
    variables: list

    @property
    def precision(self):
        return (self.matrix.T @ self.matrix).toarray()

    def target(self):
        def terms(x, weights):
            rows = self.matrix @ x
            return -(rows**2) / 2, -(weights * rows) @ self.matrix

        return term_target(terms, self.matrix.shape[0])


def design(sizes, *touched, hubs=1):
    """The first `hubs` coordinates touch every row of `touched`; each also has a row to itself."""
    rng, dim = np.random.default_rng(0), hubs + sum(sizes)
    parts = [np.eye(dim)]
    for columns in touched:
        parts.append(part := np.zeros((len(columns), dim)))
        np.put_along_axis(part, hubs + columns, rng.uniform(0.5, 1.5, columns.shape), axis=1)
        part[:, :hubs] = rng.normal(0, 0.3, (len(columns), hubs))
    variables = np.split(np.arange(dim), np.cumsum([*[1] * hubs, *sizes])[:-1])
    return Design(sparse.csr_array(np.vstack(parts)), variables)


ROWS, GRID = np.arange(240), np.arange(144).reshape(12, 12)
NEIGHBOURS = np.vstack([np.c_[g[:-1].ravel(), g[1:].ravel()] for g in (GRID, GRID.T)])
CELLS = np.random.default_rng(1).integers([60, 50], size=(400, 2))
DESIGNS = {
    "groups": design([80], ROWS[:, None] // 3, hubs=2),
    "no hubs": design([80], ROWS[:, None] // 3, hubs=0),
    "vectors": design([90], (ROWS // 8 * 3)[:, None] + np.arange(3)),
    "nested": design([8, 24, 120], np.c_[ROWS // 30, 8 + ROWS // 10, 32 + ROWS // 2]),
    "crossed": design([60, 50], CELLS + np.array([0, 60])),
    "walk": design([201], ROWS[:200, None] + np.arange(2)),
    "autoregression": design([203], ROWS[:200, None] + np.arange(4)),
    "spatial": design([144], NEIGHBOURS),
    "spatial, summing to zero": design([144], NEIGHBOURS, GRID.reshape(1, -1), hubs=0),
}


def normal(precision):
    """The same kind of density, without terms."""
    return Target(lambda x: (-x @ precision @ x / 2, -precision @ x), grad=True)


def unit_gaussian(dim):
    return Gaussian(np.zeros(dim), np.ones(dim))
