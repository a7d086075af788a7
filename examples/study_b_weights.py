"""Study B of Zhao and Marriott (arXiv:1309.5117): the weights of 1,033 baseball players.

The likelihood is normal, with independent priors on its mean and variance. The paper does not
print the sample mean; the one here is the value that its variational fit implies.
"""

import numpy as np
from scipy import stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.methods import Fit, Target

if __package__:
    from .comparison import compare
else:
    from comparison import compare

NAMES = ("mu", "var")
COUNT, SAMPLE_MEAN, SAMPLE_VARIANCE = 1033, 201.689, 440.64
PRIOR_MEAN, PRIOR_VARIANCE = 221.86, 1.0
PRIOR_SHAPE, PRIOR_SCALE = 2.0, 440.64

PAPER = {
    "Gibbs": (1.13, 1.14, 0.34),
    "affine": (1.09, 1.13, 0.30),
    "marginal": (1.08, 1.20, 0.35),
    "stepwise": (1.13, 1.14, 0.35),
}


def log_posterior(theta: Array) -> Array:
    """Return the unnormalised log density of ``(mu, var)``, which lie along the first axis."""
    mean, variance = theta
    squares = (COUNT - 1) * SAMPLE_VARIANCE + COUNT * (SAMPLE_MEAN - mean) ** 2
    return (
        -((mean - PRIOR_MEAN) ** 2) / (2 * PRIOR_VARIANCE)
        - (PRIOR_SHAPE + 1 + COUNT / 2) * np.log(variance)
        - (PRIOR_SCALE + squares / 2) / variance
    )


def make_target() -> Target:
    """Return the posterior without a gradient, which is then found by differences."""
    return Target(log_posterior)


def variational_fit() -> Fit:
    """Return the fit that the paper prints."""
    return Fit.from_scipy([stats.norm(208.09, 0.32**0.5), stats.invgamma(518.5, scale=249154.7)])


def exact_covariance() -> Array:
    """Integrate the posterior on a grid that spans twelve of the fit's deviations each way."""
    fit = variational_fit()
    axes = fit.mean[:, None] + fit.sd[:, None] * np.linspace(-12, 12, 401)
    grid = np.reshape(np.meshgrid(*axes), (2, -1))
    heights = log_posterior(grid)
    return np.cov(grid, aweights=np.exp(heights - heights.max()), ddof=0)


def main() -> None:
    """Print the study."""
    print("Study B: the mean and variance of 1,033 weights.\n")
    fit, cov = variational_fit(), exact_covariance()
    compare(make_target, fit, cov, names=NAMES, reference_name="quadrature", paper=PAPER)


if __name__ == "__main__":
    main()
