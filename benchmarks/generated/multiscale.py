"""Balanced normal designs with two or three unknown scales, on ``(log scales, mu, effects)``."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from benchmarks.generated.posterior import (
    LEADING,
    LOG_REACH,
    Posterior,
    log_integer,
    log_uniform,
    scale_hints,
)
from benchmarks.generated.priors import ScalePrior
from benchmarks.generated.quadrature import integrate
from pymc_vbdiag.core.arrays import Array

LAYOUTS = ("one-way", "crossed", "nested")


@dataclass
class Components:
    """Cell means ``y ~ N(mu + the effects of each factor, sigma / sqrt(repeats))``.

    Attributes
    ----------
    blocks : list of arrays
        The indicator matrices of the intercept and of each factor.
    within : float
        The sum of squares of the observations about their cell means.
    priors : list of ScalePrior
        One per factor, then one for sigma unless it is known.
    centred : boolean array
        One per factor.
    """

    blocks: list[Array]
    y: Array
    within: float
    repeats: int
    mu_sd: float
    priors: list[ScalePrior]
    centred: Array
    known_sigma: float | None

    def __post_init__(self) -> None:
        self.design = np.hstack(self.blocks)
        self.sparse_design, self.sparse_transposed = map(
            sparse.csr_array, (self.design, self.design.T)
        )
        self.owner = np.repeat(range(len(self.blocks)), [b.shape[1] for b in self.blocks])
        # Which columns are coordinates as they are, not in units of their prior sd.
        self.raw = np.append(True, self.centred)[self.owner]
        # Balance makes the blocks' projections commute, so y's covariance has the same
        # eigenspaces (strata) whatever the scales.
        rest, strata = np.eye(len(self.y)), []
        for block in self.blocks:
            strata.append(rest @ (block / block.sum(axis=0)) @ block.T)
            rest = rest - strata[-1]
        stack = np.array([*strata, rest] if np.trace(rest) > 0.5 else strata)
        self.ranks = np.trace(stack, axis1=1, axis2=2)
        self.squares = ((stack @ self.y) ** 2).sum(axis=1)
        self.overlap = stack @ self.y @ self.design
        leverage = ((stack @ self.design) ** 2).sum(axis=1)
        # Rounding must not pass for leverage: a huge scale would magnify it.
        self.leverage = np.where(leverage > 1e-12, leverage, 0)
        self.overlap[self.leverage == 0] = 0
        leading = self.design[:, : LEADING - len(self.priors)]
        products = leading.T @ stack @ leading
        self.products = np.where(np.abs(products) > 1e-12, products, 0)

    def terms(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """Return the scales' terms, the effects' and the cells', and their weighted gradient."""
        count, factors = len(self.priors), len(self.centred)
        log_scales, effects = x[:count], x[count:]
        on_scales, on_effects, on_cells = np.split(weights, [count, len(x)])
        sigma = self.known_sigma or np.exp(log_scales[-1])
        spread = np.append(self.mu_sd, np.exp(log_scales[:factors]))[self.owner]
        z = np.where(self.raw, effects / spread, effects)
        error = self.y - self.sparse_design @ (spread * z)
        misfit = (self.repeats * error**2 + self.within / len(error)) / sigma**2
        pull = spread * (self.sparse_transposed @ (on_cells * error)) * self.repeats / sigma**2
        stretch = np.bincount(self.owner, np.where(self.raw, on_effects * (z**2 - 1), pull * z))[1:]
        priors, slopes = np.array([p(u) for p, u in zip(self.priors, log_scales, strict=True)]).T
        slopes = on_scales * slopes + np.append(stretch, on_cells @ (misfit - self.repeats))[:count]
        terms = [
            priors,
            -z * z / 2 - self.raw * np.log(spread),
            -misfit / 2 - self.repeats * np.log(sigma),
        ]
        gradient = np.append(slopes, (pull - on_effects * z) / np.where(self.raw, spread, 1))
        return np.concatenate(terms), gradient

    def _given(self, nodes: Array) -> tuple[Array, Array, Array]:
        """Return the noise variance, each effect's prior sd, and the eigenvalues of y."""
        scales = np.exp(nodes)
        noise = (self.known_sigma or scales[:, -1]) ** 2 * np.ones(len(nodes))
        spread = np.insert(scales[:, : len(self.centred)], 0, self.mu_sd, axis=1)[:, self.owner]
        eigenvalues = spread**2 @ self.leverage.T / self.ranks + noise[:, None] / self.repeats
        return noise, spread, eigenvalues

    def inner_covariance(self, nodes: Array, weights: Array) -> Array:
        """Return the leading coordinates' mean conditional covariance, off the diagonal."""
        _, spread, eigenvalues = self._given(nodes)
        gains = (np.where(self.raw, spread, 1) * spread)[:, : self.products.shape[1]]
        strata = zip(self.products, weights / eigenvalues.T, strict=True)
        cov = -sum(product * ((gains.T * own) @ gains) for product, own in strata)
        return np.pad(cov, (nodes.shape[1], 0))

    def conditional(self, nodes: Array) -> tuple[Array, Array, Array]:
        """Integrate the Gaussian part out, given log scales."""
        noise, spread, eigenvalues = self._given(nodes)
        inverse = 1 / eigenvalues
        misfit = np.log(eigenvalues) @ self.ranks + inverse @ self.squares
        misfit += len(self.y) * (self.repeats - 1) * np.log(noise) + self.within / noise
        logp = sum(p(u)[0] for p, u in zip(self.priors, nodes.T, strict=True)) - 0.5 * misfit
        unit = np.where(self.raw, spread, 1)
        mean = unit * spread * (inverse @ self.overlap)
        variance = unit**2 * (1 - spread**2 * (inverse @ self.leverage))
        return logp, np.hstack([nodes, mean]), np.hstack([np.zeros_like(nodes), variance])


