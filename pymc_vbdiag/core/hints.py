"""What a model's structure says about its parameters, in terms that the numerics can use."""

from dataclasses import dataclass, field

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices


@dataclass(frozen=True)
class Hints:
    """Indices of the parameters most likely to make a posterior far from normal.

    Attributes
    ----------
    governing : array
        Those that set the spread of another free variable's prior: a centred hierarchy's scales.
    bounded : array
        The other bounded ones among the small variables, such as noise and non-centred scales.
    circular : array
        Angles, in which the density has a period of ``2 pi``.
    simplexes : tuple of arrays
        Coordinates that stand for shares of a whole, one array per variable with a row per simplex.
        The last share's coordinate is implied: the negative of its row's sum.
    variables : tuple of arrays
        The coordinates of each variable, whose elements tend to play alike parts.
    shapes : tuple
        Each variable's shape.
    data_size : int
        The number of values in the data, as a measure of what one evaluation costs.
    is_opaque : bool
        Whether the log density calls other code, such as a solver, which is seldom quick.
    nonlinear : array, optional
        Those that can give the posterior several modes even with the scales held; None if unknown.
    stepping : array
        Those in which the log density may jump.
    mixed : array
        Those whose own prior is a mixture, so that each may have modes of its own.
    constrained : array
        Those of every bounded variable, however large.
    """

    governing: Array = field(default_factory=no_indices)
    bounded: Array = field(default_factory=no_indices)
    circular: Array = field(default_factory=no_indices)
    simplexes: tuple[Array, ...] = ()
    variables: tuple[Array, ...] = ()
    data_size: int = 0
    shapes: tuple[tuple[int, ...], ...] = ()
    nonlinear: Array | None = None
    stepping: Array = field(default_factory=no_indices)
    mixed: Array = field(default_factory=no_indices)
    constrained: Array = field(default_factory=no_indices)
    is_opaque: bool = False

    @property
    def scales(self) -> Array:
        """The governing and the bounded parameters."""
        return np.r_[self.governing, self.bounded]

    def ranked(self, departure: Array) -> Array:
        """Return the governing, then the bounded parameters, the least normal first."""
        groups = (self.governing, self.bounded)
        return np.concatenate([group[np.argsort(-departure[group])] for group in groups])
