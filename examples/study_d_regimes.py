"""Study D of Zhao and Marriott (arXiv:1309.5117): monthly log returns with two hidden regimes.

The paper uses the TSX index from 1956 to 1999. The series here is simulated from the paper's
posterior means, and the priors of the regimes are centred on them. The start and transition
probabilities have uniform priors, so the first regime is either one with probability 1/2.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array, Seed
from pymc_vbdiag.methods import Fit, Target

if __package__:
    from .comparison import SEED, compare, compare_unconstrained, describe_chains
    from .conjugate import NormalInverseGamma, expected_log_shares, log_likelihood
else:
    from comparison import SEED, compare, compare_unconstrained, describe_chains
    from conjugate import NormalInverseGamma, expected_log_shares, log_likelihood

NAMES = ("mu1", "var1", "a12", "mu2", "var2", "a21")
COUNT = 528
MEANS, VARIANCES = np.array([0.0122, -0.0164]), np.array([0.0351, 0.0804]) ** 2
SWITCHES = np.array([0.0334, 0.2058])
PRIOR = NormalInverseGamma(MEANS, np.ones(2), np.full(2, 2.0), VARIANCES)

PAPER = {
    "affine": (1.44, 1.60, 2.81, 1.20, 1.57, 2.34),
    "marginal": (1.97, 1.76, 1.41, 1.82, 2.00, 2.15),
    "stepwise": (1.22, 1.63, 2.21, 1.33, 1.49, 1.96),
}


class Smoothed(NamedTuple):
    """The log likelihood, the regimes' probabilities ``(2, n)`` and expected moves ``(2, 2)``."""

    log_likelihood: float
    weights: Array
    moves: Array


def simulate(random_seed: Seed = SEED) -> Array:
    """Draw the series, starting from the regimes' stationary law."""
    rng = np.random.default_rng(random_seed)
    regimes = [int(rng.random() < SWITCHES[0] / SWITCHES.sum())]
    for chance in rng.random(COUNT - 1):
        regimes.append(regimes[-1] ^ int(chance < SWITCHES[regimes[-1]]))
    return rng.normal(MEANS[regimes], np.sqrt(VARIANCES[regimes]))


def smooth(start: Array, transition: Array, scores: Array) -> Smoothed:
    """Run the forward and backward recursions on log emission densities ``(2, n)``."""
    tops = scores.max(axis=0)
    emissions = np.exp(scores - tops).T
    # Plain floats: with two states NumPy's overhead would be most of the cost.
    (a11, a12), (a21, a22) = transition.tolist()
    first, second = start.tolist()
    forward = []
    for e1, e2 in emissions.tolist():
        total = first * e1 + second * e2
        f1, f2 = first * e1 / total, second * e2 / total
        forward.append((f1, f2, total))
        first, second = f1 * a11 + f2 * a21, f1 * a12 + f2 * a22
    filtered, totals = np.split(np.array(forward), [2], axis=1)
    emissions = emissions / totals
    backward = [(1.0, 1.0)]
    for e1, e2 in emissions[:0:-1].tolist():
        b1, b2 = backward[-1]
        backward.append((a11 * e1 * b1 + a12 * e2 * b2, a21 * e1 * b1 + a22 * e2 * b2))
    ahead = np.array(backward[::-1])
    moves = transition * (filtered[:-1].T @ (emissions * ahead)[1:])
    return Smoothed(np.log(totals).sum() + tops.sum(), (filtered * ahead).T, moves)


def log_posterior(theta: Array, data: Array) -> tuple[float, Array]:
    """Return the unnormalised log density of `NAMES`, regimes summed out, and its gradient."""
    mean, variance, switch = theta.reshape(2, 3).T
    if min(*variance, *switch, *(1 - switch)) <= 0:
        return -np.inf, np.zeros(6)
    transition = np.array([[1 - switch[0], switch[0]], [switch[1], 1 - switch[1]]])
    smoothed = smooth(np.full(2, 0.5), transition, log_likelihood(data, mean, variance))
    # Fisher's identity: the gradient is the complete-data one, averaged over the regimes.
    _, by_mean, by_variance = PRIOR.update(data, smoothed.weights).log_kernel(mean, variance)
    leave, stay = _leave_and_stay(smoothed.moves)
    gradient = _pack(by_mean, by_variance, leave / switch - stay / (1 - switch))
    return smoothed.log_likelihood + PRIOR.log_kernel(mean, variance)[0], gradient


