"""Split the parameters into a few that are held, and the latent rest."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.numerics.sparse.root import Root
from pymc_vbdiag.numerics.sparse.structure import Structure

# A frame whose coordinates keep this share of their sds, given the earlier ones, needs no rotation.
ROUND = 0.05


def power_of_two(values: Array | float) -> Array:
    """Round scales so that a probe adds to a point exactly.

    Deep in a funnel a hub's curvature is a difference of huge terms, which any rounding swamps.
    """
    return np.exp2(np.round(np.log2(values)))


class Partition:
    """The coordinates ``origin(held) + lift(latent)``, scaled by a frame.

    Parameters
    ----------
    held : array
        Indices of coordinates to hold, or a matrix whose rows are directions of projection.
        Their values are measured from the frame's mean, in its standard deviations.
    structure : Structure, optional
        The shape of the target's Hessian. It applies only when coordinates are held.
    sheared : bool
        Whether the origin moves as the frame's conditional mean does. If not, origins differ only
        in the held coordinates.

    Attributes
    ----------
    centre : array
        The latent coordinates of the frame's mean.
    """

    def __init__(
        self,
        frame: Gaussian,
        held: Array,
        structure: Structure | None = None,
        *,
        sheared: bool = True,
    ) -> None:
        self.frame, self.held, self.dim = frame, held, frame.dim - len(held)
        if held.ndim == 1:
            directions = np.zeros((len(held), frame.dim))
            directions[np.arange(len(held)), held] = 1.0
        else:
            directions, structure = held, None
        normals = frame.pull(directions)
        self.scale = np.linalg.norm(normals, axis=1)
        normals = normals / self.scale[:, None]
        self.correlation = normals @ normals.T
        self._slope = frame.push(np.linalg.pinv(normals).T) if sheared else directions * frame.sd
        self._basis: Array | None = None
        self._base, self.centre = frame.mean, np.zeros(self.dim)
        is_round = frame.is_diagonal or (
            not sheared and (np.diag(frame.factor) > ROUND * frame.sd).all()
        )
        if self.dim and held.ndim == 1 and (structure is not None or is_round):
            is_latent, sd = ~directions.any(axis=0), power_of_two(frame.sd)
            self.latent, self._latent_sd = np.flatnonzero(is_latent), sd[is_latent]
            # Gathering is several times faster than scattering, so the held ones get a factor 0.
            self._sources, self._lift_sd = np.cumsum(is_latent) - is_latent, sd * is_latent
            # Measured from zero, effects keep their precision however far a scale shrinks them.
            self._base, self.centre = frame.mean * ~is_latent, (frame.mean / sd)[is_latent]
        else:
            rotation = np.linalg.qr(normals.T, mode="complete").Q
            self._basis = frame.push(rotation[:, len(held) :].T)
            if held.ndim == 1:
                self._basis[:, held] = 0.0
        self.structure = (
            structure.without(held) if structure and self.dim else Structure.dense(self.dim)
        )

    def origin(self, held: Array) -> Array:
        """Return the point with these held values and latent ones of zero."""
        return self._base + self.shift(held)

    def shift(self, held: Array) -> Array:
        """Map changes of the held values to changes of the origin."""
        return np.dot(held, self._slope)

    def lift(self, latent: Array) -> Array:
        """Map latent offsets to offsets of the parameters."""
        if self._basis is not None:
            return latent @ self._basis
        offsets = latent.take(self._sources, axis=-1, mode="clip")
        offsets *= self._lift_sd
        # A factor 0 is not enough for a step that has overflowed.
        offsets[..., self.held] = 0.0
        return offsets

    def restrict(self, gradients: Array) -> Array:
        """Map gradients in the parameters to gradients in the latent coordinates."""
        if self._basis is not None:
            return gradients @ self._basis.T
        return gradients.take(self.latent, axis=-1) * self._latent_sd

    def magnitudes(self, origins: Array, latent: Array) -> Array:
        """Return the size of the numbers that each latent coordinate is added to, in its units."""
        sizes = (np.abs(origins) + np.abs(self.lift(latent))) / self.frame.sd**2
        return np.abs(self.restrict(sizes))

    def variances(self, root: Root) -> Array:
        """Return each parameter's variance under each conditional Gaussian."""
        if self._basis is not None:
            return ((root.columns @ self._basis) ** 2).sum(axis=1)
        return self.lift(root.variances) * self._lift_sd
