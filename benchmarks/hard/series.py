"""Models of a state that changes over time."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from benchmarks.hard.parts import Rng, effects


def ratings(rng: Rng) -> None:
    """Wins among 20 teams whose strengths drift over 12 seasons."""
    season, (home, away) = rng.integers(12, size=2400), rng.integers(20, size=(2, 2400))
    true = rng.normal(0, 0.7, 20) + rng.normal(0, 0.2, (12, 20)).cumsum(axis=0)
    wins = rng.random(2400) < special.expit(0.3 + true[season, home] - true[season, away])
    drift = effects("drift", (12, 20), 0.5).cumsum(axis=0)
    own = pm.Deterministic("strength", effects("start", 20) + drift)
    gap = pm.Normal("home") + own[season, home] - own[season, away]
    pm.Bernoulli("wins", logit_p=gap, observed=wins)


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


def learners(rng: Rng) -> None:
    """Choices of 30 people who learn which of two levers pays, over 80 trials."""
    pays, worth = (rng.random((80, 30)) < 0.7) - 0.5, np.zeros((80, 30))
    rates = special.expit(rng.normal(-1.2, 0.6, 30))
    for trial in range(79):
        worth[trial + 1] = worth[trial] + rates * (pays[trial] - worth[trial])
    chosen = rng.random((80, 30)) < special.expit(rng.lognormal(1.6, 0.3, 30) * worth)
    rate = pt.sigmoid(pm.Normal("rate") + effects("rate", 30))
    learnt = pytensor.scan(
        lambda paid, last, own: last + own * (paid - last),
        pt.as_tensor(pays[:-1]),
        pt.zeros(30),
        rate,
        return_updates=False,
    )
    keenness = pt.exp(pm.Normal("keenness", 1, 1) + effects("keenness", 30, 0.5))
    pm.Bernoulli("chosen", logit_p=keenness * learnt, observed=chosen[1:])


def regimes(rng: Rng) -> None:
    """Daily counts over 300 days in a calm or a busy state, which a forward recursion sums out."""
    counts = rng.poisson(np.array([4.0, 9.0])[(rng.random(300) < 0.07).cumsum() % 2])
    levels = pm.Normal("levels", [1, 2.5], 1, transform=pm.distributions.transforms.ordered)
    moves = pm.Dirichlet("moves", [[8, 1], [1, 8]])
    chances = pt.exp(pm.logp(pm.Poisson.dist(pt.exp(levels)), counts[:, None]))

    def step(chance: Any, belief: Any, moves: Any) -> list[Any]:
        joint = belief @ moves * chance
        return [joint / joint.sum(), pt.log(joint.sum())]

    _, terms = pytensor.scan(
        step, chances, [pt.as_tensor(np.full(2, 0.5)), None], moves, return_updates=False
    )
    pm.Potential("counts", terms)


def salmon(rng: Rng) -> None:
    """Noisy counts of a stock over 70 years, which grows by Ricker's law."""
    logs = [0.0]
    for shock in rng.normal(0, 0.3, 69):
        logs.append(logs[-1] + 0.7 * (1 - np.exp(logs[-1]) / 2) + shock)
    stock = pm.Normal("stock", 0, 5, shape=70)
    growth = pm.HalfNormal("growth") * (1 - pt.exp(stock[:-1]) / pm.LogNormal("capacity"))
    pm.Potential(
        "law", pm.logp(pm.Normal.dist(stock[:-1] + growth, pm.HalfNormal("shock", 0.5)), stock[1:])
    )
    pm.Poisson("count", 15 * pt.exp(stock), observed=rng.poisson(15 * np.exp(logs)))


def backlog(rng: Rng) -> None:
    """Cases of 60 days that are reported up to ten days late, so that the last are incomplete."""
    day, delay = np.nonzero(np.add.outer(np.arange(60), np.arange(10)) < 60)
    true = np.exp(4 + rng.normal(0, 0.08, 60).cumsum())[day] * 0.3 * 0.7**delay
    counts = rng.negative_binomial(15, 15 / (15 + true))
    cases = pm.Deterministic(
        "cases", pt.exp(pm.Normal("start", 4) + effects("step", 60, 0.2).cumsum())
    )
    mu = cases[day] * pm.Dirichlet("delay", np.ones(10))[delay]
    pm.NegativeBinomial("reports", mu=mu, alpha=pm.Gamma("alpha", 2, 0.1), observed=counts)


def betas(rng: Rng) -> None:
    """Daily returns of a share over 250 days, whose tie to the market drifts as a random walk."""
    market = rng.normal(size=250)
    returns = (1 + rng.normal(0, 0.05, 250).cumsum()) * market + 0.5 * rng.standard_t(5, 250)
    tie = pm.GaussianRandomWalk(
        "tie", sigma=pm.HalfNormal("drift", 0.2), init_dist=pm.Normal.dist(1), shape=250
    )
    nu, noise = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("noise")
    pm.StudentT("returns", nu, mu=pm.Normal("level") + tie * market, sigma=noise, observed=returns)
