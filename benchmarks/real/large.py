"""Hierarchies with over a thousand parameters."""

import numpy as np
import pymc as pm

from benchmarks.real.data import design, groups, read


def careers() -> None:
    """Give each worker a centred level and a non-centred trend, over seven years of log wages."""
    rows = read("AER", "PSID7682")
    (worker, workers), decades = groups(rows["id"]), (rows["year"].to_numpy() - 1979) / 10
    rows["education"] -= 12
    x = design(rows[["education", "gender", "union", "occupation"]])
    level = pm.Normal("level", pm.Normal("usual", 6, 2), pm.HalfNormal("level_sd"), shape=workers)
    trend = pm.Normal("growth") + pm.HalfNormal("trend_sd") * pm.Normal("trend_z", shape=workers)
    mean = level[worker] + trend[worker] * decades + x @ pm.Normal("effect", shape=x.shape[1])
    pm.Normal("log_wage", mean, pm.HalfNormal("noise"), observed=np.log(rows["wage"]))


def vaccines() -> None:
    """Predict full immunisation, with non-centred effects of mothers within communities."""
    rows = read("mlmRev", "guImmun")
    x = design(rows[["kid2p", "mom25p", "momEd", "momWork", "rural", "pcInd81"]])
    odds = pm.Normal("intercept", 0, 3) + x @ pm.Normal("effect", 0, 2, shape=x.shape[1])
    for name in ("mom", "comm"):
        member, count = groups(rows[name])
        odds += pm.HalfNormal(f"{name}_sd", 2) * pm.Normal(f"{name}_z", shape=count)[member]
    pm.Bernoulli("immunised", logit_p=odds, observed=(rows["immun"] == "Y").to_numpy(int))


def chemistry() -> None:
    """Predict exam scores, with centred effects of schools and non-centred ones of authorities."""
    rows = read("mlmRev", "Chem97")
    (school, schools), (authority, authorities) = groups(rows["school"]), groups(rows["lea"])
    x = design(rows[["gcsecnt", "gender"]])
    usual, spread = pm.Normal("usual", 5, 3), pm.HalfNormal("school_sd", 2)
    mean = pm.Normal("school", usual, spread, shape=schools)[school]
    mean += pm.HalfNormal("authority_sd") * pm.Normal("authority_z", shape=authorities)[authority]
    mean += x @ pm.Normal("effect", 0, 3, shape=x.shape[1])
    pm.Normal("score", mean, pm.HalfNormal("noise", 3), observed=rows["score"].to_numpy(float))
