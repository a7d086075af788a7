"""Study A of Zhao and Marriott (arXiv:1309.5117): a trivariate normal and a diagonal fit."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.methods import Fit, Target, stepwise

if __package__:
    from .comparison import PAPER_SETUP, SEED, compare, print_table
else:
    from comparison import PAPER_SETUP, SEED, compare, print_table

NAMES = ("x1", "x2", "x3")
SD = np.array([0.1, 1.3, 4.0])
CORRELATION = np.array([[1.0, 0.51, 0.37], [0.51, 1.0, -0.30], [0.37, -0.30, 1.0]])
VARIANCE_RATIO = np.array([2.2, 5.1, 6.9])
COV = CORRELATION * np.outer(SD, SD)
PRECISION = np.linalg.inv(COV)

PAPER = {
    "affine": (2.33, 5.54, 6.65, 0.52, 0.41, -0.24),
    "marginal": (2.54, 4.80, 7.04, 0.56, 0.32, -0.30),
    "stepwise": (2.21, 5.04, 6.72, 0.50, 0.40, -0.28),
}
PAPER_STEPS = (0.97, 2.42, 3.6, 0.691, 0.646, -0.603)


def log_posterior(theta: Array) -> float:
    """Return the unnormalised log density."""
    return -0.5 * theta @ PRECISION @ theta


def make_target() -> Target:
    """Return the posterior without a gradient, which is then found by differences."""
    return Target(log_posterior)


def variational_fit() -> Fit:
    """Return the paper's fit: the right mean, too narrow, and no correlation."""
    return Fit.normal(np.zeros(3), SD / np.sqrt(VARIANCE_RATIO))


def print_steps(fit: Fit) -> None:
    """Print the conditional variances and partial correlations that stepwise reads on its way."""
    upper, root = np.triu_indices(3, 1), np.sqrt(np.diag(PRECISION))
    rows = {"truth": np.r_[(root * fit.sd) ** -2, -(PRECISION / np.outer(root, root))[upper]]}
    for reading in ("quadrature", "vbaimh"):
        options = {**PAPER_SETUP, "reading": reading}
        result = stepwise(log_posterior, fit, random_seed=SEED, **options)
        rows[reading] = np.r_[result.conditional_variance, result.partial_correlation[upper]]
    rows["paper"] = np.array(PAPER_STEPS)
    print_table(
        ["Stepwise, fit's coordinates", "m1^2", "m2^2", "m3^2", "r12", "r13", "r23"],
        [[label, *(f"{value:.3f}" for value in row)] for label, row in rows.items()],
    )


def main() -> None:
    """Print the study."""
    fit = variational_fit()
    print("Study A: a trivariate normal.\n")
    compare(make_target, fit, COV, names=NAMES, reference_name="truth", paper=PAPER)
    print_steps(fit)


if __name__ == "__main__":
    main()
