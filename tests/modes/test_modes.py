"""Several modes of NumPy densities, against their closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_vbdiag
from benchmarks.calibration import run_case
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.modes.climbs import Frame, climb
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.modes.peaks import Peaks
from pymc_vbdiag.modes.strata import strata
from pymc_vbdiag.modes.symmetries import Symmetry
from pymc_vbdiag.sample.bridge import bridge_sampling
from pymc_vbdiag.sample.weighted import Sample
from tests.checks import check, compiled
from tests.fits import mean_field
from tests.problems import assert_honest, funnel, log_gamma, normal_mixture, run, standard

MEANS = [[-3, -3, 1], [4, 4, 1]]
PAIR = Hints(variables=(np.arange(2),), shapes=((2,),))


@pytest.mark.parametrize("sd", [0.02, 0.5, 1.7])
def test_each_mode_counts_by_its_mass_however_far_apart_they_are(sd):
    found = run(normal_mixture([0.3, 0.7], MEANS, sd), 3, mean=MEANS[0], sd=sd)
    assert_honest(found.correction, 0, 1.9, np.sqrt(sd**2 + 0.21 * 49))
    assert_honest(found.correction, 2, 1.0, sd)
    assert found.correction.covariance.matrix[0, 1] == pytest.approx(0.21 * 49, rel=0.05)
    assert (np.abs(found.modes.shares - [0.3, 0.7]) < 4 * found.modes.errors + 0.005).all()
    assert found.log_integral.value == pytest.approx(0, abs=0.03)
    first = found.correction.draws[found.correction.returned.modes == 0, 0]
    assert len(first) == pytest.approx(300, abs=15) and first.mean() < -2.5


def test_a_local_check_stays_in_its_mode():
    found = run(normal_mixture([0.3, 0.7], MEANS, 0.05), 3, mean=MEANS[0], sd=0.05, restarts=0)
    assert_honest(found.correction, 0, -3, 0.05)


def test_a_start_in_a_mode_without_mass_is_left():
    found = run(normal_mixture([1e-12, 1], [[-4], [5]]), 1, mean=-4)
    assert_honest(found.correction, 0, 5, 0.5)
    np.testing.assert_allclose(found.modes.shares, [0, 1], atol=1e-9)
    assert (found.correction.returned.modes == 1).all()


def test_a_light_mode_counts_if_it_is_far_enough_to_move_the_sd():
    found = run(normal_mixture([1 - 1e-4, 1e-4], [[-3], [3]], 0.03), 1, mean=-3, sd=0.03)
    assert found.correction.moments.sd[0] == pytest.approx(np.hypot(0.03, 0.06), rel=0.05)


@pytest.mark.exhaustive
def test_the_error_of_a_share_is_part_of_that_of_what_it_moves():
    runs = [run(normal_mixture([0.5, 0.5], MEANS), 3, mean=MEANS[0], seed=s) for s in range(20)]
    means, errors = np.transpose(
        [(r.correction.moments.mean[0], r.correction.moments.mcse_mean[0]) for r in runs]
    )
    assert np.mean(np.abs(means - 0.5) < 2 * errors) > 0.8


@pytest.mark.parametrize("image", [[3, -2], [2, -3]], ids=["swap", "sign"])
def test_an_image_under_a_symmetry_counts_in_the_evidence_alone(image):
    found = run(normal_mixture([0.5, 0.5], [[-2, 3], image]), 2, mean=[-2, 3], hints=PAIR)
    assert_honest(found.correction, 0, -2, 0.5)
    assert len(found.relabelled) == 1
    assert found.log_integral.value == pytest.approx(0, abs=0.03)


def test_an_image_that_the_priors_tilt_is_a_mode():
    found = run(normal_mixture([0.6, 0.4], [[-2, 3], [2, -3]]), 2, mean=[-2, 3], hints=PAIR)
    assert_honest(found.correction, 0, -0.4, np.sqrt(0.25 + 0.24 * 16))


@pytest.mark.parametrize("governing", [(), (0,)])
def test_a_funnel_has_one_mode(governing):
    found = run(funnel, 5, governing=governing, restarts=20)
    assert found.modes.starts >= 20 and len(found.modes.shares) == 1


def test_a_curved_ridge_has_one_mode():
    def banana(x):
        off = (x[1] - 4 * x[0] ** 2) / 0.1
        return -(x[0] ** 2 + off**2) / 2, np.array([80 * off * x[0] - x[0], -10 * off])

    assert len(run(banana, 2, max_evals=50_000).modes.shares) == 1


def test_a_search_that_the_budget_ends_leaves_only_what_it_could_move_unreliable():
    def waves(x):
        return 30 * np.cos(40 * x[0]) - x @ x / 2, -x - [1200 * np.sin(40 * x[0]), 0]

    found = run(waves, 2, sd=0.01, max_evals=4000)
    assert list(found.correction.reliable) == [False, True]


def test_climbs_reach_the_peak_of_a_badly_scaled_density():
    scales, rng = np.geomspace(0.01, 30, 6), np.random.default_rng(0)

    def density(x):
        value, gradient = log_gamma(3.0)(x / scales)
        return value, gradient / scales

    frame = Frame.of(Gaussian(np.zeros(6), 3 * scales), np.arange(6), 5 * scales)
    with np.errstate(all="ignore"):
        ends = climb(Target(density, grad=True), frame, rng.normal(0, 2, (20, 6)) * scales, 200)
    assert ends.converged.all()
    np.testing.assert_allclose(ends.points / scales, np.log(3), atol=0.1)


def test_the_parts_of_a_density_add_up_to_it_and_have_its_gradient():
    whole, points = (
        Target(log_gamma(2.0), grad=True),
        standard(3).draw(20, np.random.default_rng(0)),
    )
    gaussians = [standard(3), Gaussian(np.ones(3), np.tril(np.ones((3, 3))))]
    (first, slopes), (second, others) = (
        part(points) for part in strata(whole, gaussians, np.arange(2.0))
    )
    values, gradients = whole(points)
    np.testing.assert_allclose(np.logaddexp(first, second), values)
    share = np.exp(first - values)[:, None]
    np.testing.assert_allclose(share * slopes + (1 - share) * others, gradients, atol=1e-10)
    assert whole.evals == 60


def test_every_relabelling_of_a_point_is_brought_to_the_same_one():
    symmetry = Symmetry(
        "permutation", np.roll(np.eye(3), 1, 0), [np.array([[0, 1, 2]]), np.array([[3, 4]])]
    )
    labelling = Labelling.of([symmetry], Gaussian(np.array([-3, 0, 3, 1, 0.0]), np.ones(5)))
    points = labelling.pivot.draw(50, np.random.default_rng(0))
    chosen = labelling(points)
    swap = symmetry._replace(matrix=np.eye(3)[[1, 0, 2]])
    for image in (symmetry.apply(points), swap.apply(points)):
        np.testing.assert_allclose(labelling(image), chosen, atol=1e-12)
    assert labelling.keeps(points).mean() > 0.9
    assert labelling.log_count == pytest.approx(np.log(6))


def test_bridge_sampling_gives_an_integral_within_its_error():
    def log_density(x):
        return (2 * x - np.exp(x)).sum(axis=1) + 5

    gaps = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        sample = Sample.unweighted(np.log(stats.gamma(2).rvs((2000, 4), rng)), chains=4)
        value, error = bridge_sampling(log_density, sample, 1000, rng)
        gaps.append((value - 5) / error)
    assert 0.6 < np.sqrt(np.mean(np.square(gaps))) < 1.5


def test_a_priors_own_narrow_mode_is_found():
    with pm.Model() as model:
        narrow, wide = (
            pm.MvNormal.dist([m, m], np.eye(2) * sd**2) for m, sd in ((-3, 0.01), (4, 0.4))
        )
        pm.Mixture("x", [0.3, 0.7], [narrow, wide])
    result = check(mean_field(model, 4.0, 0.4))
    np.testing.assert_allclose(result["modes"]["mass"], [0.7, 0.3], atol=0.02)


@pytest.fixture(scope="module")
def root():
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("square", pm.Normal("x", 0.3, 2) ** 2), 0.3, observed=4.0)
    return model


def test_each_draw_has_its_mode_and_its_density_and_none_fills_the_valley(root):
    result = check(mean_field(root, -2.0, 0.1))
    x, own = result["posterior"]["x"].values, result["sample_stats"]
    np.testing.assert_array_equal(own["mode"], x > 0)
    np.testing.assert_allclose(
        own["lp"], stats.norm.logpdf(x, 0.3, 2) + stats.norm.logpdf(4, x**2, 0.3)
    )
    drawn = pymc_vbdiag.corrected_approx(result, root, random_seed=0).sample(200, random_seed=0)[
        "posterior"
    ]["x"]
    assert np.abs(drawn).min() > 1.5


def test_modes_are_reported_where_only_a_deterministic_is(root):
    result = check(mean_field(root, -2.0, 0.1), var_names="square")
    np.testing.assert_allclose(result["modes"]["mass"], special.softmax([-0.15, 0.15]), atol=0.01)
    assert "the main one is at other values of x" in result["diagnostics"].attrs["verdict"]


@np.errstate(all="ignore")
def test_a_peak_that_is_still_unconfirmed_is_measured_where_its_climb_ended(monkeypatch):
    def ridge(x):
        gap = (x[1] - x[0] ** 2) / 0.05**2
        return -(x[0] ** 2 + gap**2 * 0.05**2) / 2, np.array([x[0] * (2 * gap - 1), -gap])

    monkeypatch.setattr("pymc_vbdiag.modes.peaks.CONFIRMING_STEPS", 6)
    target, start = Target(ridge, grad=True), np.array([6.0, 36.0])
    frame = Frame.of(Gaussian(start, np.ones(2)), np.arange(2), np.full(2, 10.0))
    (peak,) = Peaks(target, frame, np.arange(2), start, target.at(start)[0]).found
    assert 1.5 < peak.point[0] < 5.9
    np.testing.assert_allclose(peak.gaussian.mean, peak.point)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("family", "seed"), [("peak", 400_065), ("peak", 400_073)])
def test_a_plateau_of_low_peaks_beside_the_modes_is_swept(family, seed):
    row = run_case(family, seed)
    assert row["right"] == row["reliable"] == row["elements"]


@pytest.mark.exhaustive
def test_twins_enter_their_slabs_together():
    row = run_case("selection", 400_055)
    assert row["reliable"] >= 6 and not row["false_reliable"]


def test_a_search_that_takes_more_than_the_usual_budget_leaves_enough_for_the_rest():
    found = run(lambda x: (-(x @ x) / 2, -x), 3, restarts=1000, usual_budget=2000)
    assert found.effort.evals > 4000 and found.correction.reliable.all()


@pytest.mark.parametrize("seed", range(3))
def test_a_small_basin_among_many_is_found_although_a_large_one_is_hit_often(seed):
    # One high peak owns the left half. The other is one of twenty on the right.
    centres, heights = np.r_[-5.0, np.linspace(0.25, 9.75, 20)], np.r_[0.0, np.full(20, -30.0)]
    heights[12] = 0.0

    def density(x):
        levels = heights - ((x - centres) / 0.02) ** 2 / 2
        return special.logsumexp(levels), special.softmax(levels) @ (centres - x)[:, None] / 0.02**2

    found = run(density, 1, mean=-5.0, sd=0.02, seed=seed, methods=())
    np.testing.assert_allclose(found.modes.shares, [0.5, 0.5], atol=0.02)


def test_the_machine_code_of_a_mode_gives_what_its_python_does():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [-2, 2], 1.0, shape=3)
    modes = [
        Gaussian(np.full(3, side), np.tril(np.full((3, 3), 0.4)) + np.eye(3))
        for side in (-2.0, 1.0)
    ]
    points = np.random.default_rng(0).normal(0, 3, (20, 3))
    for part in strata(compiled(model).problem.target, modes, np.array([0.0, -1.0])):
        for found, expected in zip(part.density.kernel(points), part(points), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-9)
