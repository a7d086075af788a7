"""A variational fit on flat vectors: moments, draws and, where it has one, a density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, stats

from pymc_vbdiag.core.arrays import Array, Seed
from pymc_vbdiag.core.gaussian import Gaussian

# A sampler's moments come from this many draws: 0.2% of noise in a standard deviation.
MOMENT_DRAWS = 100_000

Sampler = Callable[[int, np.random.Generator], Array]


@dataclass(frozen=True)
class Fit:
    """A variational approximation. Build one with `normal`, `from_scipy` or `from_sampler`.

    Attributes
    ----------
    moments : Gaussian
        The Gaussian with the fit's mean and covariance.
    draw : callable
        ``draw(n, rng)`` returns draws of shape ``(n, d)``.
    logpdf : callable or None
        Maps points ``(n, d)`` to log densities ``(n,)``.
    marginal : callable or None
        Maps a coordinate's index to its frozen SciPy distribution, or to None.
    is_normal : bool
        Whether the fit is the Gaussian `moments` itself.
    """

    moments: Gaussian
    draw: Sampler
    logpdf: Callable[[Array], Array] | None = None
    marginal: Callable[[int], Any] | None = None
    is_normal: bool = False

    def __post_init__(self) -> None:
        if not (np.isfinite(self.mean).all() and np.isfinite(self.sd).all() and self.sd.all()):
            raise ValueError(
                "Expected a fit with finite means and finite, positive standard deviations, "
                f"got means {self.mean} and standard deviations {self.sd}."
            )

    @property
    def mean(self) -> Array:
        """The means, of shape ``(d,)``."""
        return self.moments.mean

    @property
    def sd(self) -> Array:
        """The standard deviations, of shape ``(d,)``."""
        return self.moments.sd

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return self.moments.dim

    @classmethod
    def normal(
        cls, mean: ArrayLike, sd: ArrayLike | None = None, *, cov: ArrayLike | None = None
    ) -> "Fit":
        """Make a Gaussian fit: mean-field from `sd`, or full-rank from `cov`."""
        centre = np.atleast_1d(np.asarray(mean, dtype=float))
        if (sd is None) == (cov is None):
            raise TypeError("Expected exactly one of `sd` and `cov`.")
        spread = np.atleast_1d(np.asarray(sd if cov is None else cov, dtype=float))
        expected = centre.shape if cov is None else centre.shape * 2
        if centre.ndim != 1 or spread.shape != expected:
            raise ValueError(
                "Expected `mean` of shape (d,) with `sd` of shape (d,) or `cov` of shape (d, d), "
                f"got {centre.shape} and {spread.shape}."
            )
        if cov is None and (spread < 0).any():
            raise ValueError(f"Expected positive standard deviations, got {spread}.")
        return cls.from_gaussian(Gaussian(centre, spread if cov is None else _cholesky(spread)))

    @classmethod
    def from_gaussian(cls, gaussian: Gaussian) -> "Fit":
        """Make a fit that is the given Gaussian."""

        def marginal(index: int) -> Any:
            return stats.norm(gaussian.mean[index], gaussian.sd[index])

        return cls(gaussian, gaussian.draw, gaussian.logpdf, marginal, is_normal=True)

    @classmethod
    def from_scipy(cls, distributions: Any) -> "Fit":
        """Make a fit from independent frozen SciPy distributions, in the order of the vector.

        Each is a continuous scalar distribution, a ``multivariate_normal`` or a ``dirichlet``.
        A Dirichlet over ``k`` categories supplies its first ``k - 1`` components.
        """
        listed = distributions if isinstance(distributions, Sequence) else [distributions]
        if not listed:
            raise ValueError("Expected at least one distribution, got none.")
        parts = [_scipy_part(distribution) for distribution in listed]
        edges = np.cumsum([0, *(part.dim for part in parts)])
        factor = linalg.block_diag(*(part.moments.matrix for part in parts))
        owners = [(part, i) for part in parts for i in range(part.dim)]

        def draw(count: int, rng: np.random.Generator) -> Array:
            return np.hstack([part.draw(count, rng) for part in parts])

        def logpdf(points: Array) -> Array:
            blocks = zip(parts, np.split(points, edges[1:-1], axis=1), strict=True)
            return np.sum([part.logpdf(block) for part, block in blocks if part.logpdf], axis=0)

        def marginal(index: int) -> Any:
            part, position = owners[index]
            return part.marginal and part.marginal(position)

        mean = np.concatenate([part.mean for part in parts])
        moments = Gaussian(mean, np.diag(factor) if len(parts) == len(mean) else factor)
        return cls(moments, draw, logpdf, marginal, all(part.is_normal for part in parts))

    @classmethod
    def from_sampler(cls, sampler: Sampler, *, random_seed: Seed = None) -> "Fit":
        """Make a fit from ``sampler(n, rng)``, which returns draws of shape ``(n, d)``."""
        draws = np.asarray(sampler(MOMENT_DRAWS, np.random.default_rng(random_seed)), dtype=float)
        if draws.ndim != 2 or len(draws) != MOMENT_DRAWS:
            raise ValueError(
                f"Expected sampler({MOMENT_DRAWS}, rng) to return shape ({MOMENT_DRAWS}, d), "
                f"got {draws.shape}."
            )
        cov = np.atleast_2d(np.cov(draws, rowvar=False))
        return cls(Gaussian(draws.mean(axis=0), _cholesky(cov)), sampler)


def _cholesky(cov: Array) -> Array:
    try:
        return linalg.cholesky(cov, lower=True)
    except (linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            "Expected a fit whose covariance is finite and positive definite. "
            "Leave out any coordinate that the others determine."
        ) from error


def _scipy_part(frozen: Any) -> Fit:
    if isinstance(frozen, type(stats.multivariate_normal())):
        return Fit.normal(frozen.mean, cov=frozen.cov)
    if isinstance(frozen, type(stats.dirichlet([1, 1]))):
        return _dirichlet_part(frozen)
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous) or np.ndim(frozen.mean()):
        raise TypeError(
            "Expected a frozen SciPy distribution (continuous and scalar, multivariate_normal or "
            f"dirichlet), got {type(frozen).__name__}. Use Fit.from_sampler for any other."
        )
    return Fit(
        Gaussian(np.array([frozen.mean()]), np.array([frozen.std()])),
        draw=lambda count, rng: frozen.rvs(size=(count, 1), random_state=rng),
        logpdf=lambda points: frozen.logpdf(points[:, 0]),
        marginal=lambda _: frozen,
        is_normal=frozen.dist.name == "norm",
    )


def _dirichlet_part(frozen: Any) -> Fit:
    alpha = frozen.alpha

    def logpdf(points: Array) -> Array:
        inside = (points > 0).all(axis=1) & (points.sum(axis=1) < 1)
        values = np.full(len(points), -np.inf)
        if inside.any():
            values[inside] = frozen.logpdf(points[inside].T)
        return values

    return Fit(
        Gaussian(frozen.mean()[:-1], _cholesky(frozen.cov()[:-1, :-1])),
        draw=lambda count, rng: frozen.rvs(size=count, random_state=rng)[:, :-1],
        logpdf=logpdf,
        marginal=lambda index: stats.beta(alpha[index], alpha.sum() - alpha[index]),
    )
