import numpy as np
from scipy import special, stats

from pymc_vbdiag.numerics.profile import trace_profile
from pymc_vbdiag.numerics.tabulated import Tabulated

LEVELS = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 0.9999])


def test_a_laplace_density_is_exact():
    table = Tabulated(np.array([-50.0, 0.0, 50.0]), np.array([-47.0, 3.0, -47.0]))
    np.testing.assert_allclose(x := table.ppf(LEVELS), stats.laplace.ppf(LEVELS), atol=1e-9)
    np.testing.assert_allclose(table.logpdf(x), stats.laplace.logpdf(x))
    np.testing.assert_allclose(table.normal_scores(x), special.ndtri(LEVELS), atol=1e-9)
    np.testing.assert_allclose(table.tempered(0.5).ppf(LEVELS), 2 * x, atol=1e-6)


def test_a_profile_keeps_its_quantiles():
    table = Tabulated.of(trace_profile(lambda t: 2 * t - np.exp(t)))
    np.testing.assert_allclose(table.ppf(LEVELS), stats.loggamma(2).ppf(LEVELS), atol=0.1)
