"""Time `fit` against nutpie's default run on hard everyday models, with simulated data.

Both times include compilation. A ratio counts only if our answer is settled. An element disagrees
if we call it reliable and nutpie's draws put its mean or sd elsewhere, beyond their own error.
"""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.sample.weighted import Sample

Rng = np.random.Generator
SETTLED_SHARE = 0.95


def effects(name: str, size: Any, scale: float = 1.0) -> Any:
    """Return non-centred effects with a scale of their own."""
    return pm.HalfNormal(f"{name}_sd", scale) * pm.Normal(f"{name}_z", shape=size)


def frailty(rng: Rng) -> None:
    """Censored Weibull survival times of 1,200 patients in 80 hospitals."""
    home, x = rng.integers(80, size=1200), rng.normal(size=(1200, 3))
    log_scale = 1 + x @ [0.4, -0.3, 0.1] + rng.normal(0, 0.4, 80)[home]
    times, end = np.exp(log_scale) * rng.weibull(1.4, 1200), rng.uniform(1, 4, 1200)
    mu = pm.Normal("level", 0, 2) + x @ pm.Normal("beta", shape=3) + effects("hospital", 80)[home]
    law = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), pt.exp(mu))
    pm.Censored("time", law, None, end, observed=np.minimum(times, end))


def grades(rng: Rng) -> None:
    """Five ordered grades that 25 raters give 200 essays, three to each."""
    essay, rater = np.repeat(np.arange(200), 3), rng.integers(25, size=600)
    worth = rng.normal(0, 1.6, 200)[essay] + rng.normal(0, 0.6, 25)[rater] + rng.logistic(size=600)
    ordered, cuts = pm.distributions.transforms.ordered, [-2.5, -0.8, 0.9, 2.7]
    own = pm.Normal("cuts", [-3, -1, 1, 3], 2, transform=ordered)
    eta = effects("essay", 200, 2)[essay] + effects("rater", 25)[rater]
    pm.OrderedLogistic("grade", eta, own, observed=np.digitize(worth, cuts), compute_p=False)


def ratings(rng: Rng) -> None:
    """Wins among 20 teams whose strengths drift over 12 seasons."""
    season, (home, away) = rng.integers(12, size=2400), rng.integers(20, size=(2, 2400))
    true = rng.normal(0, 0.7, 20) + rng.normal(0, 0.2, (12, 20)).cumsum(axis=0)
    wins = rng.random(2400) < special.expit(0.3 + true[season, home] - true[season, away])
    drift = effects("drift", (12, 20), 0.5).cumsum(axis=0)
    own = pm.Deterministic("strength", effects("start", 20) + drift)
    gap = pm.Normal("home") + own[season, home] - own[season, away]
    pm.Bernoulli("wins", logit_p=gap, observed=wins)


def kinetics(rng: Rng) -> None:
    """Concentrations of a drug in 40 people, each with an absorption, a loss and a volume."""
    hours, typical = np.array([[0.5], [1], [2], [4], [8], [12], [24]]), [0.3, -2.2, 0.0]

    def curve(logs: Any, exp: Callable) -> Any:
        uptake, loss = exp(logs[0]) + exp(logs[1]), exp(logs[1])
        return uptake / exp(logs[0] + logs[2]) * (exp(-loss * hours) - exp(-uptake * hours))

    seen = curve([rng.normal(one, 0.3, 40) for one in typical], np.exp) * rng.lognormal(
        0, 0.15, (7, 40)
    )
    means = pm.Normal("typical", typical, 0.7)
    logs = [means[i] + effects(name, 40, 0.5) for i, name in enumerate(("in", "out", "volume"))]
    pm.LogNormal("seen", pt.log(curve(logs, pt.exp)), pm.HalfNormal("noise", 0.3), observed=seen)


def occupancy(rng: Rng) -> None:
    """Which of 30 species live at 60 sites, where four visits can miss them."""
    forest = rng.normal(size=(60, 1))
    lives = rng.random((60, 30)) < special.expit(
        rng.normal(0, 1.2, 30) + forest * rng.normal(0.5, 0.7, 30)
    )
    seen = rng.binomial(4, special.expit(rng.normal(-0.7, 0.8, 30)) * lives)
    common, slope, ease = (
        pm.Normal(name, 0, 1.5) + effects(name, 30, 1.5) for name in ("common", "slope", "ease")
    )
    pm.ZeroInflatedBinomial(
        "seen", pt.sigmoid(common + forest * slope), 4, pt.sigmoid(ease), observed=seen
    )


def exposure(rng: Rng) -> None:
    """Odds of a disease by an exposure that was measured twice, with error, in 500 people."""
    true = rng.normal(1, 1, 500)
    measured, ill = true + rng.normal(0, 0.8, (2, 500)), rng.random(500) < special.expit(true - 1.5)
    own = pm.Normal("exposure", pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 2), shape=500)
    pm.Normal("measured", own, pm.HalfNormal("error"), observed=measured)
    pm.Bernoulli("ill", logit_p=pm.Normal("a", 0, 3) + pm.Normal("b", 0, 2) * own, observed=ill)


