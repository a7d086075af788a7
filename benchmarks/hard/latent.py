"""Models of what is never seen directly: a class, a trait or a true value."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks.hard.parts import Rng, effects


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


def frontier(rng: Rng) -> None:
    """Harvests of 150 farms in three years, which fall short of the best by each one's waste."""
    x = rng.normal(size=(3, 150, 2))
    output = 1 + x @ [0.6, 0.3] - np.abs(rng.normal(0, 0.4, 150)) + rng.normal(0, 0.2, (3, 150))
    waste = pm.HalfNormal("waste", pm.HalfNormal("waste_sd"), shape=150)
    best = pm.Normal("level", 0, 3) + (x * pm.Normal("elasticity", shape=2)).sum(axis=2)
    pm.Normal("output", best - waste, pm.HalfNormal("noise"), observed=output)


def traits(rng: Rng) -> None:
    """Eight answers of 300 people, which measure two traits of which one drives the other."""
    first, owner = rng.normal(size=300), np.arange(8) // 4
    true = np.array([first, 0.6 * first + rng.normal(0, 0.7, 300)])
    answers = rng.uniform(0.6, 1.3, (8, 1)) * true[owner] + rng.normal(0, 0.6, (8, 300))
    cause = pm.Normal("cause", shape=300)
    own = pt.stack([cause, pm.Normal("effect", pm.Normal("path") * cause, 1)])
    mu = (
        pm.Normal("level", shape=(8, 1))
        + pm.LogNormal("loading", 0, 0.5, shape=(8, 1)) * own[owner]
    )
    pm.Normal("answers", mu, pm.HalfNormal("noise", shape=(8, 1)), observed=answers)


def screening(rng: Rng) -> None:
    """Three imperfect tests of a disease in 25 clinics, with no way to tell who has it."""
    patterns = (np.arange(8)[:, None] >> np.arange(3)) & 1

    def chances(rates: Any) -> Any:
        return (patterns * rates + (1 - patterns) * (1 - rates)).prod(axis=1)

    ill = special.expit(rng.normal(-1.5, 0.7, (25, 1)))
    true = ill * chances(np.array([0.9, 0.7, 0.8])) + (1 - ill) * chances(
        np.array([0.1, 0.02, 0.05])
    )
    share = pt.sigmoid(pm.Normal("level", -1) + effects("clinic", 25))[:, None]
    hits, alarms = pm.Beta("hits", 8, 2, shape=3), pm.Beta("alarms", 1, 12, shape=3)
    mixed = share * chances(hits) + (1 - share) * chances(alarms)
    pm.Multinomial("counts", 80, mixed, observed=rng.multinomial(80, true))


def pedigree(rng: Rng) -> None:
    """Weights of 240 lambs, whose breeding values are as alike as their parents make them."""
    sire, dam = np.arange(240) // 20, np.arange(240) // 4
    kinship = (np.equal.outer(sire, sire) * 1.0 + np.equal.outer(dam, dam) + 2 * np.eye(240)) / 4
    root, pen = np.linalg.cholesky(kinship), rng.integers(15, size=240)
    weights = root @ rng.normal(0, 0.7, 240) + rng.normal(0, 0.4, 15)[pen] + rng.normal(0, 0.8, 240)
    mu = pm.Normal("level") + root @ effects("genes", 240) + effects("pen", 15)[pen]
    pm.Normal("weight", mu, pm.HalfNormal("noise"), observed=weights)


def cures(rng: Rng) -> None:
    """Relapses of 900 patients in 30 centres, some of whom are cured for good."""
    home, is_treated = rng.integers(30, size=900), rng.integers(2, size=900)
    is_cured = rng.random(900) < special.expit(-0.7 + is_treated + rng.normal(0, 0.4, 30)[home])
    relapse, end = np.where(is_cured, np.inf, rng.lognormal(0.3, 0.8, 900)), rng.uniform(3, 9, 900)
    times, is_seen = np.minimum(relapse, end), relapse < end
    cured = pt.sigmoid(
        pm.Normal("odds") + pm.Normal("gain") * is_treated + effects("centre", 30)[home]
    )
    law = pm.LogNormal.dist(pm.Normal("log_time"), pm.HalfNormal("spread"))
    pm.Potential("seen", pt.log1p(-cured[is_seen]) + pm.logp(law, times[is_seen]))
    pm.Potential(
        "unseen", pt.log1p((cured[~is_seen] - 1) * pt.exp(pm.logcdf(law, times[~is_seen])))
    )
