"""Mean-field fits such as ADVI leaves behind, made without running it."""

import numpy as np
from scipy import optimize

from benchmarks.generated.posterior import Posterior, log_uniform
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit

KINDS = {"optimum": 0.45, "marginals": 0.2, "unconverged": 0.35}
MIN_PAIRS = 32
# Up to this size the draws are also made uncorrelated.
MAX_WHITENED = 120
MAX_ITERATIONS = 40
# No optimiser stops this far below the posterior's log density, as exp(tau z) could put it.
MAX_DROP = 1e8


def random_fit(posterior: Posterior, rng: np.random.Generator) -> tuple[str, Fit]:
    """Return one of `KINDS`, and a fit of that kind."""
    kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    if kind == "marginals":
        return kind, Fit.normal(posterior.mean, posterior.sd)
    mean, sd = mean_field_optimum(posterior, rng)
    moves, stretches = rng.normal(size=(2, len(mean)))
    if kind == "optimum":
        # Stochastic gradients leave a little jitter.
        return kind, Fit.normal(mean + 0.05 * sd * moves, sd * np.exp(0.03 * stretches))
    shift = log_uniform(rng, 0.5, 200) * posterior.sd * moves
    # Saturates at the reach, and is the identity where that is infinite.
    shift /= np.hypot(1, shift / posterior.reach)
    while posterior.density(mean)[0] - posterior.density(mean + shift)[0] > MAX_DROP:
        shift /= 2
    stretched = sd * log_uniform(rng, 0.2, 20) * np.exp(0.5 * stretches)
    return kind, Fit.normal(mean + shift, np.minimum(stretched, np.fmax(sd, posterior.reach / 3)))


def mean_field_optimum(posterior: Posterior, rng: np.random.Generator) -> tuple[Array, Array]:
    """Maximise the ELBO over fixed draws, whose first three moments are a standard normal's."""
    dim = len(posterior.mean)
    half = rng.normal(size=(max(MIN_PAIRS, dim * (dim <= MAX_WHITENED)), dim))
    if dim <= MAX_WHITENED:
        half = np.linalg.qr(half)[0]
    half /= np.sqrt((half**2).mean(axis=0))
    noise = np.vstack([half, -half])

    def evaluate(mean: Array, sd: Array) -> tuple[float, Array, Array]:
        values, gradients = zip(*map(posterior.density, mean + sd * noise), strict=True)
        return np.mean(values), np.mean(gradients, axis=0), np.mean(gradients * noise, axis=0)

    # Conditional sds are the optimum for a normal, and good units for any other posterior.
    probe = 1e-3 * posterior.sd
    curvature = -evaluate(posterior.mean, probe)[2] / probe
    unit = 1 / np.sqrt(np.maximum(curvature, posterior.sd**-2))

    def unpack(parameters: Array) -> tuple[Array, Array]:
        return posterior.mean + unit * parameters[:dim], unit * np.exp(parameters[dim:])

    def loss(parameters: Array) -> tuple[float, Array]:
        mean, sd = unpack(parameters)
        value, slope, widening = evaluate(mean, sd)
        return -value - parameters[dim:].sum(), -np.append(unit * slope, sd * widening + 1)

    found = optimize.minimize(
        loss,
        np.zeros(2 * dim),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-100, 100)] * dim + [(-5, 3)] * dim,
        options={"maxiter": MAX_ITERATIONS, "gtol": 1e-2, "ftol": 0},
    )
    return unpack(found.x)
