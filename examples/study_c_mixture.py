"""Study C of Zhao and Marriott (arXiv:1309.5117): a mixture of two normals.

The paper gives neither its sample nor all of its hyperparameters. The sample here is a new one
from the same mixture, and the priors are centred on the values that generate it.
"""

from functools import partial

import numpy as np
import pymc as pm
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arrays import Array, Seed
from pymc_vbdiag.methods import Fit, Target

if __package__:
    from .comparison import SEED, compare, compare_unconstrained, describe_chains, print_table
    from .conjugate import NormalInverseGamma, expected_log_shares, log_likelihood
else:
    from comparison import SEED, compare, compare_unconstrained, describe_chains, print_table
    from conjugate import NormalInverseGamma, expected_log_shares, log_likelihood

NAMES = ("pi", "mu1", "mu2", "var1", "var2")
COUNT = 400
SHARE, MEANS, VARIANCES = 0.4, np.array([1.0, 3.5]), np.array([1.0, 0.5])
SHARE_PRIOR = 0.01
PRIOR = NormalInverseGamma(MEANS, np.ones(2), np.full(2, 2.0), VARIANCES)

PAPER = {
    "Gibbs": (3.42, 3.54, 1.90, 3.78, 2.73),
    "affine": (3.64, 4.51, 3.53, 3.35, 2.62),
    "marginal": (5.56, 4.73, 2.37, 4.15, 2.76),
    "stepwise": (3.06, 4.12, 2.70, 3.21, 2.56),
}


def simulate(random_seed: Seed = SEED) -> Array:
    """Draw the sample."""
    rng = np.random.default_rng(random_seed)
    labels = (rng.random(COUNT) >= SHARE).astype(int)
    return rng.normal(MEANS[labels], np.sqrt(VARIANCES[labels]))


def log_posterior(theta: Array, data: Array) -> tuple[float, Array]:
    """Return the unnormalised log density of `NAMES`, labels summed out, and its gradient."""
    shares, mean, variance = np.array([theta[0], 1 - theta[0]]), theta[1:3], theta[3:]
    if min(*shares, *variance) <= 0:
        return -np.inf, np.zeros(5)
    joint = np.log(shares)[:, None] + log_likelihood(data, mean, variance)
    total = np.logaddexp(*joint)
    # Fisher's identity: the gradient is the complete-data one, averaged over the labels.
    weights = np.exp(joint - total)
    _, by_mean, by_variance = PRIOR.update(data, weights).log_kernel(mean, variance)
    by_share = (weights.sum(axis=1) + SHARE_PRIOR - 1) / shares
    prior = PRIOR.log_kernel(mean, variance)[0] + (SHARE_PRIOR - 1) * np.log(shares).sum()
    return total.sum() + prior, np.r_[by_share[0] - by_share[1], by_mean, by_variance]


def make_target(data: Array) -> Target:
    """Return the posterior with its gradient, and a fresh count of evaluations."""
    return Target(partial(log_posterior, data=data), grad=True)


def coordinate_ascent(data: Array) -> tuple[Array, NormalInverseGamma]:
    """Return the mean-field fit: the Beta parameters of ``pi``, and the components' law."""
    weights = special.softmax(log_likelihood(data, MEANS, VARIANCES), axis=0)
    for _ in range(10_000):
        alpha, components = SHARE_PRIOR + weights.sum(axis=1), PRIOR.update(data, weights)
        scores = expected_log_shares(alpha)[:, None] + components.expected_log_likelihood(data)
        previous, weights = weights, special.softmax(scores, axis=0)
        if np.abs(weights - previous).max() < 1e-10:
            return alpha, components
    raise RuntimeError("Coordinate ascent did not converge.")


def variational_fit(data: Array) -> Fit:
    """Return the mean-field fit, as a sampler since each mean depends on its variance."""
    alpha, components = coordinate_ascent(data)

    def sampler(count: int, rng: np.random.Generator) -> Array:
        return np.column_stack([rng.beta(*alpha, size=count), *components.draw(rng, count)])

    return Fit.from_sampler(sampler, random_seed=SEED)


def reference_draws(
    data: Array, *, chains: int = 100, draws: int = 6000, tune: int = 500, random_seed: Seed = SEED
) -> Array:
    """Run Gibbs samplers side by side; return draws of shape ``(chains, draws, 5)``."""
    rng = np.random.default_rng(random_seed)
    share = np.full(chains, SHARE)
    mean, variance = np.tile(MEANS, (chains, 1)), np.tile(VARIANCES, (chains, 1))
    kept = np.empty((chains, tune + draws, 5))
    for step in range(tune + draws):
        scores = log_likelihood(data, mean, variance)
        odds = special.logit(share)[:, None] + scores[:, 0] - scores[:, 1]
        first = rng.random(odds.shape) < special.expit(odds)
        weights = np.stack([first, ~first], axis=1).astype(float)
        share = rng.beta(*(SHARE_PRIOR + weights.sum(axis=2)).T)
        mean, variance = PRIOR.update(data, weights).draw(rng)
        kept[:, step] = np.column_stack([share, mean, variance])
    return kept[:, tune:]


def compare_refined(data: Array, fit: Fit, reference: Array) -> None:
    """Print the variance ratios from `check`, on the same posterior written in PyMC."""
    with pm.Model():
        share = pm.Beta("pi", SHARE_PRIOR, SHARE_PRIOR, initval=fit.mean[0])
        variance = pm.InverseGamma("var", 2.0, VARIANCES, initval=fit.mean[3:])
        sd = pm.math.sqrt(variance)
        mean = pm.Normal("mu", MEANS, sd, initval=fit.mean[1:3])
        pm.NormalMixture("y", pm.math.stack([share, 1 - share]), mean, sd, observed=data)
        approx = pm.fit(10_000, random_seed=SEED, progressbar=False)
    result = pm_vbdiag.check(approx, random_seed=SEED, quiet=True)
    table = pm_vbdiag.summary(result).loc[["pi", "mu[0]", "mu[1]", "var[0]", "var[1]"]]
    found = table["sd"].to_numpy() ** 2
    error, evals = np.abs(found / reference - 1).max(), result["diagnostics"].attrs["evals"]
    rows = [
        ["Gibbs", *(f"{ratio:.2f}" for ratio in reference / fit.sd**2), "", ""],
        ["check", *(f"{ratio:.2f}" for ratio in found / fit.sd**2), f"{error:.1%}", f"{evals:,}"],
    ]
    print_table(["Variance ratio", *NAMES, "worst error", "evaluations"], rows)


def main() -> None:
    """Print the study."""
    print("Study C: a mixture of two normals. The paper's rows are for a different sample.\n")
    data = simulate()
    fit, chains = variational_fit(data), reference_draws(data)
    describe_chains(chains, fit, NAMES)
    draws = chains.reshape(-1, fit.dim)
    cov = np.cov(draws, rowvar=False)
    compare(partial(make_target, data), fit, cov, names=NAMES, reference_name="Gibbs", paper=PAPER)
    compare_unconstrained(make_target(data), fit, draws, shares=[0], variances=[3, 4])
    compare_refined(data, fit, draws.var(axis=0))


if __name__ == "__main__":
    main()
