import numpy as np
import pytest
from scipy import integrate, stats

from pymc_vbdiag.numerics.profile import PROBES, trace_profile, trace_profiles

DENSITIES = {
    "normal": (stats.norm(), 0.005),
    "narrow": (stats.norm(0.3, 1e-3), 0.005),
    "wide": (stats.norm(0, 300), 0.005),
    "distant": (stats.norm(200, 1), 0.005),
    "log gamma": (stats.loggamma(1), 0.03),
    "skew normal": (stats.skewnorm(5), 0.03),
    "gamma": (stats.gamma(3, -3), 0.03),
    "inverse gamma": (stats.invgamma(8, -2.5, 17), 0.03),
    "beta": (stats.beta(2, 5, -1, 6), 0.03),
    "half normal": (stats.halfnorm(-0.8), 0.05),
    "uniform": (stats.uniform(-1, 3), 0.05),
    "laplace": (stats.laplace(0.4), 0.05),
    "student t 10": (stats.t(10), 0.03),
    "student t 3": (stats.t(3), 0.05),
    "student t 5": (stats.t(5), 0.05),
}


@pytest.mark.parametrize(("law", "tolerance"), DENSITIES.values(), ids=DENSITIES)
def test_moments_match_the_closed_form(law, tolerance):
    profile = trace_profile(lambda t: law.logpdf(t) + 1234.5)
    assert profile.closed and not profile.heavy_tailed
    assert profile.variance == pytest.approx(law.var(), rel=tolerance)
    assert profile.mean == pytest.approx(law.mean(), abs=tolerance * law.std())


def test_profiles_traced_in_step_equal_those_traced_alone():
    laws = [law for law, _ in DENSITIES.values()]

    def logp(owners, positions):
        return np.array([laws[i].logpdf(t) for i, t in zip(owners, positions, strict=True)])

    for law, profile in zip(laws, trace_profiles(logp, [()] * len(laws)), strict=True):
        alone, places = trace_profile(law.logpdf), law.ppf([0.1, 0.5, 0.9])
        np.testing.assert_allclose(profile.nodes, alone.nodes)
        np.testing.assert_allclose(profile.logpdf(places), alone.logpdf(places))
        assert profile.remainder == pytest.approx(alone.remainder)


@pytest.mark.parametrize("law", [stats.cauchy(), stats.t(2)], ids=["cauchy", "student t 2"])
def test_a_heavy_tail_has_no_variance(law):
    profile = trace_profile(law.logpdf)
    assert profile.heavy_tailed and not profile.closed


def mixture(share, centre, width):
    def logp(t):
        far = np.log(share) + stats.norm.logpdf(t, centre, width)
        return np.logaddexp(np.log1p(-share) + stats.norm.logpdf(t), far)

    return logp, 1 - share + share * (width**2 + (1 - share) * centre**2)


def test_a_tail_is_followed_onto_a_deep_plateau():
    logp, variance = mixture(1e-4, 0, 100)
    assert trace_profile(logp).variance == pytest.approx(variance, rel=0.03)


def test_probes_find_a_mode_beyond_a_deep_valley():
    logp, variance = mixture(0.05, 20, 0.7)
    assert trace_profile(logp).variance == pytest.approx(1, rel=0.01)
    assert trace_profile(logp, probes=PROBES).variance == pytest.approx(variance, rel=0.02)


def test_the_density_is_normalised_and_follows_the_truth():
    law = stats.loggamma(2)
    profile = trace_profile(lambda t: law.logpdf(t) - 50)
    grid = np.linspace(-30, 30, 20_001)
    assert integrate.trapezoid(np.exp(profile.logpdf(grid)), grid) == pytest.approx(1, abs=0.005)
    bulk = law.ppf(np.linspace(0.02, 0.98, 25))
    np.testing.assert_allclose(profile.logpdf(bulk), law.logpdf(bulk), atol=0.1)


@pytest.mark.parametrize(
    "logp",
    [
        lambda t: np.full(len(t), -np.inf),
        lambda t: np.where(t > 0.5, np.nan, -(t**2) / 2),
        np.zeros_like,
    ],
    ids=["impossible", "unknown over much of the mass", "flat"],
)
def test_no_variance_is_claimed_without_grounds(logp):
    with np.errstate(all="ignore"):
        assert not trace_profile(logp).closed


def test_the_node_limit_holds_and_no_node_is_paid_for_twice():
    asked = []

    def logp(t):
        asked.extend(t)
        return stats.cauchy.logpdf(t)

    trace_profile(logp, max_nodes=8)
    assert len(set(asked)) == len(asked) <= 8
