"""The generated posteriors' gradients and true moments, each against another computation."""

import numpy as np
import pytest
from scipy import interpolate, optimize, special, stats

from benchmarks import densities, large
from benchmarks.generated import multiscale, traps
from benchmarks.generated.cases import FAMILIES, generate
from benchmarks.generated.fits import mean_field_optimum
from benchmarks.generated.one_way import OneWay
from benchmarks.generated.posterior import Posterior, Truth, Unsuitable
from benchmarks.generated.quadrature import integrate

SMALL = dict.fromkeys(FAMILIES, 6) | {"multiscale": (4, 3), "factors": (4, 3), "counts": 40}
PRIORS = {
    "half-normal": stats.halfnorm,
    "half-Cauchy": stats.halfcauchy,
    "exponential": stats.expon,
}


def draw(family, seed, size=None):
    return FAMILIES[family](np.random.default_rng(seed), size or SMALL[family])


def find(family, *words, size=None):
    """The first small posterior whose description has all these words."""
    for seed in range(500):
        posterior = draw(family, seed, size)
        if set(words) <= set(posterior.description.replace(",", "").split()):
            return posterior
    raise LookupError(words)


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def assert_moments(posterior, logp, means, variances=0.0, tolerance=3e-4):
    weights = special.softmax(logp)
    mean = weights @ means
    if np.ndim(variances) == 2:
        variances = variances[:, None] * np.eye(len(mean))
    cov = np.cov(means.T, aweights=weights, ddof=0) + (weights * np.transpose(variances)).sum(-1)
    sd = np.sqrt(np.diag(cov))
    if getattr(posterior, "corr", None) is not None:
        np.testing.assert_allclose(posterior.corr, cov / np.outer(sd, sd), atol=3 * tolerance)
    np.testing.assert_allclose((mean - posterior.mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(posterior.sd, sd, rtol=tolerance)


def gaussian_part(posterior, fixed, values):
    """Log mass, means and covariance given some coordinates, read from the density alone."""
    free = np.delete(np.arange(len(posterior.mean)), fixed)
    x = posterior.mean.copy()
    x[fixed] = values
    slope = posterior.density(x)[1][free]
    precision = [slope - posterior.density(x + move)[1][free] for move in np.eye(len(x))[free]]
    cov, variances = np.linalg.inv(precision), np.zeros((len(x), len(x)))
    x[free] += cov @ slope
    variances[np.ix_(free, free)] = cov
    return posterior.density(x)[0] + 0.5 * np.linalg.slogdet(cov)[1], x, variances


def gaussian_parts(posterior, fixed, nodes):
    parts = [gaussian_part(posterior, fixed, node) for node in nodes]
    return [np.array(column) for column in zip(*parts, strict=True)]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_matches_differences(family, seed):
    posterior = draw(family, seed)
    x = posterior.mean + 0.3 * posterior.sd * np.random.default_rng(0).normal(
        size=len(posterior.sd)
    )
    rises = [
        posterior.density(x + move)[0] - posterior.density(x - move)[0]
        for move in np.diag(1e-6 * posterior.sd)
    ]
    expected = np.array(rises) / 2e-6
    np.testing.assert_allclose(
        posterior.density(x)[1] * posterior.sd, expected, atol=1e-5 * abs(expected).max()
    )


@pytest.mark.parametrize("seed", range(4))
def test_normal_truth_matches_its_curvature(seed):
    posterior = draw("normal", seed)
    assert_moments(posterior, *gaussian_parts(posterior, [], [[]]))


@pytest.mark.parametrize(
    ("family", "words"),
    [
        ("skewed", ["1", "common"]),
        ("skewed", ["0"]),
        ("heavy", ["joint", "spectrum"]),
        ("heavy", ["separate", "chain"]),
        ("banana", ["pair"]),
    ],
)
def test_shape_truth_matches_a_grid(family, words):
    posterior = find(family, *words, size=2)
    # The grid follows the curvature at the mode, so that it resolves a thin ridge.
    found = optimize.minimize(
        lambda u: -posterior.density(posterior.mean + posterior.sd * u)[0], np.zeros(2)
    )
    mode = posterior.mean + posterior.sd * found.x
    hessian = optimize.approx_fprime(mode, lambda x: -posterior.density(x)[1], 1e-6 * posterior.sd)
    t = mesh(*[np.linspace(-5.5, 5.5, 121)] * 2)
    points = mode + np.sinh(t) @ np.linalg.inv(np.linalg.cholesky(hessian))
    with np.errstate(over="ignore"):
        logp = np.array([posterior.density(point)[0] for point in points])
    assert_moments(posterior, logp + np.log(np.cosh(t)).sum(axis=1), points)


@pytest.mark.parametrize("prior", ["flat", "conjugate"])
def test_regression_truth_matches_a_grid(prior):
    posterior = find("regression", prior)
    nodes = posterior.mean[-1] + posterior.sd[-1] * np.linspace(-6, 16, 100)
    assert_moments(posterior, *gaussian_parts(posterior, [-1], nodes))


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("form", ["centred", "non-centred"])
def test_hierarchy_truth_matches_a_grid(form, prior):
    posterior = find("hierarchy", form, prior)
    nodes = posterior.mean[1] + np.linspace(-14, 5, 150)
    assert_moments(posterior, *gaussian_parts(posterior, [1], nodes))
    assert list(posterior.hints.governing) == ([1] if form == "centred" else [])


@pytest.mark.parametrize(
    ("family", "words", "size"),
    [("multiscale", ["one-way", "non-centred"], (2, 2)), ("series", [], 30)],
)
def test_two_scale_truth_matches_a_grid(family, words, size):
    posterior = find(family, *words, size=size)
    t = mesh(*[np.linspace(-3.4, 2.6, 31)] * 2)
    nodes = posterior.mean[:2] + posterior.sd[:2] * np.sinh(t)
    logp, *moments = gaussian_parts(posterior, [0, 1], nodes)
    assert_moments(posterior, logp + np.log(np.cosh(t)).sum(axis=1), *moments)


@pytest.mark.parametrize("noise", ["known", "unknown"])
@pytest.mark.parametrize("forms", ["centred/centred", "non-centred/centred"])
@pytest.mark.parametrize("layout", ["crossed", "nested"])
def test_strata_match_dense_algebra(layout, forms, noise, monkeypatch):
    seen = []

    def record(conditional, start, within):
        seen[:] = conditional, start, within
        means = conditional(start[None])[1][0]
        return Truth(means, np.ones_like(means))

    monkeypatch.setattr(multiscale, "integrate", record)
    posterior = find("multiscale", layout, forms, noise)
    conditional, start, within = seen
    nodes = start + np.random.default_rng(0).normal(size=(6, len(start)))
    logp, *moments = conditional(nodes)
    dense_logp, means, cov = gaussian_parts(posterior, np.arange(len(start)), nodes)
    np.testing.assert_allclose(logp - logp[0], dense_logp - dense_logp[0], atol=1e-6)
    np.testing.assert_allclose(moments, [means, np.einsum("nii->ni", cov)], rtol=1e-6, atol=1e-9)
    apart = ~np.eye(cov.shape[1], dtype=bool)
    np.testing.assert_allclose(within(nodes, np.ones(6))[apart], cov.sum(axis=0)[apart], atol=1e-6)


def test_count_series_truth_matches_importance_sampling():
    posterior, rng = draw("counts", 1, 3), np.random.default_rng(0)
    log_step = posterior.mean[0] + posterior.sd[0] * rng.standard_t(4, 30_000)
    shocks = rng.standard_normal((len(log_step), 3))
    paths = np.exp(log_step)[:, None] * 1.3 * np.cumsum(shocks, axis=1)
    points = np.c_[log_step, paths]
    proposal = stats.t(4, posterior.mean[0], posterior.sd[0]).logpdf(log_step) - 3 * log_step
    with np.errstate(all="ignore"):
        logp = np.nan_to_num([posterior.density(point)[0] for point in points], nan=-np.inf)
    assert_moments(posterior, logp - proposal + (shocks**2).sum(axis=1) / 2, points, tolerance=0.04)


def test_the_long_walks_truth_matches_dense_algebra():
    case = large.walk(size := 300, np.random.default_rng(0))
    y, difference = case.model["y"].tag.observations.data, np.diff(np.eye(size), axis=0)
    rows = []
    for node in case.mean[:2] + case.sd[:2] * mesh(*[np.linspace(-6, 6, 11)] * 2):
        step, noise = np.exp(2 * node)
        cov = np.linalg.inv(difference.T @ difference / step + np.eye(size) / noise)
        mean = cov @ y / noise
        logp = np.linalg.slogdet(cov)[1] - y @ (y - mean) / noise - step - noise
        logp = logp / 2 + node.sum() - node @ [size - 1, size]
        rows.append((logp, np.r_[node, mean], np.r_[0, 0, np.diag(cov)]))
    assert_moments(case, *map(np.array, zip(*rows, strict=True)), tolerance=3e-3)


def test_quadrature_matches_three_mixed_log_gammas():
    shapes, mixing = np.array([1.0, 3.0, 40.0]), np.array([[1, 0, 0], [0.3, 1, 0], [0, 0.1, 1]])

    def conditional(nodes):
        z = nodes @ np.linalg.inv(mixing).T
        return (shapes * z - np.exp(z)).sum(axis=1), nodes, np.zeros_like(nodes)

    mean, sd, _ = integrate(conditional, np.zeros(3))
    np.testing.assert_allclose(mean, mixing @ special.digamma(shapes), atol=1e-5)
    np.testing.assert_allclose(sd**2, mixing**2 @ special.polygamma(1, shapes), rtol=1e-4)


def test_quadrature_refuses_a_variance_owned_by_a_rare_region():
    def conditional(nodes):
        # Most of the mean of exp(4 u) comes from u > 3.7, which has mass 1e-4.
        return -0.5 * nodes[:, 0] ** 2, np.zeros_like(nodes), np.exp(4 * nodes)

    with pytest.raises(Unsuitable, match="negligible mass"):
        integrate(conditional, np.zeros(1))


@pytest.mark.parametrize("form", ["centred", "non-centred"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_count_truth_matches_a_grid(family, form, monkeypatch):
    seen, join = [], OneWay.posterior

    def record(prior, description, likelihood, *rest):
        seen[:] = prior, likelihood
        return join(prior, description, likelihood, *rest)

    monkeypatch.setattr(OneWay, "posterior", record)
    posterior = find(family, form)
    prior, likelihood = seen
    t = mesh(np.linspace(-3.5, 3.5, 41), np.linspace(-4, 2.2, 45))
    nodes = posterior.mean[:2] + posterior.sd[:2] * np.sinh(t)
    mu, tau, z = nodes[:, :1], np.exp(nodes[:, 1:]), np.linspace(-6, 6, 401)
    theta, knots = mu + tau * z, np.linspace(-40, 15, 500)
    logp = stats.norm.logpdf(mu, scale=prior.mu_sd) + np.log(tau)
    logp += PRIORS[prior.scale_prior.kind].logpdf(tau, scale=prior.scale_prior.width)
    means, variances = [nodes], [np.zeros_like(nodes)]
    for group in np.eye(SMALL[family]):
        own = interpolate.CubicSpline(
            knots, [likelihood(knot * group)[0] @ group for knot in knots]
        )
        joint = own(theta.clip(knots[0], knots[-1])) - 0.5 * z**2
        mass = special.logsumexp(joint, axis=1, keepdims=True)
        weights, effect = np.exp(joint - mass), theta if prior.centred else z
        logp += mass
        means.append((weights * effect).sum(axis=1, keepdims=True))
        variances.append((weights * (effect - means[-1]) ** 2).sum(axis=1, keepdims=True))
    logp = logp[:, 0] + np.log(np.cosh(t)).sum(axis=1)
    assert_moments(posterior, logp, np.hstack(means), np.hstack(variances))


@pytest.mark.parametrize("family", ["mixture", "step", "angle"])
def test_trap_truth_matches_a_grid(family, monkeypatch):
    monkeypatch.setattr(traps, "_in_company", lambda rng, trap, dim: trap)
    for seed in range(4):
        posterior = draw(family, seed)
        # The first coordinate is independent of the others.
        reach = np.pi if family == "angle" else 200
        edges = np.sinh(np.linspace(-1, 1, 8001) * np.arcsinh(reach))
        points = np.tile(posterior.mean, (8000, 1))
        points[:, 0] += (edges[1:] + edges[:-1]) / 2
        logp = np.array([posterior.density(point)[0] for point in points])
        weights = special.softmax(logp + np.log(np.diff(edges)))
        mean = weights @ points[:, 0]
        assert mean == pytest.approx(posterior.mean[0], abs=2e-3)
        assert weights @ (points[:, 0] - mean) ** 2 == pytest.approx(posterior.sd[0] ** 2, rel=3e-3)


def test_plateau_truth_matches_a_grid():
    posterior = find("plateau", "non-centred")
    nodes = np.linspace(-100, 8, 700)
    assert_moments(posterior, *gaussian_parts(posterior, [0], nodes))


def test_mean_field_optimum_of_a_log_gamma():
    shape = np.array([2.0, 30.0])
    posterior = Posterior(
        "log gammas",
        lambda x: (shape @ x - np.exp(x).sum(), shape - np.exp(x)),
        special.digamma(shape),
        np.sqrt(special.polygamma(1, shape)),
        np.full(2, np.inf),
    )
    mean, sd = mean_field_optimum(posterior, np.random.default_rng(0))
    # The ELBO is shape m - exp(m + s^2 / 2) + log s.
    np.testing.assert_allclose(sd, shape**-0.5, rtol=0.05)
    np.testing.assert_allclose(mean, np.log(shape) - 0.5 / shape, atol=0.02)


def test_a_case_depends_on_its_seed_alone():
    first, other, again = (generate("hierarchy", seed) for seed in (5, 6, 5))
    np.testing.assert_array_equal(first.fit.mean, again.fit.mean)
    np.testing.assert_array_equal(first.posterior.sd, again.posterior.sd)
    assert first.posterior.mean[0] != other.posterior.mean[0]


def test_a_crash_fails_the_run_without_stopping_it(monkeypatch, capsys):
    def fragile(family, seed):
        if seed == 0:
            raise ZeroDivisionError
        return generate(family, seed)

    monkeypatch.setattr(densities, "generate", fragile)
    arguments = "--first 0 --count 2 --families normal --max-evals 2000 --verbose"
    status = densities.main(arguments.split())
    printed = capsys.readouterr()
    assert status == 1
    assert "ZeroDivisionError" in printed.err
    assert "Cases that raised: [0]" in printed.out
    assert printed.out.split()[:2] == [str(len(FAMILIES)), "normal"]
