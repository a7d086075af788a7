"""The data that a model's log density reads: whether it can change, and its fingerprint."""

import hashlib
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_vbdiag.jit.lowering.ops import content_of

FINGERPRINT_LENGTH = 32


def is_mutable(graphs: Iterable[Any]) -> bool:
    """Return whether some graphs read an array that ``pm.set_data`` could replace."""
    return any(isinstance(leaf, SharedVariable) for leaf, _ in _leaves(graphs))


def can_stream(model: pm.Model) -> bool:
    """Return whether batches of observations can be put into a model."""
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    return is_mutable(observed + model.potentials)


def has_mutable_data(model: pm.Model) -> bool:
    """Return whether the posterior depends on a ``pm.Data`` or another shared array."""
    lengths = set(model.dim_lengths.values())
    graphs = [graph for graphs in _terms(model).values() for graph in graphs]
    return any(isinstance(v, SharedVariable) and v not in lengths for v, _ in _leaves(graphs))


def shared_contents(graphs: Iterable[Any]) -> list[Any]:
    """Return what tells the present values of some graphs' data containers from any others."""
    shared = (one for one in ancestors(list(graphs)) if isinstance(one, SharedVariable))
    return [digest(one.get_value(borrow=True)) for one in shared]


def digest(value: Any) -> tuple[tuple[int, ...], bytes]:
    """Return an array's shape and a hash of its bytes, or a hash of anything else."""
    is_array = isinstance(value, np.ndarray)
    content = np.ascontiguousarray(value).data if is_array else pickle.dumps(value)
    return value.shape if is_array else (), hashlib.sha256(content).digest()


def largest_array(graphs: Iterable[Any]) -> int:
    """Return the size of the largest stored array that some graphs read."""
    return max((data.size for _, data in _leaves(graphs)), default=1)


def largest_length(graphs: Iterable[Any]) -> int:
    """Return the most rows that any stored array has which some graphs read."""
    return max((len(data) for _, data in _leaves(graphs) if data.ndim), default=0)


def fingerprint(model: pm.Model) -> str:
    """Hash the observations, data containers and constant arrays behind each term."""
    lengths, lines = set(model.dim_lengths.values()), set()
    for name, graphs in _terms(model).items():
        others = [variable for variable in model.basic_RVs if variable.name != name]
        for leaf, data in _leaves(graphs, blockers=others):
            # Scalar constants are mostly PyMC's own, and differ between its versions.
            is_data = data.size > 1 or leaf in graphs or isinstance(leaf, SharedVariable)
            if is_data and leaf not in lengths:
                hashed = hashlib.sha256(np.ascontiguousarray(data, dtype="<f8").tobytes())
                label = leaf.name if isinstance(leaf, SharedVariable) else ""
                lines.add(f"{name} {label} {hashed.hexdigest()}")
    return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()[:FINGERPRINT_LENGTH]


def _terms(model: pm.Model) -> dict[str, list[Any]]:
    terms = {term.name: [term] for term in (*model.basic_RVs, *model.potentials)}
    for variable in model.observed_RVs:
        terms[variable.name].append(model.rvs_to_values[variable])
    return terms


def _leaves(graphs: Iterable[Any], blockers: Iterable[Any] = ()) -> Iterator[tuple[Any, Any]]:
    """Yield the constants and shared variables that hold real numbers, with those numbers."""
    for leaf in ancestors(list(graphs), blockers=set(blockers)):
        data = content_of(leaf)
        data = data.data if sparse.issparse(data) else data
        if isinstance(data, np.ndarray | np.generic) and data.dtype.kind in "biuf":
            yield leaf, data
