"""The modelled families' true moments, against importance sampling from their priors."""

import itertools

import numpy as np
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import signal, special, stats

from benchmarks import calibration
from benchmarks.modelled import grid
from benchmarks.modelled.cases import FAMILIES, Template

pytestmark = pytest.mark.usefixtures("interpreted")


class Prior:
    """Draws from a prior, a row each, with their log prior and log likelihood."""

    def __init__(self, count):
        self.count, self.rng = count, np.random.default_rng(0)
        self.values, self.logp, self.log_likelihood, self.log_correction = {}, 0.0, 0.0, 0.0

    def draw(self, name, distribution, size=1):
        self.values[name] = distribution.rvs((self.count, size), random_state=self.rng)
        self.logp += distribution.logpdf(self.values[name]).sum(axis=1)
        return self.values[name]

    def finish(self, terms, effects, cuts, tested=None, **others):
        self.log_likelihood = terms.sum(axis=1)
        above = (effects[:, :3] if tested is None else tested) > cuts
        total = effects.sum(axis=1, keepdims=True)
        self.values |= {"total": total, "steps": np.diff(effects), "above": above} | others


def groups(prior, data, size, centred):
    mu = prior.draw("mu", stats.norm(0, data["mu_scale"]))
    tau = prior.draw("tau", stats.halfnorm(0, data["tau_scale"]))
    if centred:
        return mu, tau, prior.draw("theta", stats.norm(mu, tau), size)
    return mu, tau, mu + tau * prior.draw("z", stats.norm(), size)


def hierarchy(prior, data, size, centred):
    *_, theta = groups(prior, data, size, centred)
    terms = stats.norm.logpdf(data["y"], theta, data["errors"])
    prior.finish(terms, theta, data["cuts"], theta=theta)


def rates(prior, data, size):
    shape = prior.draw("shape", stats.lognorm(data["prior_sd"], scale=np.exp(data["log_shape"])))
    mean = prior.draw("mean_rate", stats.lognorm(data["prior_sd"]))
    rate = prior.draw("rate", stats.gamma(shape, scale=mean / shape), size)
    prior.finish(stats.poisson.logpmf(data["y"], rate * data["exposure"]), rate, data["cuts"])


def regression(prior, data, size):
    beta = prior.draw("beta", stats.norm(0, data["beta_scale"]), size)
    sigma = prior.draw("sigma", stats.halfnorm(0, data["sigma_scale"]))
    prior.finish(stats.norm.logpdf(data["y"], beta @ data["x"].T, sigma), beta, data["cuts"])


def series(prior, data, size, centred):
    tau = prior.draw("tau", stats.halfnorm(0, data["tau_scale"]))
    sigma = prior.draw("sigma", stats.halfnorm(0, data["sigma_scale"]))
    ar, shape = [1, -data.get("rho", 1)], (prior.count, size)
    level = signal.lfilter([1], ar, prior.rng.normal(0, tau, shape))
    # Half the levels are drawn around the data, or a small sigma would give unbounded weights.
    level[::2] = prior.rng.normal(data["y"], sigma, shape)[::2]
    shocks = signal.lfilter(ar, [1], level)
    own = stats.norm.logpdf(shocks, 0, tau).sum(axis=1)
    prior.logp += own if centred else own + size * np.log(tau[:, 0])
    prior.values |= {} if centred else {"z": shocks / tau}
    prior.finish(stats.norm.logpdf(data["y"], level, sigma), level, data["cuts"], level=level)
    prior.log_correction = own - np.logaddexp(own, prior.log_likelihood)


def shares(prior, data, size):
    share = prior.rng.dirichlet(data["concentration"], prior.count)
    prior.logp = np.log(share) @ (data["concentration"] - 1)
    total = share @ data["prices"][:, None]
    prior.finish(data["y"] * np.log(share), share, data["cuts"], share=share, total=total)


def binomial(prior, data, size, centred):
    mu, tau, theta = groups(prior, data, size, centred)
    terms = stats.binom.logpmf(data["y"], data["trials"], p := special.expit(theta))
    prior.finish(terms, p, data["cuts"], np.hstack([mu, tau]), theta=theta, p=p)


def glm(prior, data, is_logistic):
    beta = prior.draw("beta", stats.norm(0, data["beta_scale"]), 2)
    inverse, family = (special.expit, stats.bernoulli) if is_logistic else (np.exp, stats.poisson)
    fitted, predicted = (inverse(beta[:, :1] + beta[:, 1:] * data[x]) for x in ("x", "new_x"))
    terms = family.logpmf(data["y"], fitted)
    prior.finish(terms, predicted, data["cuts"], beta, predicted=predicted)


def product(prior, data, size):
    gamma = stats.gamma(data["prior_shape"], scale=1 / data["prior_rate"])
    factor = prior.draw("factor", gamma, size)
    multiplier = prior.draw("multiplier", stats.lognorm(data["log_sd"]))
    terms = stats.poisson.logpmf(data["y"], factor * data["exposure"])
    prior.finish(terms, factor, data["cuts"], product=multiplier * factor.prod(1, keepdims=True))