def multiscale(rng: np.random.Generator, levels: tuple[int, int] | None = None) -> Posterior:
    """Draw crossed or nested effects, or a single factor with unknown noise."""
    layout = str(rng.choice(LAYOUTS))
    first, second = levels or _levels(rng, layout)
    outer, inner = np.divmod(np.arange(first * second), second)
    cell = outer * second + inner
    labels = {"one-way": [cell], "crossed": [outer, inner], "nested": [outer, cell]}[layout]
    blocks = [np.eye(label.max() + 1)[label] for label in [0 * cell, *labels]]
    repeats = log_integer(rng, 1 if layout == "crossed" else 2, 12)

    sigma, known = log_uniform(rng, 0.1, 10), layout != "one-way" and rng.random() < 0.3
    taus = [sigma * log_uniform(rng, 0.1, 4) for _ in labels]
    scales = np.array(taus if known else [*taus, sigma])
    priors = [ScalePrior.random(rng, max(scale, sigma / 2)) for scale in scales]
    mu_sd = max(sigma, *taus) * log_uniform(rng, 1, 10)
    spreads = zip(blocks, [mu_sd, *taus], strict=True)
    signal = sum(block @ rng.normal(0, spread, block.shape[1]) for block, spread in spreads)
    data = rng.normal(signal, sigma, (repeats, len(cell)))
    y = data.mean(axis=0)
    centred = rng.random(len(labels)) < rng.choice([0, 0.5, 1])
    within = ((data - y) ** 2).sum()
    model = Components(blocks, y, within, repeats, mu_sd, priors, centred, sigma if known else None)

    forms = "/".join("centred" if flag else "non-centred" for flag in centred)
    sizes = "+".join(str(block.shape[1]) for block in blocks[1:])
    variables = [len(scales) + np.flatnonzero(model.owner == i) for i in range(len(blocks))]
    return Posterior.of_terms(
        f"{layout} {sizes}, {forms}, {'known' if known else 'unknown'} noise",
        model.terms,
        len(scales) + len(model.owner) + len(y),
        integrate(model.conditional, np.log(scales), model.inner_covariance),
        np.append(np.full(len(scales), LOG_REACH), np.where(model.raw, np.inf, LOG_REACH)),
        scale_hints(np.arange(len(scales)), np.append(centred, False)[: len(scales)], variables),
    )


def factors(rng: np.random.Generator, levels: tuple[int, int] | None = None) -> Posterior:
    """Draw such a design with hundreds of effects."""
    return multiscale(rng, levels or (log_integer(rng, 110, 200), log_integer(rng, 4, 8)))


def _levels(rng: np.random.Generator, layout: str) -> tuple[int, int]:
    if layout == "crossed":
        return log_integer(rng, 4, 24), log_integer(rng, 4, 12)
    return log_integer(rng, 4, 12), log_integer(rng, 2, 5)
