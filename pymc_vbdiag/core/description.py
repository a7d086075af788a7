"""What the bridge tells the report about a model, with no PyMC object in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array


@dataclass(frozen=True)
class Variable:
    """How a variable on the user's scale derives from the flat vector.

    Attributes
    ----------
    sources : array
        The coordinates that it depends on.
    own : array or None
        Its own coordinates, if it is a free variable.
    is_aligned : bool
        Whether each element depends on its own coordinate alone.
    is_identity : bool
        Whether each element is its own coordinate.
    """

    sources: Array
    own: Array | None = None
    is_aligned: bool = False
    is_identity: bool = False


@dataclass(frozen=True)
class Description:
    """The labels of the flat vector, the variables to report on, and the model's data."""

    labels: list[str]
    variables: dict[str, Variable]
    coords: dict[str, Any]
    dims: dict[str, Any]
    observed_data: dict[str, Array]
    constant_data: dict[str, Array]

    @property
    def reported(self) -> Array:
        """The coordinates behind the variables to report on."""
        parts = [v.sources if v.own is None else v.own for v in self.variables.values()]
        return np.unique(np.concatenate(parts))
