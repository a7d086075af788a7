"""Small posteriors in NumPy, and a shorthand to estimate them."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from benchmarks.generated.posterior import periodic_problem
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem, Progress, Settings
from pymc_vbdiag.engine.whole import estimate
from pymc_vbdiag.methods import Target


def run(
    density,
    dim,
    *,
    governing=(),
    bounded=(),
    mean=0.0,
    max_evals=500_000,
    seed=0,
    quantities=None,
    progress=None,
    sd=0.7,
    hints=None,
    **options,
):
    hints = hints or Hints(np.array(governing, dtype=int), np.array(bounded, dtype=int))
    problem = Problem(Target(density, grad=True, max_evals=max_evals), dim, hints)
    if len(hints.circular):
        problem = periodic_problem(density, dim, hints, max_evals)
    problem = with_quantities(replace(problem, progress=progress or Progress()), quantities)
    start = Gaussian(np.broadcast_to(mean, dim).astype(float), np.full(dim, sd))
    return estimate(problem, start, Settings(**options), np.random.default_rng(seed))


def standard(dim):
    return Gaussian(np.zeros(dim), np.ones(dim))


def with_quantities(problem, quantities):
    """Add Deterministics, given as functions of rows of points."""
    sources = np.arange(problem.dim)
    variables = {
        name: Variable(sources, size=function(np.zeros((1, problem.dim))).size)
        for name, function in (quantities or {}).items()
    }
    return replace(
        problem,
        variables=variables,
        expand=lambda points, names: {name: quantities[name](points) for name in names},
    )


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


def scale_mixture(share, centre, width):
    """A standard normal with a second component, in every coordinate; also its mean and sd."""

    def density(x):
        other = (x - centre) / width
        near, far = np.log1p(-share) - x**2 / 2, np.log(share / width) - other**2 / 2
        chance = special.expit(far - near)
        return np.logaddexp(near, far).sum(), -(1 - chance) * x - chance * other / width

    mean = share * centre
    return density, mean, np.sqrt(1 - share + share * (width**2 + centre**2) - mean**2)


def normal(x):
    return -x @ x / 2, -x


def beside(first, size, second=normal):
    """One density on the first `size` coordinates, and another on the rest."""

    def density(x):
        (value, slope), (other, gradient) = first(x[:size]), second(x[size:])
        return value + other, np.r_[slope, gradient]

    return density


def assert_honest(correction, index, mean, sd):
    """The estimate is reliable, right, and within five of its errors or 3% of an sd."""
    assert correction.reliable[index], correction.doubts
    gaps = np.abs(correction.moments.values[:, index] - [mean, sd])
    assert (gaps < np.maximum(5 * correction.moments.errors[:, index], 0.03 * sd)).all()
    assert (gaps < [0.2 * sd, 0.1 * sd]).all()
