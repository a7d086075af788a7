"""PyMC approximations with chosen moments."""

import numpy as np
import pymc as pm


def inverse_softplus(sd):
    return sd + np.log(-np.expm1(-sd))


def mean_field(model, mean, sd):
    approx = pm.MeanField(model=model)
    for name, values in (("mu", np.asarray(mean)), ("rho", inverse_softplus(np.asarray(sd)))):
        shared = approx.groups[0].params_dict[name]
        shared.set_value(np.broadcast_to(values, approx.ddim).astype(shared.dtype))
    return approx


def full_rank(model, mean, cov):
    approx = pm.FullRank(model=model)
    factor = np.linalg.cholesky(cov)
    np.fill_diagonal(factor, inverse_softplus(np.diag(factor)))
    approx.groups[0].params_dict["mu"].set_value(np.asarray(mean, dtype=float))
    approx.groups[0].params_dict["L_tril"].set_value(factor[np.tril_indices(len(factor))])
    return approx
