"""Find which coordinates each term of a log density touches, by hierarchical probing.

A variable's elements are halved again and again. Parts that share no term are probed together, so
each halving takes two evaluations per colour, however many parts there are. A term that a moved
part does not touch stays the same, bit for bit.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.sparse.structure import Structure, greedy_colours

# A term that touches more parts of one variable is dense. A few of those can be set aside.
MAX_TOUCHED = 12
MAX_DENSE_TERMS = 4
MAX_COLOURS = 64


def find_term_pattern(
    target: Target,
    gaussian: Gaussian,
    variables: Sequence[Array],
    rng: np.random.Generator,
    dense_terms: int = MAX_DENSE_TERMS,
) -> Structure | None:
    """Return the structure at one random point; None if that is impossible.

    A variable whose elements cannot be told apart becomes hubs.
    """
    # A random point and random steps, since at symmetric ones a real dependence can cancel.
    point = gaussian.mean + 0.3 * gaussian.sd * rng.standard_normal(gaussian.dim)
    steps = rng.uniform(0.1, 0.3, gaussian.dim) * gaussian.sd
    (base,) = target.terms(point[None])
    if not np.isfinite(base).all():
        return None

    def changed(moved: Array) -> Array:
        other = point.copy()
        other[moved] += steps[moved]
        return np.flatnonzero(target.terms(other[None])[0] != base)

    owners: list[Array] = []
    dense, summed = no_indices(), no_indices()
    for variable in variables:
        if found := _probe(variable, changed, len(base), dense_terms):
            owners, dense = owners + found[0], np.union1d(dense, found[1])
            summed = np.r_[summed, variable] if len(found[1]) else summed
    for own in owners:
        own[dense] = -1
    return Structure.from_owners(gaussian.dim, _merge(owners, len(base)), dense, summed)


def _probe(
    variable: Array, changed: Callable[[Array], Array], count: int, dense_terms: int
) -> tuple[list[Array], Array] | None:
    """Return one variable's owners by colour, and its dense terms; None if it is hubs."""
    if len(variable) < 2:
        return None
    owners, colours, dense = [np.zeros(count, dtype=int)], np.zeros(1, dtype=int), no_indices()
    for shift in range((len(variable) - 1).bit_length())[::-1]:
        parts, terms, touched = np.arange(len(variable)) >> shift, [], []
        for colour, own in enumerate(owners):
            for half in (0, 1):
                moved = variable[(colours[parts >> 1] == colour) & (parts & 1 == half)]
                hit = changed(moved) if len(moved) else no_indices()
                terms.append(hit := hit[own[hit] >= 0])
                touched.append(2 * own[hit] + half)
        rows, columns = np.concatenate(terms), np.concatenate(touched)
        is_dense = np.bincount(rows, minlength=count) > MAX_TOUCHED
        if len(dense := np.union1d(dense, np.flatnonzero(is_dense))) > dense_terms:
            return None
        kept = ~is_dense[rows] & (columns <= parts[-1])
        rows, columns = rows[kept], columns[kept]
        incidence = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, parts[-1] + 1))
        shared = incidence[np.diff(incidence.indptr) > 1]
        colours = np.zeros(parts[-1] + 1, dtype=int)
        if shared.nnz:
            colours = greedy_colours(sparse.csr_array(shared.T @ shared))
        if colours.max() >= MAX_COLOURS:
            return None
        table = np.full((colours.max() + 1, count), -1)
        table[colours[columns], rows] = columns
        owners = list(table)
    # Colours of one or two elements save nothing, and are dearer than hubs to keep apart.
    if len(owners) > len(variable) / 2:
        return None
    return [np.where(own < 0, -1, variable[own]) for own in owners], dense


def _merge(owners: list[Array], count: int) -> Array:
    """Join colours that share no term, and put the largest first."""
    merged: list[Array] = []
    for own in owners:
        if (
            free := next((one for one in merged if not ((one >= 0) & (own >= 0)).any()), None)
        ) is None:
            merged.append(own)
        else:
            np.maximum(free, own, out=free)
    merged.sort(key=lambda own: -len(np.unique(own)))
    return np.array([own for own in merged if own.max() >= 0], dtype=int).reshape(-1, count)
