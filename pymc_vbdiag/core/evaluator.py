"""What evaluates a log density at many points, wherever it runs."""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_vbdiag.core.arrays import Array


class Evaluations(NamedTuple):
    """Raw log densities and gradients, and how the last point that raised did so."""

    values: Array
    gradients: Array
    symptom: str = ""

    @classmethod
    def join(cls, parts: list["Evaluations"]) -> "Evaluations":
        """Concatenate the results of consecutive points."""
        if len(parts) == 1:
            return parts[0]
        values, gradients, symptoms = zip(*parts, strict=True)
        symptom = next(filter(None, reversed(symptoms)), "")
        return cls(np.concatenate(values), np.concatenate(gradients), symptom)


class Evaluator(Protocol):
    """A log density that can be pickled, and whose results depend on nothing but the chunk.

    Attributes
    ----------
    chunk_size : int
        The most points that are evaluated together.
    can_fork : bool
        Whether a forked process can use it.
    is_plain : bool
        Whether it runs none of the user's code, which might hold state or a connection.
    is_native : bool
        Whether it releases Python's lock, and has threads of its own.
    """

    chunk_size: int
    can_fork: bool
    is_plain: bool
    is_native: bool

    def __call__(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate points in the chunks between consecutive `edges`."""


def chunk_edges(count: int, chunk_size: int) -> Array:
    """Cut points into equal chunks, evenly many if several, so that two workers finish together.

    A matrix product rounds differently in another chunk, so the workers have no say in this.
    """
    if chunk_size == 1 or count < 2:
        return np.arange(count + 1)
    chunks = 2 * -(-count // (2 * chunk_size))
    return np.arange(chunks + 1) * count // chunks
