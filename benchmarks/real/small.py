"""Regressions, small hierarchies and a series."""

import numpy as np
import pymc as pm

from benchmarks.real.data import design, groups, read


def wages() -> None:
    """Regress log wages on predictors in their own units, two of them nearly collinear."""
    rows = read("AER", "CPS1985")
    rows["squared"] = rows["experience"] ** 2 / 100
    x = design(rows[["education", "experience", "squared", "gender", "union", "occupation"]])
    mean = pm.Normal("intercept", 0, 5) + x @ pm.Normal("effect", shape=x.shape[1])
    pm.Normal("log_wage", mean, pm.HalfNormal("noise"), observed=np.log(rows["wage"]))


def births() -> None:
    """Predict a low birth weight by logistic regression, with some rare indicators."""
    rows = read("MASS", "birthwt").astype({"race": "category"})
    rows[["age", "lwt"]] = (rows[["age", "lwt"]] - [23, 130]) / [5, 30]
    x = design(rows[["age", "lwt", "race", "smoke", "ptl", "ht", "ui"]])
    odds = pm.Normal("intercept", 0, 5) + x @ pm.Normal("effect", 0, 2.5, shape=x.shape[1])
    pm.Bernoulli("low", logit_p=odds, observed=rows["low"])


def absences() -> None:
    """Count days away from school, by negative binomial regression."""
    rows = read("MASS", "quine")
    x = design(rows[["Eth", "Sex", "Age", "Lrn"]])
    mean = pm.math.exp(pm.Normal("intercept", 0, 5) + x @ pm.Normal("effect", shape=x.shape[1]))
    pm.NegativeBinomial("days", mu=mean, alpha=pm.Exponential("shape", 0.5), observed=rows["Days"])


def enzyme() -> None:
    """Fit a Michaelis-Menten curve to treated cells, and one to untreated cells."""
    rows = read("datasets", "Puromycin")
    (state, states), substrate = groups(rows["state"]), rows["conc"].to_numpy()
    top = pm.LogNormal("top", np.log(150), 1, shape=states)
    halfway = pm.LogNormal("halfway", np.log(0.1), 1.5, shape=states)
    mean = top[state] * substrate / (halfway[state] + substrate)
    pm.Normal("rate", mean, pm.HalfNormal("noise", 30), observed=rows["rate"])


def sleep() -> None:
    """Give each subject a centred intercept and slope, for reaction times in tenths of a second."""
    rows = read("lme4", "sleepstudy")
    subject, subjects = groups(rows["Subject"])
    usual_start, usual_slope = pm.Normal("usual_start", 3, 1), pm.Normal("usual_slope", 0, 0.5)
    start = pm.Normal("start", usual_start, pm.HalfNormal("start_sd"), shape=subjects)
    slope = pm.Normal("slope", usual_slope, pm.HalfNormal("slope_sd", 0.25), shape=subjects)
    mean = start[subject] + slope[subject] * rows["Days"].to_numpy()
    pm.Normal("reaction", mean, pm.HalfNormal("noise"), observed=rows["Reaction"] / 100)


def ticks() -> None:
    """Count ticks on chicks, with non-centred effects of broods within places."""
    rows = read("lme4", "grouseticks").astype({"YEAR": "category"})
    rows["cHEIGHT"] /= 100
    x = design(rows[["cHEIGHT", "YEAR"]])
    rate = pm.Normal("intercept", 0, 3) + x @ pm.Normal("effect", 0, 2.5, shape=x.shape[1])
    for name in ("BROOD", "LOCATION"):
        member, count = groups(rows[name])
        rate += pm.HalfNormal(f"{name}_sd") * pm.Normal(f"{name}_z", shape=count)[member]
    pm.Poisson("ticks", pm.math.exp(rate), observed=rows["TICKS"])


def nile() -> None:
    """See a random walk through noise, in a century of the Nile's flow."""
    flow = read("datasets", "Nile")["value"].to_numpy() / 100
    steps = pm.HalfNormal("step_sd") * pm.Normal("step_z", shape=len(flow))
    level = pm.Normal("start", 10, 5) + steps.cumsum()
    pm.Normal("flow", level, pm.HalfNormal("noise", 2), observed=flow)
