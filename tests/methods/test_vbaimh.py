import numpy as np
import pytest
from scipy import special, stats

from pymc_vbdiag.methods import acceptance_rate, expected_acceptance_rate, vbaimh
from pymc_vbdiag.methods.vbaimh import Reading, endless_vbaimh, stationary_rate

# Zhao and Marriott's table of expected acceptance rates, by variance ratio.
TABLE = {
    1.1: 0.9697,
    2: 0.7833,
    3: 0.6671,
    4.6: 0.5555,
    6: 0.4937,
    10: 0.3900,
    15: 0.3217,
    19.9: 0.2808,
}


def rate_on_grid(target, proposal):
    """Sum min(p(x) q(y), p(y) q(x)) over a grid."""
    grid = np.linspace(*target.ppf([1e-6, 1 - 1e-6]), 1000)
    flow = np.outer(target.pdf(grid), proposal.pdf(grid))
    return np.minimum(flow, flow.T).sum() * (grid[1] - grid[0]) ** 2


@pytest.mark.parametrize(("ratio", "rate"), TABLE.items())
def test_the_formula_and_the_chain_match_the_papers_table(ratio, rate):
    np.testing.assert_allclose(expected_acceptance_rate([ratio, 1 / ratio]), rate, atol=0.001)
    target = stats.norm(0, ratio**-0.5)
    measured = acceptance_rate(target.logpdf, stats.norm(), steps=40_000, random_seed=0)
    assert measured == pytest.approx(rate, abs=0.01)


@pytest.mark.parametrize("ratio", [1.1, 2, 3])
def test_a_wider_target_has_the_same_rate(ratio):
    target = stats.norm(0, ratio**0.5)
    measured = acceptance_rate(target.logpdf, stats.norm(), steps=200_000, random_seed=0)
    assert measured == pytest.approx(TABLE[ratio], abs=0.02)


@pytest.mark.parametrize("ratio", [0.05, 0.3, 0.8, 1.0, 1.25, 2.0])
def test_the_reading_is_on_the_right_side(ratio):
    target = stats.norm(5, 3 * ratio**0.5)
    reading = vbaimh(target.logpdf, 5, 3, steps=20_000, random_seed=0)
    assert reading.variance == pytest.approx(target.var(), rel=0.08)
    assert reading.matched_rate > 0.95
    assert not reading.skewed
    assert (reading.second_rate > reading.rate) == (ratio > 1)


def test_a_skewed_target_gets_the_skew_factor():
    target, proposal = stats.expon(), stats.norm(1, 3)
    reading = vbaimh(target.logpdf, 1, 3, steps=40_000, random_seed=0)
    plain = proposal.var() * np.tan(np.pi * rate_on_grid(target, proposal) / 4) ** 2
    assert reading.skewed
    assert reading.variance == pytest.approx(0.85 * plain, rel=0.07)


@pytest.mark.parametrize(
    "proposal",
    [stats.gamma(3), stats.gamma(2, scale=2), stats.t(3, 3, 1.5), stats.norm(4, 3)],
    ids=["exact", "wider", "tails", "shifted"],
)
def test_any_marginal_can_be_the_proposal(proposal):
    target = stats.gamma(3)
    measured = acceptance_rate(target.logpdf, proposal, steps=40_000, random_seed=0)
    assert measured == pytest.approx(rate_on_grid(target, proposal), abs=0.015)


def test_a_target_out_of_reach_has_no_reading():
    assert np.isnan(vbaimh(stats.uniform(1e6, 1).logpdf, random_seed=0).variance)


def test_the_seed_fixes_the_reading():
    first, again, other = (vbaimh(stats.norm(0, 0.5).logpdf, random_seed=s) for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": 0}, "sd"),
        ({"mean": np.nan}, "mean"),
        ({"steps": 1}, "steps"),
        ({"steps": 9.5}, "steps"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        vbaimh(stats.norm.logpdf, **options)


@pytest.mark.parametrize("ratio", [3.0, 5.1, 6.9, 19.9])
def test_a_much_wider_normal_is_read_on_every_seed(ratio):
    logp = stats.norm(0, ratio**0.5).logpdf
    readings = [vbaimh(logp, random_seed=seed) for seed in range(30)]
    np.testing.assert_allclose([reading.variance for reading in readings], ratio, rtol=0.15)
    assert not any(reading.skewed for reading in readings)


def test_the_stationary_rate_of_normals_is_the_closed_form():
    ratios, nodes = np.array([0.2, 1.5, 4.0, 30.0]), np.linspace(-30, 31, 6000)[:, None]
    target, proposal = (
        special.softmax(-(nodes**2) / (2 * v), axis=0) for v in (ratios, 1 + 0 * ratios)
    )
    expected = 4 / np.pi * np.arctan(np.minimum(ratios, 1 / ratios) ** 0.5)
    np.testing.assert_allclose(stationary_rate(target, proposal), expected, atol=2e-3)


@pytest.mark.parametrize("variance", [0.3, 0.8, 1.25, 3.0])
def test_endless_chains_read_a_normal_without_noise(variance):
    grid, width = np.linspace(-12, 12, 1201, retstep=True)
    mass = stats.norm(0, variance**0.5).pdf(grid) * width
    reading = Reading(*endless_vbaimh(grid[:, None], mass[:, None], width)[:, 0])
    assert reading.rate == pytest.approx(expected_acceptance_rate(variance), abs=0.005)
    assert reading.variance == pytest.approx(variance, rel=0.02)
