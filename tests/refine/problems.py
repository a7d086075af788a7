"""Small posteriors in NumPy, and a shorthand to diagnose them."""

import numpy as np
from scipy import special, stats

from pymc_vbdiag.bridge.nuts import Nuts
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.diagnosis import diagnose
from pymc_vbdiag.methods import Fit, Target


def run(density, dim, *, governing=(), bounded=(), mean=0.0, max_evals=50_000, seed=0, **options):
    target = Target(density, grad=True, max_evals=max_evals)
    hints = Hints(np.array(governing, dtype=int), np.array(bounded, dtype=int))
    fit = Fit.normal(np.broadcast_to(mean, dim), np.full(dim, 0.7))
    return diagnose(target, fit, hints, Nuts, np.random.default_rng(seed), **options)


def funnel(x):
    """log tau ~ N(0, 1) and the rest ~ N(0, tau), whose sd is e."""
    precision = np.exp(-2 * x[0])
    squares = precision * x[1:] @ x[1:]
    value = -(x[0] ** 2 + squares) / 2 - (len(x) - 1) * x[0]
    return value, np.r_[squares - x[0] - len(x) + 1, -precision * x[1:]]


def log_gamma(shape):
    return lambda x: ((shape * x - np.exp(x)).sum(), shape - np.exp(x))


def normal_mixture(weights, means, sd=0.5):
    means = np.array(means, dtype=float)

    def density(x):
        terms = np.log(weights) + stats.norm.logpdf(x, means, sd).sum(axis=1)
        return special.logsumexp(terms), special.softmax(terms) @ (means - x) / sd**2

    return density
