"""Type aliases for the numerics."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def no_indices() -> Array:
    """Return an empty array of indices."""
    return np.empty(0, dtype=int)