SMALL = [
    (hierarchy, (4, True)),
    (hierarchy, (4, False)),
    (rates, (4,)),
    (regression, (3,)),
    (series, (4, True)),
    (series, (4, False)),
    (shares, (4,)),
    (binomial, (4, True)),
    (binomial, (4, False)),
    (glm, (True,)),
    (glm, (False,)),
    (product, (3,)),
]


def sample(simulate, posterior, count):
    prior = Prior(count)
    simulate(prior, posterior.data, *posterior.form.options)
    return prior, special.softmax(prior.log_likelihood + prior.log_correction)


@pytest.fixture(scope="module", params=SMALL, ids=lambda one: f"{one[0].__name__}{one[1]}")
def small(request):
    """The first posterior whose data are weak enough for its prior to be a good proposal."""
    simulate, options = request.param
    for seed in itertools.count():
        posterior = FAMILIES[simulate.__name__](np.random.default_rng(seed), options)
        weights = sample(simulate, posterior, 5000)[1]
        if 1 / (weights @ weights) > 100:
            return simulate, posterior


def test_every_family_is_tested():
    assert {simulate.__name__ for simulate, _ in SMALL} == set(FAMILIES)


def test_the_truth_agrees_with_importance_sampling(small):
    prior, weights = sample(*small, 200_000)
    assert set(prior.values) == set(small[1].truth)
    for name, (mean, sd) in small[1].truth.items():
        z = (prior.values[name] - mean) / sd
        for gaps in (z, z**2 - 1):
            error = np.sqrt(weights**2 @ gaps**2)
            assert (np.abs(weights @ gaps) < 4.5 * error).all(), name
            assert (error < 0.15).all(), name


def test_the_model_is_the_one_that_was_sampled(small):
    prior, weights = sample(*small, 100)
    model = remove_value_transforms(small[1].form.build(small[1].data))
    named = [*model.free_RVs, *model.deterministics]
    assert {one.name for one in named} == set(small[1].truth)
    outputs = [model.logp(), *model.replace_rvs_by_values(named)]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars)
    constants = []
    for i in np.argsort(weights)[-4:]:
        point = {v.name: prior.values[v.name][i].reshape([-1] * v.ndim) for v in model.free_RVs}
        logp, *values = evaluate(point)
        constants.append(logp - prior.logp[i] - prior.log_likelihood[i])
        for variable, value in zip(named, values, strict=True):
            np.testing.assert_allclose(np.ravel(value), prior.values[variable.name][i], atol=1e-10)
    assert np.ptp(constants) < 1e-6


@pytest.mark.parametrize(
    "family", ["hierarchy", "rates", "regression", "series", "binomial", "glm"]
)
def test_a_finer_and_wider_grid_changes_nothing(family, monkeypatch):
    first = FAMILIES[family](np.random.default_rng(0))
    monkeypatch.setattr(grid, "NODES", {1: 700, 2: 150})
    monkeypatch.setattr(grid, "DROP", 30.0)
    second = FAMILIES[family](np.random.default_rng(0))
    for name, moments in first.truth.items():
        assert (np.abs(np.subtract(moments, second.truth[name])) < 1e-3 * moments[1]).all(), name
    np.testing.assert_allclose(first.data["cuts"], second.data["cuts"], atol=1e-3)


def test_a_fit_does_not_depend_on_earlier_cases():
    one, other = (FAMILIES["regression"](np.random.default_rng(seed), (3,)) for seed in (0, 1))
    used = Template(other)
    used.fit(other.data, 13, 0.001, np.random.default_rng(1))
    first, second = (
        template.fit(one.data, 20, 0.01, np.random.default_rng(0))
        for template in (used, Template(one))
    )
    np.testing.assert_array_equal(first.hist, second.hist)


def test_the_table_the_draws_and_the_flags_are_scored_apart():
    # Against a standard normal: right, wrong in the table, in the draws, in the fit, and untrusted.
    table = {
        "mean": [0, 0.4, 0, 0, 9],
        "sd": [1] * 5,
        "mcse_mean": [0.1] * 5,
        "mcse_sd": [0.1] * 5,
        "reliable": [1, 1, 1, 1, 0],
        "vi_mean": [0] * 5,
        "vi_sd": [1, 1, 1, 0.5, 1],
    }
    draws = np.outer([-1, 1], [1, 1, 1.4, 1, 9])[None]
    result = {
        "statistics": xr.Dataset(
            {"x": (("statistic__", "i"), list(table.values()))}, {"statistic__": list(table)}
        ),
        "posterior": xr.Dataset({"x": (("chain", "draw", "i"), draws)}),
        "flags": {"x": ["ok"] * 5},
    }
    row = calibration.score_result(result, {"x": (np.zeros(5), np.ones(5))})
    assert [row[term] for term in calibration.FALSE_TERMS] == [1, 1, 1]
    assert [row[term] for term in ("right", "reliable", "mean_covered")] == [3, 4, 3]
