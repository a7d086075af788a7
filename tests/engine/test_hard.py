"""Kinds of model that once ended in long chains, or in no answer."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special

import pymc_vbdiag as pm_vbdiag
from benchmarks.hard.latent import pedigree, traits
from benchmarks.hard.series import mortality
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.engine.disputes import reconsidered
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import judge
from pymc_vbdiag.maps import straightening
from pymc_vbdiag.maps.outposts import Outposts
from pymc_vbdiag.maps.tracing import build_hierarchy
from pymc_vbdiag.methods.centre import locate
from pymc_vbdiag.methods.survey import survey
from pymc_vbdiag.modes.search import search
from pymc_vbdiag.numerics.profile import PROBES, trace_profile
from pymc_vbdiag.probes.findings import Findings
from pymc_vbdiag.probes.tails import Tail
from pymc_vbdiag.sample.drawn import Drawn
from pymc_vbdiag.sample.weighted import Sample
from pymc_vbdiag.samplers.chains.pullback import Pullback
from tests.checks import compiled
from tests.problems import normal, normal_mixture, run, standard

SIDE = 12
CELLS = np.arange(SIDE**2).reshape(SIDE, SIDE)
PAIRS = np.c_[
    [CELLS[1:].ravel(), CELLS[:-1].ravel()], [CELLS[:, 1:].ravel(), CELLS[:, :-1].ravel()]
]


def smooth_field():
    field = pm.Normal("field", shape=CELLS.size)
    pm.Potential(
        "neighbours", -((field[PAIRS[0]] - field[PAIRS[1]]) ** 2).sum() / 2 - field.sum() ** 2 / 2
    )
    return field


def hierarchy_of(model):
    problem, rng = compiled(model).problem, np.random.default_rng(0)
    with problem.target.limit(50_000), np.errstate(all="ignore"):
        centre = locate(problem, standard(problem.dim), rng)
        return problem, build_hierarchy(
            problem, survey(problem, Settings(methods=()), centre, rng), rng
        )


def test_a_field_that_sums_to_zero_has_groups_beside_it_and_a_map_that_follows_its_scales(
    monkeypatch,
):
    with pm.Model() as model:
        own = pm.HalfNormal("own_sd") * pm.Normal("own", shape=CELLS.size)
        wave = np.sin(np.arange(CELLS.size) / 9) + np.random.default_rng(0).normal(
            0, 0.6, CELLS.size
        )
        pm.Normal("y", own + pm.HalfNormal("field_sd") * smooth_field(), 0.3, observed=wave)
    problem, hierarchy = hierarchy_of(model)
    partition = hierarchy.solver.partition
    assert len(partition.structure.dense_terms) == 1
    assert partition.latent[partition.structure.groups].ravel().tolist() == list(
        problem.hints.variables[1]
    )
    density = Pullback(problem.target, problem.dim, hierarchy.transform())
    found = density(points := np.random.default_rng(1).normal(size=(200, problem.dim)))
    step = 1e-6 * np.random.default_rng(2).normal(size=problem.dim)
    rises = density(points + step).value - density(points - step).value
    np.testing.assert_allclose(2 * found.slope @ step, rises, atol=1e-8)
    # The closer a map is, the less the effects disturb the slopes of its scales.
    monkeypatch.setattr(
        straightening,
        "_main_change",
        lambda centre, roots: (np.zeros(len(roots)), 0 * centre.multipliers[0]),
    )
    fixed = Pullback(problem.target, problem.dim, hierarchy.transform())(points)
    own, other = (np.abs(one.slope[:, :2] + points[:, :2]).mean() for one in (found, fixed))
    assert own < 0.7 * other


def test_precise_groups_far_from_the_start_need_no_chains():
    rng = np.random.default_rng(3)
    errors = np.geomspace(0.001, 0.3, 250)
    y = 6 + 2 * rng.normal(size=250)
    with pm.Model() as model:
        mu, spread = pm.Normal("mu", 0, 10), pm.HalfNormal("spread", 3)
        pm.Normal("y", mu + spread * pm.Normal("z", shape=250), errors, observed=y)
    found = pm_vbdiag.fit(model, random_seed=0, quiet=True)["diagnostics"]
    assert found["reliable"].all()
    assert found.attrs["evals"] < 10_000
    assert found["mean"][0] == pytest.approx(y.mean(), abs=0.02)
    assert found["sd"][0] == pytest.approx(y.std() / np.sqrt(250), rel=0.05)


def test_a_search_does_not_climb_the_ridge_of_a_non_centred_scale():
    rng = np.random.default_rng(4)
    basis = rng.normal(size=(100, 20)) / np.arange(1, 21)
    with pm.Model() as model:
        log_noise = basis @ (pm.HalfCauchy("scale", 3) * pm.Normal("z", shape=20))
        pm.Normal("y", 0, pm.math.exp(log_noise), observed=rng.normal(0, np.exp(basis[:, 0])))
    problem = compiled(model).problem
    with problem.target.limit(500_000), np.errstate(all="ignore"):
        home = locate(problem, standard(problem.dim), rng).affine.gaussian
        found = search(problem, home, [], None, rng)
    (summit,) = found.summits
    assert abs(summit.gaussian.mean[0] - home.mean[0]) < 2 * home.sd[0]


def test_nor_does_it_follow_the_noises_of_a_large_model_to_zero():
    with pm.Model() as model:
        traits(np.random.default_rng(1))
    problem, rng = compiled(model).problem, np.random.default_rng(0)
    with problem.target.limit(50_000), np.errstate(all="ignore"):
        home = locate(problem, standard(problem.dim), rng).affine.gaussian
        found = search(problem, home, [], None, rng)
    (summit,) = found.summits
    assert found.elsewhere is None
    assert (np.abs(summit.gaussian.mean - home.mean) < 5 * home.sd)[-16:].all()


def judged_chains(density, tail):
    problem, rng = Problem(Target(density, grad=True), 2), np.random.default_rng(0)
    own = np.array([0])
    drawn = Drawn(
        "chains", Sample.unweighted(rng.normal(size=(2000, 2)), 4), None, hyper=own, untraced=own
    )
    first = judge(problem, drawn, Findings(np.zeros(2, dtype=bool), (tail,)))
    assert Doubt.CONTRADICTED in first.doubts
    return judge(problem, drawn, reconsidered(first))


@pytest.mark.parametrize("is_real", [False, True])
def test_a_remote_line_stands_only_if_the_draws_of_chains_see_it_too(is_real):
    two_modes = normal_mixture([0.5, 0.5], [[0, 0], [11, 0]], sd=1.0)
    profile = trace_profile(
        lambda t: np.logaddexp(-(t**2) / 2, -((t - 11) ** 2) / 2), probes=PROBES
    )
    line = Tail(0, 0.0, 1.0, profile, is_marginal=False, is_remote=True)
    assert bool(judged_chains(two_modes if is_real else normal, line).doubts) == is_real


@pytest.mark.parametrize("is_real", [False, True])
def test_so_does_a_line_that_is_disputed_for_its_shape_alone(is_real):
    two_modes = normal_mixture([0.995, 0.005], [[0, 0], [11, 0]], sd=1.0)
    profile = trace_profile(
        lambda t: np.logaddexp(-(t**2) / 2, -((t - 11) ** 2) / 2 - 5.3), probes=PROBES
    )
    line = Tail(0, 0.0, 1.0, profile, error=np.inf, is_marginal=False)
    assert bool(judged_chains(two_modes if is_real else normal, line).doubts) == is_real


@pytest.mark.parametrize(("place", "stands"), [(-2.5, True), (-12.0, False)])
def test_chains_refute_only_a_marginal_that_has_no_mass_where_they_are(place, stands):
    marginal = Tail(0, place, 2.0, trace_profile(lambda t: -(t**2) / 2), error=0.05)
    assert bool(judged_chains(normal, marginal).doubts) == stands


def test_outposts_have_the_density_of_their_draws():
    rng = np.random.default_rng(0)
    positions, weights = (
        np.r_[rng.normal(size=(50, 2)), [[5, 1], [0, -6]]],
        np.r_[np.ones(50), 9, 9],
    )
    assert Outposts.around_heavy(positions, np.full(52, 1 / 52)) is None
    outposts = Outposts.around_heavy(positions, weights / weights.sum())
    draws = outposts.draw(40_000, rng)
    narrow = -(((draws - [5, 1]) / 0.7) ** 2).sum(axis=1) / 2 - np.log(2 * np.pi * 0.7**2)
    log_mean = special.logsumexp(narrow - outposts.log_proposal(draws)) - np.log(len(draws))
    assert log_mean == pytest.approx(0, abs=0.04)


def test_a_small_costly_model_takes_little_more_than_its_draws():
    def density(x):
        return -x @ x / 2 - 0.02 * (x**4).sum(), -x - 0.08 * x**3

    cheap, costly = (run(density, 5, mean=2.0, hints=Hints(is_opaque=own)) for own in (False, True))
    assert costly.correction.reliable.all()
    assert costly.effort.evals < min(2500, cheap.effort.evals - 500)


def test_a_sharp_product_is_reached_from_afar():
    with pm.Model() as model:
        mortality(np.random.default_rng(1))
    found = pm_vbdiag.fit(model, random_seed=1, quiet=True, max_evals=100_000)
    assert found["diagnostics"]["reliable"].all()
    assert float(found["posterior"]["age"].mean()) == pytest.approx(-4.5, abs=0.05)


@pytest.mark.exhaustive
def test_weights_are_kept_where_a_dense_map_would_make_chains_slow():
    with pm.Model() as model:
        pedigree(np.random.default_rng(1))
    result = pm_vbdiag.fit(model, random_seed=0, quiet=True)
    assert result["diagnostics"].attrs["source"] == "nested_laplace"
    assert pm_vbdiag.summary(result)["reliable"].all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [0, 3, 12])
def test_a_noise_that_large_effects_could_replace_keeps_its_tail(seed):
    with pm.Model() as model:
        pedigree(np.random.default_rng(seed))
    weights = model.rvs_to_values[model["weight"]].eval()
    names = ["level", "genes_sd", "pen_sd", "genes_z", "pen_z"]
    node = model["weight"].owner
    mean = pytensor.function([model[name] for name in names], node.op.dist_params(node)[0])
    designs = np.array([mean(0.0, 1.0, 1.0, unit[:240], unit[240:]) for unit in np.eye(255)])
    genes, pens = (design.T @ design for design in np.split(designs, [240]))
    # Given the three scales the weights are normal, so quadrature gives the noise's marginal.
    grid, heights = np.arange(0.02, 1.6, 0.04), []
    for genes_sd, pen_sd in itertools.product(grid, grid[::2]):
        spectrum, axes = np.linalg.eigh(1 + genes_sd**2 * genes + pen_sd**2 * pens)
        variances = spectrum + grid[:, None] ** 2
        misfits = (np.log(variances) + (weights @ axes) ** 2 / variances).sum(axis=1)
        heights.append(-(misfits + genes_sd**2 + pen_sd**2 + grid**2) / 2)
    mass = special.softmax(heights).sum(axis=0)
    sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
    result = pm_vbdiag.fit(model, random_seed=0, max_evals=420_000, quiet=True)
    assert pm_vbdiag.summary(result, "noise")["sd"].item() == pytest.approx(sd, rel=0.15)
