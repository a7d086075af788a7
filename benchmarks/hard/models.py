"""Each function simulates its data, and adds its variables to the model that is open."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

Rng = np.random.Generator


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


def floods(rng: Rng) -> None:
    """Yearly maxima at 50 gauges, each with a place and a spread of its own."""
    area = rng.normal(size=50)
    peaks = rng.gumbel(3 + area + rng.normal(0, 0.4, 50), rng.lognormal(-0.7, 0.3, 50), (15, 50))
    place = pm.Normal(
        "place", pm.Normal("a", 0, 5) + pm.Normal("b") * area, pm.HalfNormal("place_sd"), shape=50
    )
    spread = pt.exp(pm.Normal("spread") + effects("spread", 50, 0.5))
    pm.Deterministic("century", place + 4.6 * spread)
    pm.Gumbel("peaks", place, spread, observed=peaks)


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


def wages(rng: Rng) -> None:
    """Wages of 800 people, seen only for those who work, by Heckman's model."""
    x, errors = (
        rng.normal(size=(800, 3)),
        rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 800),
    )
    works, wage = (
        0.3 + x @ [0.5, 0, 0.7] + errors[:, 0] > 0,
        1 + x[:, :2] @ [0.6, 0.3] + errors[:, 1],
    )
    pull = pm.Normal("will") + x @ pm.Normal("pull", shape=3)
    mu, sigma = (
        pm.Normal("base", 0, 3) + x[works, :2] @ pm.Normal("pay", shape=2),
        pm.HalfNormal("sigma", 2),
    )
    link = pm.Uniform("link", -1, 1)
    given = (pull[works] + link * (wage[works] - mu) / sigma) / pt.sqrt(1 - link**2)
    pm.Normal("wage", mu, sigma, observed=wage[works])
    pm.Potential("selection", pm.logcdf(pm.Normal.dist(), pt.concatenate([given, -pull[~works]])))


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


def treatments(rng: Rng) -> None:
    """Rare events in 60 two-arm trials that compare eight treatments in a network."""
    arms = np.array([rng.choice(8, 2, replace=False) for _ in range(60)]).T
    worth, sizes = rng.normal(0, 0.5, 8), rng.integers(30, 300, 60)
    gaps = worth[arms[1]] - worth[arms[0]] + rng.normal(0, 0.25, 60)
    events = rng.binomial(sizes, special.expit(rng.normal(-3, 0.7, 60) + np.outer([0, 1], gaps)))
    own = pm.ZeroSumNormal("worth", 2, shape=8)
    gap = own[arms[1]] - own[arms[0]] + effects("trial", 60, 0.5)
    logits = pm.Normal("baseline", -3, 2, shape=60) + np.array([[0], [1]]) * gap
    pm.Binomial("events", sizes, logit_p=logits, observed=events)


def gifts(rng: Rng) -> None:
    """Gifts among 25 households, by who gives, who receives and how close each pair is."""
    pairs, giving = np.array(np.triu_indices(25, 1)), rng.normal(0, 0.7, (2, 25))
    counts = rng.poisson(
        np.exp(giving[0, pairs] + giving[1, pairs[::-1]] + rng.normal(0, 0.9, 300))
    )
    root, _, _ = pm.LKJCholeskyCov("roles", n=2, eta=3, sd_dist=pm.Exponential.dist(1))
    own = root @ pm.Normal("roles_z", shape=(2, 25))
    rate = pm.Normal("level") + own[0, pairs] + own[1, pairs[::-1]] + effects("tie", 300)
    pm.Poisson("gifts", pt.exp(rate), observed=counts)


