"""The moments of `chemistry`, by quadrature over its three scales; given those it is normal.

The log of the authorities' scale has a long left tail, so that a long run of nutpie misses its
standard deviation by a fifth.
"""

from itertools import product

import numpy as np
from scipy import sparse, special

from benchmarks.real.data import design, groups, read
from pymc_vbdiag.core.arrays import Array

# Grids of log scales, each with next to no mass at its ends.
SCHOOL, NOISE = np.linspace(-0.05, 0.18, 11), np.linspace(0.79, 0.83, 9)
AUTHORITY = np.linspace(-12, 0, 61)
# The model's priors.
USUAL, COEFFICIENT_SD, SCHOOL_SCALE, NOISE_SCALE = 5, 3, 2, 3


def chemistry_moments() -> dict[str, Array]:
    """Return the unconstrained `mean` and `sd`, in the model's order."""
    rows = read("mlmRev", "Chem97")
    (school, _), (authority, count) = groups(rows["school"]), groups(rows["lea"])
    y, ones = rows["score"].to_numpy(float) - USUAL, np.ones(len(rows))
    x = np.c_[ones, np.eye(count)[authority], design(rows[["gcsecnt", "gender"]])]
    members = sparse.csr_array((ones, (school, np.arange(len(y)))))
    sizes, x_sums, y_sums, xx, xy = members @ ones, members @ x, members @ y, x.T @ x, x.T @ y
    log_masses, firsts, seconds = [], [], []
    for log_school, log_noise in product(SCHOOL, NOISE):
        # The schools' effects are integrated out first, one by one.
        between, within = np.exp(2 * log_school), np.exp(2 * log_noise)
        pooling = 1 / (sizes + within / between)
        precision = (xx - (x_sums.T * pooling) @ x_sums) / within
        pull = (xy - x_sums.T @ (pooling * y_sums)) / within
        log_mass, (mean, second), own = _over_authority_scale(precision, pull, count)
        log_mass -= (y @ y - pooling @ y_sums**2) / within / 2 + len(y) * log_noise
        log_mass -= np.log1p(sizes * between / within).sum() / 2
        log_mass += _log_prior(log_school, SCHOOL_SCALE) + _log_prior(log_noise, NOISE_SCALE)

        cov, slopes = second - np.outer(mean, mean), np.eye(len(mean))[0] - (x_sums.T * pooling).T
        schools = USUAL + pooling * y_sums + slopes @ mean
        spreads = within * pooling + ((slopes @ cov) * slopes).sum(axis=1)
        first = np.r_[USUAL + mean[0], log_school, schools, own[0], mean[count + 1 :], log_noise]
        variances = np.r_[cov[0, 0], 0, spreads, own[1], np.diag(cov)[count + 1 :], 0]
        log_masses.append(log_mass)
        firsts.append(first)
        seconds.append(variances + first**2)
    shares = special.softmax(log_masses)
    mean = shares @ firsts
    return {"mean": mean, "sd": np.sqrt(shares @ seconds - mean**2)}


def _log_prior(log_scale: Array | float, scale: float) -> Array:
    return log_scale - np.exp(2 * log_scale) / (2 * scale**2)


def _over_authority_scale(
    precision: Array, pull: Array, count: int
) -> tuple[float, tuple[Array, Array], tuple[Array, Array]]:
    """Integrate over the coefficients of the design and the authorities' scale.

    Return the log mass, the coefficients' first and second moments, and the means and variances
    of the log scale and the standardised authorities.
    """
    authorities = slice(1, count + 1)
    scales = np.full((len(AUTHORITY), len(pull)), COEFFICIENT_SD, dtype=float)
    scales[:, authorities] = np.exp(AUTHORITY)[:, None]
    outer = scales[:, :, None] * scales[:, None]
    cov = np.linalg.inv(np.eye(len(pull)) + outer * precision)
    means = np.einsum("gij,gj->gi", cov, scales * pull)
    logp = ((means * scales) @ pull + np.linalg.slogdet(cov)[1]) / 2 + _log_prior(AUTHORITY, 1)
    shares, squares = special.softmax(logp), cov + means[:, :, None] * means[:, None]
    own = shares @ np.c_[AUTHORITY, means[:, authorities]]
    own_squares = shares @ np.c_[AUTHORITY**2, np.einsum("gii->gi", squares)[:, authorities]]
    coefficients = shares @ (means * scales), np.tensordot(shares, outer * squares, 1)
    return special.logsumexp(logp), coefficients, (own, own_squares - own**2)
