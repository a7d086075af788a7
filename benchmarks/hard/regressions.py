"""Regressions with several sets of effects, or with an unusual likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks.hard.parts import Rng, effects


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


def rankings(rng: Rng) -> None:
    """Finishing orders in 150 races among 60 drivers of 12 teams, by Plackett and Luce."""
    team, fields = np.arange(60) // 5, np.array([rng.choice(60, 8, False) for _ in range(150)])
    true = rng.normal(0, 0.8, 12)[team] + rng.normal(0, 0.4, 60)
    last_first = np.argsort(true[fields] + rng.gumbel(size=(150, 8)), axis=1)
    skill = pm.Deterministic("skill", effects("team", 12)[team] + effects("driver", 60))
    own = skill[np.take_along_axis(fields, last_first, axis=1)]
    pm.Potential("order", own - pt.log(pt.exp(own).cumsum(axis=1)))


def headings(rng: Rng) -> None:
    """Directions in which 45 birds leave on 20 days each, as the wind deflects them."""
    wind = rng.normal(size=(20, 45))
    angles = rng.vonmises(0.5 + rng.normal(0, 0.3, 45) + 0.3 * wind, rng.lognormal(1.5, 0.3, 45))
    aim = pm.Normal("aim") + effects("aim", 45, 0.5) + pm.Normal("drift", 0, 0.5) * wind
    steadiness = pt.exp(pm.Normal("steadiness", 1) + effects("steadiness", 45, 0.5))
    pm.VonMises("heading", aim, steadiness, observed=angles)


def reactions(rng: Rng) -> None:
    """Skewed reaction times of 30 people to 24 words, in two conditions."""
    is_hard = rng.integers(2, size=(30, 24))
    centres = 0.5 + rng.normal(0, 0.06, (30, 1)) + rng.normal(0, 0.02, 24) + 0.04 * is_hard
    times = rng.normal(centres, 0.05) + rng.exponential(rng.lognormal(-2, 0.3, (30, 1)), (30, 24))
    mu = pm.Normal("level", 0.5, 0.3) + effects("person", (30, 1), 0.1) + effects("word", 24, 0.1)
    tail = pt.exp(pm.Normal("tail", -2) + effects("tail", (30, 1), 0.5))
    mu += pm.Normal("cost", 0, 0.1) * is_hard
    pm.ExGaussian("time", mu=mu, sigma=pm.HalfNormal("noise", 0.1), nu=tail, observed=times)


def cover(rng: Rng) -> None:
    """Shares of 600 plots that a weed covers, in 40 fields of 10 farms, with varying precision."""
    field, wet = np.arange(600) // 15, rng.normal(size=600)
    true = -0.5 + 0.6 * wet + rng.normal(0, 0.4, 40)[field] + rng.normal(0, 0.5, 10)[field // 4]
    shares = rng.beta(*(special.expit([true, -true]) * rng.lognormal(2.3, 0.3, 40)[field]))
    logit = (
        pm.Normal("level")
        + pm.Normal("wet") * wet
        + effects("field", 40)[field]
        + effects("farm", 10)[field // 4]
    )
    precision = pt.exp(pm.Normal("precision", 2) + effects("precision", 40, 0.5))[field]
    pm.Beta("share", mu=pt.sigmoid(logit), nu=precision, observed=shares.clip(1e-4, 1 - 1e-4))


def breakdowns(rng: Rng) -> None:
    """Failures of 120 pumps in 12 plants, each inspected only now and then, which wear out."""
    plant, edges = np.arange(120) // 10, np.sort(rng.uniform(0, 5, (120, 7)), axis=1)
    true = rng.gamma(4, np.exp(rng.normal(-0.5, 0.4, 12))[plant] / 4)
    counts = rng.poisson(true[:, None] * np.diff(edges**1.4))
    typical, shape = pt.exp(pm.Normal("level") + effects("plant", 12)), pm.Gamma("shape", 2, 0.2)
    rate = pm.Gamma("rate", shape, shape / typical[plant])
    pm.Poisson(
        "failures", rate[:, None] * pt.diff(edges ** pm.LogNormal("wear", 0, 0.5)), observed=counts
    )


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


def spillover(rng: Rng) -> None:
    """Prices in 200 districts, each of which depends on those of its four nearest neighbours."""
    places, x = rng.random((200, 2)), rng.normal(size=(200, 3))
    ranks = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1).argsort(axis=1)
    links = (ranks > 0) & (ranks < 5)
    links = (links | links.T) / (links | links.T).sum(axis=1, keepdims=True)
    prices = np.linalg.solve(
        np.eye(200) - 0.6 * links, 1 + x @ [1, -0.5, 0] + rng.standard_t(4, 200)
    )
    pull = pm.Uniform("pull", -1, 1)
    mu = pull * (links @ prices) + pm.Normal("level", 0, 3) + x @ pm.Normal("beta", 0, 2, shape=3)
    pm.StudentT(
        "price", pm.Gamma("nu", 2, 0.1), mu=mu, sigma=pm.HalfNormal("noise", 2), observed=prices
    )
    pm.Potential("jacobian", pt.log1p(-pull * np.linalg.eigvals(links).real).sum())


def instruments(rng: Rng) -> None:
    """Pay of 600 people by schooling, which ability confounds and ten weak instruments shift."""
    z, ability = rng.normal(size=(600, 10)), rng.normal(size=600)
    school = z @ rng.normal(0, 0.1, 10) + ability + rng.normal(size=600)
    pay = 0.4 * school + 0.7 * ability + rng.normal(size=600)
    root, _, _ = pm.LKJCholeskyCov("errors", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2))
    mu = pt.stack([z @ effects("shift", 10, 0.3), pm.Normal("return") * school], axis=1)
    pm.MvNormal("both", pm.Normal("level", shape=2) + mu, chol=root, observed=np.c_[school, pay])
