"""What a model's structure says about its parameters, in terms that the numerics can use."""

from dataclasses import dataclass, field

import numpy as np

from pymc_vbdiag.core.arrays import Array


def _none() -> Array:
    return np.empty(0, dtype=int)


@dataclass(frozen=True)
class Hints:
    """Indices of the parameters most likely to make a posterior far from normal.

    Attributes
    ----------
    governing : array
        Those that set the spread of another free variable's prior: a centred hierarchy's scales.
    bounded : array
        The other bounded ones among the small variables, such as noise and non-centred scales.
    data_size : int
        The number of values in the data, as a measure of what one evaluation costs.
    """

    governing: Array = field(default_factory=_none)
    bounded: Array = field(default_factory=_none)
    data_size: int = 0

    def ranked(self, departure: Array) -> Array:
        """Return the governing, then the bounded parameters, the least normal first."""
        groups = (self.governing, self.bounded)
        return np.concatenate([group[np.argsort(-departure[group])] for group in groups])
