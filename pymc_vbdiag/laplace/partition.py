"""Split the parameters into a few hyperparameters and the latent rest."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.laplace.sparse.root import Root
from pymc_vbdiag.laplace.sparse.structure import Structure

# No rotation is needed if each coordinate keeps this share of its sd, given the earlier ones.
ROUND = 0.05


def power_of_two(values: Array | float) -> Array:
    """Round scales so that a probe adds to a point exactly.

    Deep in a funnel a hub's curvature is a difference of huge terms, which any rounding swamps.
    """
    return np.exp2(np.round(np.log2(values)))


class Partition:
    """The coordinates ``origin(hyper) + lift(latent)``, scaled by a Gaussian.

    Parameters
    ----------
    hyper : array
        Indices of coordinates to hold, or a matrix whose rows are directions of projection.
        Their values are measured from the Gaussian's mean, in its standard deviations.
    structure : Structure, optional
        The shape of the target's Hessian. It applies only when `hyper` holds indices.
    sheared : bool
        Whether the origin moves as the Gaussian's conditional mean does. If not, origins differ
        only in the hyperparameters.

    Attributes
    ----------
    centre : array
        The latent coordinates of the Gaussian's mean.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        hyper: Array,
        structure: Structure | None = None,
        *,
        sheared: bool = True,
    ) -> None:
        self.gaussian, self.hyper, self.dim = gaussian, hyper, gaussian.dim - len(hyper)
        if hyper.ndim == 1:
            directions = np.zeros((len(hyper), gaussian.dim))
            directions[np.arange(len(hyper)), hyper] = 1.0
        else:
            directions, structure = hyper, None
        normals = gaussian.pull(directions)
        self.scale = np.linalg.norm(normals, axis=1)
        normals = normals / self.scale[:, None]
        self.correlation = normals @ normals.T
        self._slope = (
            gaussian.push(np.linalg.pinv(normals).T) if sheared else directions * gaussian.sd
        )
        self._basis: Array | None = None
        self._base, self.centre = gaussian.mean, np.zeros(self.dim)
        is_round = gaussian.is_diagonal or (
            not sheared and (np.diag(gaussian.factor) > ROUND * gaussian.sd).all()
        )
        if self.dim and hyper.ndim == 1 and (structure is not None or is_round):
            is_latent, sd = ~directions.any(axis=0), power_of_two(gaussian.sd)
            self.latent, self._latent_sd = np.flatnonzero(is_latent), sd[is_latent]
            # Gathering is several times faster than scattering, so hyperparameters get a factor 0.
            self._sources: Array = np.cumsum(is_latent) - is_latent
            self._lift_sd = sd * is_latent
            # Measured from zero, effects keep their precision however far a scale shrinks them.
            self._base, self.centre = gaussian.mean * ~is_latent, (gaussian.mean / sd)[is_latent]
        else:
            rotation = np.linalg.qr(normals.T, mode="complete").Q
            self._basis = gaussian.push(rotation[:, len(hyper) :].T)
            if hyper.ndim == 1:
                self._basis[:, hyper] = 0.0
        self.structure = (
            structure.without(hyper) if structure and self.dim else Structure.dense(self.dim)
        )

    @property
    def log_volume(self) -> float:
        """The log Jacobian from the hyperparameters and the latent values to the parameters."""
        if self._basis is not None:
            return float(np.linalg.slogdet(np.vstack([self._slope, self._basis])).logabsdet)
        own = np.linalg.slogdet(self._slope[:, self.hyper]).logabsdet
        return float(own + np.log(self._latent_sd).sum())

    def origin(self, hyper: Array) -> Array:
        """Return the point with these hyperparameters and latent values of zero."""
        return self._base + self.shift(hyper)

    def shift(self, hyper: Array) -> Array:
        """Map changes of the hyperparameters to changes of the origin."""
        return np.dot(hyper, self._slope)

    def lift(self, latent: Array) -> Array:
        """Map latent offsets to offsets of the parameters."""
        if self._basis is not None:
            return latent @ self._basis
        offsets = latent.take(self._sources, axis=-1, mode="clip")
        offsets *= self._lift_sd
        # A factor 0 is not enough for a step that has overflowed.
        offsets[..., self.hyper] = 0.0
        return offsets

    def restrict(self, gradients: Array) -> Array:
        """Map gradients in the parameters to gradients in the latent coordinates."""
        if self._basis is not None:
            return gradients @ self._basis.T
        return gradients.take(self.latent, axis=-1) * self._latent_sd

    def magnitudes(self, origins: Array, latent: Array) -> Array:
        """Return the size of the numbers that each latent coordinate is added to, in its units."""
        sizes = (np.abs(origins) + np.abs(self.lift(latent))) / self.gaussian.sd**2
        return np.abs(self.restrict(sizes))

    def variances(self, root: Root) -> Array:
        """Return each parameter's variance under each conditional Gaussian."""
        if self._basis is not None:
            return ((root.columns @ self._basis) ** 2).sum(axis=1)
        return self.lift(root.variances) * self._lift_sd
