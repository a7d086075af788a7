"""PyMC models whose posteriors are known in closed form."""

import numpy as np
import pymc as pm
from scipy import special


class Regression:
    """Flat priors on the coefficients and on log sigma: a Student t and an inverse gamma."""

    def __init__(self, rows=200, offset=3.0, scale=1.0):
        rng = np.random.default_rng(0)
        age = scale * (offset + rng.normal(size=rows))
        self.X = np.column_stack([np.ones(rows), age, rng.normal(size=rows)])
        self.y = self.X @ [4.0, 2.0 / scale, -1.0] + 0.5 * rng.normal(size=rows)
        coords = {"predictor": ["intercept", "age", "dose"], "row": np.arange(rows)}
        with pm.Model(coords=coords) as self.model:
            X = pm.Data("X", self.X, dims=("row", "predictor"))
            beta = pm.Flat("beta", dims="predictor")
            sigma = pm.HalfFlat("sigma")
            pm.Potential("jeffreys", -pm.math.log(sigma))
            pm.Deterministic("contrast", beta[1] - beta[2])
            pm.Normal("y", X @ beta, sigma, observed=self.y, dims="row")

        inverse = np.linalg.pinv(self.X)
        estimate, dof = inverse @ self.y, rows - 3
        squares = ((self.y - self.X @ estimate) ** 2).sum()
        self.mean = np.r_[estimate, (np.log(squares / 2) - special.digamma(dof / 2)) / 2]
        self.cov = np.zeros((4, 4))
        self.cov[:3, :3] = squares / (dof - 2) * inverse @ inverse.T
        self.cov[3, 3] = special.polygamma(1, dof / 2) / 4
        self.sd = np.sqrt(np.diag(self.cov))