def make_target(data: Array) -> Target:
    """Return the posterior with its gradient, and a fresh count of evaluations."""
    return Target(partial(log_posterior, data=data), grad=True)


def coordinate_ascent(data: Array) -> tuple[Array, NormalInverseGamma]:
    """Return the fit that separates the path from the parameters: Dirichlet rows, and regimes."""
    scores = log_likelihood(data, MEANS, VARIANCES)
    smoothed = smooth(np.full(2, 0.5), np.array([[0.9, 0.1], [0.1, 0.9]]), scores)
    for _ in range(10_000):
        alpha, regimes = 1 + smoothed.moves, PRIOR.update(data, smoothed.weights)
        previous = smoothed.weights
        smoothed = smooth(
            np.exp(expected_log_shares(1 + previous[:, 0])),
            np.exp(expected_log_shares(alpha)),
            regimes.expected_log_likelihood(data),
        )
        if np.abs(smoothed.weights - previous).max() < 1e-10:
            return alpha, regimes
    raise RuntimeError("Coordinate ascent did not converge.")


def variational_fit(data: Array) -> Fit:
    """Return the variational fit, as a sampler since each mean depends on its variance."""
    alpha, regimes = coordinate_ascent(data)

    def sampler(count: int, rng: np.random.Generator) -> Array:
        return _pack(*regimes.draw(rng, count), rng.beta(*_leave_and_stay(alpha), size=(count, 2)))

    return Fit.from_sampler(sampler, random_seed=SEED)


def draw_paths(switch: Array, scores: Array, rng: np.random.Generator) -> Array:
    """Filter forwards and sample backwards; true for the second regime, as ``(chains, n)``.

    `switch` has shape ``(chains, 2)``, and the log emission densities ``(chains, 2, n)``.
    """
    a12, a21 = switch.T
    odds = np.exp(np.ascontiguousarray((scores[:, 0] - scores[:, 1]).T))
    filtered, predicted = np.empty_like(odds), 0.5
    for t in range(len(odds)):
        filtered[t] = predicted / (predicted + (1 - predicted) * odds[t])
        predicted = a12 + filtered[t] * (1 - a21 - a12)
    chances = rng.random(odds.shape)
    next_second = a12 + filtered * (1 - a21 - a12)
    before_second = chances < filtered * (1 - a21) / next_second
    before_first = chances < filtered * a21 / (1 - next_second)
    path = chances < filtered
    for t in range(len(odds) - 2, -1, -1):
        path[t] = np.where(path[t + 1], before_second[t], before_first[t])
    return path.T


def reference_draws(
    data: Array, *, chains: int = 200, draws: int = 3000, tune: int = 300, random_seed: Seed = SEED
) -> Array:
    """Run Gibbs samplers side by side; return draws of shape ``(chains, draws, 6)``."""
    rng = np.random.default_rng(random_seed)
    mean, variance, switch = (np.tile(row, (chains, 1)) for row in (MEANS, VARIANCES, SWITCHES))
    kept = np.empty((chains, tune + draws, 6))
    for step in range(tune + draws):
        second = draw_paths(switch, log_likelihood(data, mean, variance), rng)
        weights = np.stack([~second, second], axis=1).astype(float, order="C")
        moves = weights[..., :-1] @ weights[..., 1:].swapaxes(1, 2)
        switch = rng.beta(*_leave_and_stay(1 + moves))
        mean, variance = PRIOR.update(data, weights).draw(rng)
        kept[:, step] = _pack(mean, variance, switch)
    return kept[:, tune:]


def _leave_and_stay(moves: Array) -> tuple[Array, Array]:
    return moves[..., [0, 1], [1, 0]], moves[..., [0, 1], [0, 1]]


def _pack(mean: Array, variance: Array, switch: Array) -> Array:
    return np.stack([mean, variance, switch], axis=-1).reshape(*mean.shape[:-1], 6)


def main() -> None:
    """Print the study."""
    print("Study D: two hidden regimes, on a series simulated from the paper's posterior means.")
    print("The paper's rows are for the real series.\n")
    data = simulate()
    fit, chains = variational_fit(data), reference_draws(data)
    describe_chains(chains, fit, NAMES)
    draws = chains.reshape(-1, fit.dim)
    cov = np.cov(draws, rowvar=False)
    compare(partial(make_target, data), fit, cov, names=NAMES, reference_name="Gibbs", paper=PAPER)
    compare_unconstrained(make_target(data), fit, draws, shares=[2, 5], variances=[1, 4])


if __name__ == "__main__":
    main()