def mortality(rng: Rng) -> None:
    """Deaths in 18 age groups over 40 years, by Lee and Carter's product of age and time."""
    base, trend = np.linspace(-7, -2, 18)[:, None], rng.normal(-0.3, 0.4, 39).cumsum()
    deaths = rng.poisson(
        2e4 * np.exp(base + rng.dirichlet(np.full(18, 8))[:, None] * np.r_[0, trend])
    )
    steps = pm.Normal("steps", pm.Normal("drift"), pm.HalfNormal("shock"), shape=39)
    index = pm.Deterministic("index", pt.concatenate([[0.0], steps.cumsum()]))
    rate = (
        pm.Normal("age", -4, 3, shape=(18, 1))
        + pm.Dirichlet("response", np.ones(18))[:, None] * index
    )
    pm.Poisson("deaths", 2e4 * pt.exp(rate), observed=deaths)


def quantiles(rng: Rng) -> None:
    """Upper deciles of 1,500 delivery times by distance, in 50 districts."""
    home, distance = rng.integers(50, size=1500), rng.normal(size=1500)
    times = distance + rng.normal(0, 0.5, 50)[home] + rng.gamma(2, 0.6, 1500)
    mu = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 2) * distance + effects("district", 50)[home]
    pm.AsymmetricLaplace("time", mu=mu, b=pm.HalfNormal("sharpness", 3), q=0.9, observed=times)


def microbes(rng: Rng) -> None:
    """Overdispersed counts of 25 taxa in 80 samples, with a heavy-tailed effect of a treatment."""
    treated = np.arange(80)[:, None] % 2
    logits = rng.normal(0, 1.5, 25) + treated * rng.normal(size=25) * (rng.random(25) < 0.3)
    counts = rng.multinomial(400, [rng.dirichlet(40 * one) for one in special.softmax(logits, 1)])
    change = pm.HalfNormal("change_sd", 0.5) * pm.StudentT("change_z", nu=4, shape=25)
    shares = pt.special.softmax(pm.ZeroSumNormal("base", 2, shape=25) + treated * change, axis=1)
    pm.DirichletMultinomial(
        "counts", 400, pm.LogNormal("precision", 3, 1) * shares, observed=counts
    )


def doses(rng: Rng) -> None:
    """Hill curves of 60 compounds at eight doses, with outliers; some never reach their plateau."""
    dose = np.linspace(-3, 2, 8)[:, None]
    true = special.expit(rng.lognormal(0.4, 0.3, 60) * (dose - rng.normal(0.5, 1.3, 60)))
    response = rng.normal(1, 0.15, 60) * true + 0.06 * rng.standard_t(4, (8, 60))
    middle = pm.Normal(
        "potency", pm.Normal("typical", 0, 2), pm.HalfNormal("potency_sd", 2), shape=60
    )
    slope = pt.exp(pm.Normal("slope") + effects("slope", 60, 0.5))
    curve = (pm.Normal("top", 1, 0.5) + effects("top", 60, 0.3)) * pt.sigmoid(
        slope * (dose - middle)
    )
    pm.StudentT("response", nu=4, mu=curve, sigma=pm.HalfNormal("noise", 0.2), observed=response)


MODELS = {
    one.__name__: one
    for one in (
        frailty,
        grades,
        ratings,
        kinetics,
        occupancy,
        exposure,
        mortality,
        quantiles,
        microbes,
        doses,
    )
}


def disagreements(result: Any, trace: Any) -> tuple[float, int]:
    """Return the share of the elements that are reliable, and how many of those nutpie disputes."""
    statistics, reliable, disputed = result["statistics"], [], 0
    for name in statistics.data_vars:
        mean, sd, own = (
            statistics[name].sel(statistic__=key).values.ravel()
            for key in ("mean", "sd", "reliable")
        )
        draws = trace.posterior[name].values.reshape(-1, len(mean))
        theirs = Sample.unweighted(draws, trace.posterior.sizes["chain"]).moments(draws)
        gaps = np.abs([mean - theirs.mean, sd - theirs.sd]) - 3 * theirs.errors
        disputed += np.count_nonzero(
            (gaps > np.outer([0.2, 0.1], theirs.sd)).any(axis=0) & (own > 0)
        )
        reliable += list(own > 0)
    return float(np.mean(reliable)), int(disputed)


def compare(name: str, seed: int) -> dict[str, Any]:
    """Time our estimate of one model, and nutpie's."""
    with pm.Model() as model:
        MODELS[name](np.random.default_rng(seed))
    start = time.perf_counter()
    result = pm_vbdiag.fit(model, random_seed=seed, quiet=True)
    checked = time.perf_counter()
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=4, seed=seed, progress_bar=False)
    ours, theirs = checked - start, time.perf_counter() - checked
    reliable, disputed = disagreements(result, trace)
    attrs = result["diagnostics"].attrs
    return {
        "model": name,
        "source": attrs["source"],
        "evals": attrs["evals"],
        "reliable": reliable,
        "disagree": disputed,
        "seconds": ours,
        "nutpie": theirs,
        "nutpie_ess": min(float(one.min()) for one in az.ess(trace).data_vars.values()),
        "ratio": theirs / ours if reliable >= SETTLED_SHARE else 0.0,
    }


def main() -> None:
    """Print a row for each model, and the median ratio."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(MODELS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = []
    for name in arguments.models or MODELS:
        rows.append(compare(name, arguments.seed))
        print(pd.DataFrame(rows[-1:]).round(2).to_string(index=False, header=False), flush=True)
    table = pd.DataFrame(rows)
    print(f"\n{table.round(2).to_string(index=False)}\nMedian ratio {table['ratio'].median():.2f}")


if __name__ == "__main__":
    main()
