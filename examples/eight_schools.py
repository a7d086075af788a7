"""A first check: ADVI on the eight schools.

The data are the coaching effects and standard errors of Rubin (1981), "Estimation in parallel
randomized experiments", Journal of Educational Statistics 6(4).
"""

import pymc as pm

import pymc_vbdiag as pm_vbdiag

EFFECT = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
STANDARD_ERROR = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]

with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    theta = pm.Normal("theta", mu, tau, dims="school")
    pm.Normal("effect", theta, STANDARD_ERROR, observed=EFFECT, dims="school")
    approx = pm.fit(10_000, random_seed=1, progressbar=False)

result = pm_vbdiag.check(approx, model, random_seed=1)
print(pm_vbdiag.summary(result))
