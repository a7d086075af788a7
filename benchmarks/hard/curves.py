"""Models whose mean is a nonlinear curve of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks.hard.parts import Rng, effects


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


def orchard(rng: Rng) -> None:
    """Girths of 50 trees over ten years, on Gompertz curves with correlated parameters."""
    years, true = np.arange(1, 11)[:, None], rng.normal([4, 1, -1], [0.2, 0.15, 0.15], (50, 3))
    girths = rng.lognormal(true[:, 0] - np.exp(true[:, 1] - np.exp(true[:, 2]) * years), 0.08)
    root, _, _ = pm.LKJCholeskyCov("tree", n=3, eta=2, sd_dist=pm.HalfNormal.dist(0.5))
    own = pm.Normal("typical", [[4], [1], [-1]], 1) + root @ pm.Normal("tree_z", shape=(3, 50))
    curve = own[0] - pt.exp(own[1] - pt.exp(own[2]) * years)
    pm.LogNormal("girth", curve, pm.HalfNormal("noise", 0.3), observed=girths)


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


def triangle(rng: Rng) -> None:
    """Payments on the claims of 15 years, of which the later are far from complete."""
    year, lag = np.nonzero(np.add.outer(np.arange(15), np.arange(15)) < 15)
    steps = np.diff(1 - np.exp(-((np.arange(16) / 4) ** 1.3)))
    paid = rng.gamma(20, rng.lognormal(0, 0.2, 15)[year] * steps[lag] / 20)
    totals = pm.Deterministic("totals", pt.exp(pm.Normal("level") + effects("year", 15, 0.5)))
    left = pt.exp(
        -((np.arange(1, 16) / pm.LogNormal("delay", 1.5, 0.5)) ** pm.LogNormal("bend", 0, 0.5))
    )
    shares, shape = -pt.diff(pt.concatenate([[1.0], left])), pm.Gamma("shape", 2, 0.1)
    pm.Deterministic("reserve", totals @ left[::-1])
    pm.Gamma("paid", shape, shape / (totals[year] * shares[lag]), observed=paid)


def diets(rng: Rng) -> None:
    """Three isotopes in 80 wolves of eight packs, which mix those of four kinds of prey."""
    prey, pack = rng.normal(0, 3, (4, 3)), np.arange(80) // 10
    true = special.softmax(rng.normal([1, 0, 0.5, -0.5], 0.5, (8, 4)), axis=1)
    isotopes = rng.normal(true[pack] @ prey, 0.4)
    logits = pm.ZeroSumNormal("taste", shape=4) + pm.HalfNormal("pack_sd") * pm.ZeroSumNormal(
        "pack", shape=(8, 4)
    )
    diet = pm.Deterministic("diet", pm.math.softmax(logits, axis=1))
    mu = (diet @ pm.Normal("prey", prey, 0.2))[pack]
    pm.Normal("isotopes", mu, pm.HalfNormal("noise", shape=3), observed=isotopes)


def infections(rng: Rng) -> None:
    """Antibodies by age in 20 villages, under a force of infection that changed each decade."""
    lived = np.clip(np.arange(2, 60, 4)[:, None] - 10 * np.arange(6), 0, 10)
    force = np.exp(-4 + rng.normal(0, 0.4, 6).cumsum()[:, None] + rng.normal(0, 0.5, 20))
    counts = rng.binomial(15, 0.02 + 0.9 * (1 - np.exp(-lived @ force)))
    rates = pt.exp(
        pm.Normal("level", -4)
        + effects("decade", 6, 0.5).cumsum()[:, None]
        + effects("village", 20)
    )
    exposed = 1 - pt.exp(-pt.dot(lived, rates))
    chance = exposed * pm.Beta("hits", 90, 8) + (1 - exposed) * pm.Beta("alarms", 2, 98)
    pm.Binomial("positive", 15, chance, observed=counts)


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
