"""Share a density among its modes, so that each part has one and all add up to the whole.

Part k is ``density * r_k``, where ``r_k`` is the chance that a mixture of the modes' Gaussians
gives to its component k. The ``r_k`` add up to one everywhere, so nothing rests on those.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Density, Evaluations
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.jit.kernel import Kernel
from pymc_vbdiag.jit.program import Program

# In more dimensions than this, chance differences of the Gaussians would move the borders.
MAX_BORDER_DIM = 32
# So a larger model's modes are told apart by this many parameters for each pair of them.
TELLING_PARAMS = 4


class Stratum(Density):
    """One part of a `whole` density, by Gaussians of some `params` with these log masses.

    Its last term is the logarithm of its share.
    """

    def __init__(
        self,
        whole: Target,
        params: Array,
        gaussians: Sequence[Gaussian],
        log_masses: Array,
        index: int,
    ) -> None:
        self._whole, self._params, self._index = whole, params, index
        self._gaussians, self._log_masses = gaussians, log_masses
        inner = whole.density
        self.dim, self.precision, self.chunk_size = inner.dim, inner.precision, inner.chunk_size
        self.term_count = inner.term_count and inner.term_count + 1
        self.kernel = inner.kernel and self._compiled(inner.kernel)

    def _compiled(self, whole: Kernel) -> Kernel:
        """Add the share to the whole's machine code, for chains."""
        program = Program()
        value, gradient = whole.trace(point := program.empty([self._whole.density.dim or 0]))
        logs, scores = [], []
        for gaussian, log_mass in zip(self._gaussians, self._log_masses, strict=True):
            whitening = np.linalg.inv(gaussian.matrix)
            z = whitening @ (point[self._params] - gaussian.mean)
            logs.append(log_mass - gaussian.log_det - (z * z).sum() / 2)
            scores.append(-z @ whitening)
        gaps = (every := program.flattened(logs)) - every.reduce("maximum")
        log_shares = gaps - gaps.apply("exp").sum().apply("log")
        expected = sum(log_shares[k].apply("exp") * score for k, score in enumerate(scores))
        gradient = gradient.added_at(self._params, scores[self._index] - expected)
        return Kernel.of([point], [value + log_shares[self._index], gradient])

    def cost(self, dim: int) -> int:
        """Return that of the whole."""
        return self._whole.density.cost(dim)

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate the whole, and add the share."""
        found, (log_share, slopes) = (
            self._whole.density.evaluate(points, edges),
            self._share(points),
        )
        found.gradients[:, self._params] += slopes
        return found._replace(values=found.values + log_share)

    def terms(self, points: Array) -> Array:
        """Return the whole's terms, and the share."""
        return np.column_stack([self._whole.density.terms(points), self._share(points)[0]])

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Also return the gradient of their weighted sum."""
        own = np.ascontiguousarray(weights[:, :-1])
        terms, gradients = self._whole.density.weighted_terms(points, own)
        log_share, slopes = self._share(points)
        gradients[:, self._params] += weights[:, -1:] * slopes
        return np.column_stack([terms, log_share]), gradients

    def _share(self, points: Array) -> tuple[Array, Array]:
        own = points[:, self._params]
        logs = np.array([one.logpdf(own) for one in self._gaussians]) + self._log_masses[:, None]
        logs = special.log_softmax(logs, axis=0)
        scores = np.array([one.score(own) for one in self._gaussians])
        slopes = scores[self._index] - np.einsum("kn,knp->np", np.exp(logs), scores)
        return logs[self._index], slopes


def strata(target: Target, gaussians: Sequence[Gaussian], log_masses: Array) -> list[Target]:
    """Return a target for each mode. All are paid from the whole's budget."""
    params = _telling_params(gaussians)
    marginals = [_marginal(one, params) for one in gaussians]
    parts = [copy(target) for _ in gaussians]
    for index, part in enumerate(parts):
        part.density = Stratum(target, params, marginals, log_masses, index)
    return parts


def _telling_params(gaussians: Sequence[Gaussian]) -> Array:
    if (dim := gaussians[0].dim) <= MAX_BORDER_DIM:
        return np.arange(dim)
    chosen = []
    for i, one in enumerate(gaussians):
        for other in gaussians[:i]:
            gaps = np.abs(one.mean - other.mean) / np.hypot(one.sd, other.sd)
            chosen.append(np.argsort(-gaps - np.abs(np.log(one.sd / other.sd)))[:TELLING_PARAMS])
    return np.unique(chosen)


def _marginal(gaussian: Gaussian, params: Array) -> Gaussian:
    rows = gaussian.factor[params]
    return Gaussian(gaussian.mean[params], rows if gaussian.is_diagonal else lower_factor(rows))