def frontier(rng: Rng) -> None:
    """Harvests of 150 farms in three years, which fall short of the best by each one's waste."""
    x = rng.normal(size=(3, 150, 2))
    output = 1 + x @ [0.6, 0.3] - np.abs(rng.normal(0, 0.4, 150)) + rng.normal(0, 0.2, (3, 150))
    waste = pm.HalfNormal("waste", pm.HalfNormal("waste_sd"), shape=150)
    best = pm.Normal("level", 0, 3) + (x * pm.Normal("elasticity", shape=2)).sum(axis=2)
    pm.Normal("output", best - waste, pm.HalfNormal("noise"), observed=output)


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


def poll(rng: Rng) -> None:
    """Votes of 5,000 people by state, age, schooling, region and their crossings."""
    state, age, school = rng.integers(50, size=5000), *rng.integers(5, size=(2, 5000))
    factors = {"state": state, "age": age, "school": school, "region": state % 6}
    factors |= {"age_school": 5 * age + school, "state_age": 5 * state + age}
    true = sum(
        rng.normal(0, sd, 250)[own]
        for sd, own in zip((0.3, 0.4, 0.3, 0.2, 0.1, 0.05), factors.values(), strict=True)
    )
    logit = sum(effects(name, int(own.max()) + 1, 0.5)[own] for name, own in factors.items())
    pm.Bernoulli(
        "vote", logit_p=pm.Normal("level") + logit, observed=rng.random(5000) < special.expit(true)
    )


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


def shelves(rng: Rng) -> None:
    """Weekly sales of 40 products in five categories, which stop when the shelf is empty."""
    price, owner = rng.normal(0, 0.25, (30, 40)), np.arange(40) % 5
    slopes = rng.normal(-1.5, 0.4, 5)[owner] + rng.normal(0, 0.3, 40)
    sales = np.minimum(rng.lognormal(rng.normal(3, 0.5, 40) + slopes * price, 0.4), 45)
    slope = pm.Normal("slope", -1) + effects("category", 5)[owner] + effects("product", 40)
    base = pm.Normal("base", pm.Normal("level", 3), pm.HalfNormal("base_sd"), shape=40)
    law = pm.LogNormal.dist(base + slope * price, pm.HalfNormal("noise"))
    pm.Censored("sales", law, None, 45, observed=sales)


def claims(rng: Rng) -> None:
    """Costs of 2,000 policies in 60 districts, of which most have no claim."""
    home, x = rng.integers(60, size=2000), rng.normal(size=(2000, 3))
    has_claim = rng.random(2000) < special.expit(-1 + x[:, 0] + rng.normal(0, 0.4, 60)[home])
    costs = has_claim * rng.gamma(2, np.exp(0.3 * x[:, 1] + rng.normal(0, 0.2, 60)[home]))
    odds, size = (
        pm.Normal(name, 0, 2) + x @ pm.Normal(f"{name}_beta", shape=3) + effects(name, 60)[home]
        for name in ("odds", "size")
    )
    shape = pm.LogNormal("shape")
    pm.HurdleGamma("cost", pt.sigmoid(odds), shape, shape / pt.exp(size), observed=costs)


def aftershocks(rng: Rng) -> None:
    """About 300 tremors, each of which makes others likelier for a while."""
    times = list(rng.uniform(0, 300, 150))
    for time in times:
        times += [one for one in time + rng.exponential(0.7, rng.poisson(0.5)) if one < 300]
    gaps = np.subtract.outer(times, times)
    calm, brood, decay = pm.Exponential("calm", 1), pm.Beta("brood", 2, 2), pm.LogNormal("decay")
    rates = calm + brood * decay * ((gaps > 0) * pt.exp(-decay * np.abs(gaps))).sum(axis=1)
    expected = 300 * calm + brood * (1 - pt.exp(-decay * (300 - np.array(times)))).sum()
    pm.Potential("tremors", pt.log(rates).sum() - expected)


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


def orchard(rng: Rng) -> None:
    """Girths of 50 trees over ten years, on Gompertz curves with correlated parameters."""
    years, true = np.arange(1, 11)[:, None], rng.normal([4, 1, -1], [0.2, 0.15, 0.15], (50, 3))
    girths = rng.lognormal(true[:, 0] - np.exp(true[:, 1] - np.exp(true[:, 2]) * years), 0.08)
    root, _, _ = pm.LKJCholeskyCov("tree", n=3, eta=2, sd_dist=pm.HalfNormal.dist(0.5))
    own = pm.Normal("typical", [[4], [1], [-1]], 1) + root @ pm.Normal("tree_z", shape=(3, 50))
    curve = own[0] - pt.exp(own[1] - pt.exp(own[2]) * years)
    pm.LogNormal("girth", curve, pm.HalfNormal("noise", 0.3), observed=girths)


def pedigree(rng: Rng) -> None:
    """Weights of 240 lambs, whose breeding values are as alike as their parents make them."""
    sire, dam = np.arange(240) // 20, np.arange(240) // 4
    kinship = (np.equal.outer(sire, sire) * 1.0 + np.equal.outer(dam, dam) + 2 * np.eye(240)) / 4
    root, pen = np.linalg.cholesky(kinship), rng.integers(15, size=240)
    weights = root @ rng.normal(0, 0.7, 240) + rng.normal(0, 0.4, 15)[pen] + rng.normal(0, 0.8, 240)
    mu = pm.Normal("level") + root @ effects("genes", 240) + effects("pen", 15)[pen]
    pm.Normal("weight", mu, pm.HalfNormal("noise"), observed=weights)


def sightings(rng: Rng) -> None:
    """Birds at 120 points in five bands of distance, which are the harder to see the further."""
    cover, bands = rng.normal(size=(120, 1)), np.arange(5) + 0.5
    birds = np.exp(0.5 * cover + rng.normal(0, 0.5, (120, 1))) * bands
    counts = rng.poisson(birds * np.exp(-((bands / np.exp(1 - 0.2 * cover)) ** 2) / 2))
    density, reach = (
        pm.Normal(name) + pm.Normal(f"{name}_cover") * cover for name in ("density", "reach")
    )
    seen = density + effects("point", (120, 1)) - (bands / pt.exp(reach)) ** 2 / 2
    pm.Poisson("counts", bands * pt.exp(seen), observed=counts)


def rankings(rng: Rng) -> None:
    """Finishing orders in 150 races among 60 drivers of 12 teams, by Plackett and Luce."""
    team, fields = np.arange(60) // 5, np.array([rng.choice(60, 8, False) for _ in range(150)])
    true = rng.normal(0, 0.8, 12)[team] + rng.normal(0, 0.4, 60)
    last_first = np.argsort(true[fields] + rng.gumbel(size=(150, 8)), axis=1)
    skill = pm.Deterministic("skill", effects("team", 12)[team] + effects("driver", 60))
    own = skill[np.take_along_axis(fields, last_first, axis=1)]
    pm.Potential("order", own - pt.log(pt.exp(own).cumsum(axis=1)))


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


def headings(rng: Rng) -> None:
    """Directions in which 45 birds leave on 20 days each, as the wind deflects them."""
    wind = rng.normal(size=(20, 45))
    angles = rng.vonmises(0.5 + rng.normal(0, 0.3, 45) + 0.3 * wind, rng.lognormal(1.5, 0.3, 45))
    aim = pm.Normal("aim") + effects("aim", 45, 0.5) + pm.Normal("drift", 0, 0.5) * wind
    steadiness = pt.exp(pm.Normal("steadiness", 1) + effects("steadiness", 45, 0.5))
    pm.VonMises("heading", aim, steadiness, observed=angles)


MODELS = {
    one.__name__: one
    for one in (
        *(frailty, grades, ratings, kinetics, occupancy, exposure, mortality, quantiles, microbes),
        *(doses, floods, learners, wages, regimes, treatments, gifts, frontier, salmon, poll),
        *(traits, shelves, claims, aftershocks, screening, orchard, pedigree, sightings, rankings),
        *(backlog, headings),
    )
}
