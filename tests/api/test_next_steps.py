import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.initial_point import make_initial_point_fn
from pymc.model.fgraph import clone_model

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import get_group, make_container
from tests.fits import mean_field

QUIETLY = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
# These tests take few steps or none, so compiling would be most of their time.
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def edited(result, diagnostics=lambda data: data, posterior=lambda data: data):
    edits = {"diagnostics": diagnostics, "posterior": posterior, "statistics": lambda data: data}
    return make_container({name: edit(get_group(result, name)) for name, edit in edits.items()})


def without_cov(data):
    return data.drop_vars("cov")


def singular(data):
    return data.assign(cov=data["cov"] * 0 + 1)


def unreliable(data):
    return data.assign(reliable=data["param"] != "beta[age]")


def inverse_mass(kwargs, dim):
    return np.array([kwargs["step"].potential.velocity(row) for row in np.eye(dim)])


def starts(kwargs, seeds, **options):
    start = make_initial_point_fn(model=kwargs["model"], overrides=kwargs["initvals"], **options)
    return [start(seed) for seed in seeds]


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def warm(regression, regression_result):
    return pm_vbdiag.nuts_kwargs(regression_result, regression.model, target_accept=0.85)


@pytest.mark.usefixtures("uncompiled")
def test_the_approximation_has_the_corrected_moments(regression, regression_result):
    approx = pm_vbdiag.corrected_approx(regression_result, regression.model)
    diagnostics = regression_result["diagnostics"]
    assert isinstance(approx, pm.FullRank)
    np.testing.assert_allclose(approx.mean.eval(), diagnostics["mean"])
    np.testing.assert_allclose(approx.cov.eval(), diagnostics["cov"], atol=1e-12)
    beta = approx.sample(2000, random_seed=0)["posterior"]["beta"]
    assert list(beta["predictor"].values) == ["intercept", "age", "dose"]
    np.testing.assert_allclose(beta.std(("chain", "draw")), regression.sd[:3], rtol=0.1)


@pytest.mark.usefixtures("uncompiled")
def test_fitting_goes_on_from_the_correction(regression, regression_result):
    approx = pm_vbdiag.corrected_approx(regression_result, regression.model, random_seed=0)
    before = approx.mean.get_value()
    pm.variational.KLqp(approx).fit(20, progressbar=False)
    after = approx.mean.get_value()
    assert (after != before).all()
    assert (np.abs(after - regression.mean) < regression.sd).all()


@pytest.mark.parametrize("options", [{"max_evals": 60}, {"var_names": "beta"}])
def test_an_approximation_needs_every_free_variable_settled(regression, options):
    result = pm_vbdiag.fit(regression.model, random_seed=0, quiet=True, **options)
    with pytest.raises(ValueError, match=r"reliable for every free variable, .* sigma"):
        pm_vbdiag.corrected_approx(result, regression.model)


@pytest.mark.usefixtures("uncompiled")
def test_a_skewed_posterior_gets_its_own_draws():
    with pm.Model() as model:
        pm.Normal("first", 5, 1)
        pm.Poisson("y", pm.Gamma("rate", 0.7, 1, shape=2) * np.array([30, 10]), observed=[0, 2])
    approx = pm_vbdiag.corrected_approx(pm_vbdiag.fit(model, random_seed=0, quiet=True), model)
    draws, shape = approx.sample(3000, random_seed=0)["posterior"], np.array([0.7, 2.7])
    np.testing.assert_allclose(draws["rate"].mean(("chain", "draw")), shape / [31, 11], rtol=0.1)
    np.testing.assert_allclose(
        draws["rate"].std(("chain", "draw")), shape**0.5 / [31, 11], rtol=0.12
    )
    assert draws["first"].mean() == pytest.approx(5, abs=0.1)


def test_nuts_samples_the_posterior_in_few_steps(regression, warm):
    idata = pm.sample(400, tune=100, chains=3, random_seed=0, **QUIETLY, **warm)
    beta = idata["posterior"]["beta"].values.reshape(-1, 3)
    assert (np.abs(beta.mean(axis=0) - regression.mean[:3]) < 0.2 * regression.sd[:3]).all()
    np.testing.assert_allclose(beta.std(axis=0), regression.sd[:3], rtol=0.12)
    # With a diagonal mass matrix, the correlation of -0.95 takes over ten steps a draw.
    assert idata["sample_stats"]["n_steps"].mean() < 6


def test_the_step_has_the_corrected_covariance_and_the_options(regression_result, warm):
    np.testing.assert_allclose(inverse_mass(warm, 4), regression_result["diagnostics"]["cov"])
    assert warm["step"].target_accept == 0.85


def test_each_seed_starts_at_one_whole_corrected_draw(regression_result, warm):
    posterior = regression_result["posterior"]
    draws = np.c_[np.vstack(posterior["beta"].values), np.log(posterior["sigma"].values.ravel())]
    points = [np.r_[point["beta"], point["sigma_log__"]] for point in starts(warm, [0, 1, 2, 0])]
    assert all(np.abs(draws - point).max(axis=1).min() < 1e-12 for point in points)
    assert len(np.unique(points, axis=0)) == 3


@pytest.mark.parametrize(
    ("edit", "choice", "is_dense"),
    [
        (without_cov, "auto", False),
        (singular, "auto", False),
        (unreliable, "auto", False),
        (unreliable, "dense", True),
        (lambda data: data, "diagonal", False),
    ],
)
def test_the_choice_of_mass_matrix(regression, regression_result, edit, choice, is_dense):
    result = edited(regression_result, edit)
    kwargs = pm_vbdiag.nuts_kwargs(result, regression.model, mass_matrix=choice, **UNCOMPILED)
    cov = regression_result["diagnostics"]["cov"].values
    np.testing.assert_allclose(inverse_mass(kwargs, 4), cov if is_dense else np.diag(np.diag(cov)))


@pytest.mark.parametrize(
    ("edit", "message"), [(without_cov, "above 2,000"), (singular, "positive definite")]
)
def test_what_needs_a_covariance_says_so(regression, regression_result, edit, message):
    result = edited(regression_result, edit)
    assert isinstance(pm_vbdiag.corrected_approx(result, regression.model), pm.Empirical)
    with pytest.raises(ValueError, match=message):
        pm_vbdiag.nuts_kwargs(result, regression.model, mass_matrix="dense")


def test_variables_without_draws_start_from_the_gaussian(regression, regression_result):
    result = edited(regression_result, posterior=lambda data: data[["beta"]])
    kwargs = pm_vbdiag.nuts_kwargs(result, regression.model, **UNCOMPILED)
    log_sigma = np.array([point["sigma_log__"] for point in starts(kwargs, range(100))])
    assert abs(log_sigma.mean() - regression.mean[3]) < 0.5 * regression.sd[3]
    assert log_sigma.std() == pytest.approx(regression.sd[3], rel=0.3)


def test_variables_are_matched_by_name(regression_result):
    with pm.Model() as reordered:
        pm.HalfNormal("sigma")
        pm.Normal("beta", shape=3)
    diagnostics, order = regression_result["diagnostics"], [3, 0, 1, 2]
    approx = pm_vbdiag.corrected_approx(regression_result, reordered)
    np.testing.assert_allclose(approx.mean.get_value(), diagnostics["mean"][order])
    np.testing.assert_allclose(approx.std.eval(mode="FAST_COMPILE"), diagnostics["sd"][order])
    kwargs = pm_vbdiag.nuts_kwargs(regression_result, clone_model(reordered), **UNCOMPILED)
    assert [value.name for value in kwargs["step"].vars] == ["beta", "sigma_log__"]


def test_a_minibatch_model_is_sampled_on_the_full_data():
    y = np.random.default_rng(0).normal(2.0, 1.0, size=400)
    with pm.Model() as model:
        low = pm.Normal("low", -5, 0.1)
        # A bound that is itself a variable rules out initial values in unconstrained space.
        mu = pm.Uniform("mu", low, 9)
        pm.Normal("y", mu, 1, observed=pm.Minibatch(y, batch_size=10), total_size=len(y))
    result = pm_vbdiag.check(mean_field(model, [-5, 0], 0.1), random_seed=0, quiet=True)
    kwargs = pm_vbdiag.nuts_kwargs(result, model)
    mu = pm.sample(500, tune=100, chains=1, random_seed=0, **QUIETLY, **kwargs)["posterior"]["mu"]
    assert float(mu.mean()) == pytest.approx(y.mean(), abs=0.015)
    assert float(mu.std()) == pytest.approx(len(y) ** -0.5, rel=0.2)


@pytest.mark.parametrize("function", [pm_vbdiag.corrected_approx, pm_vbdiag.nuts_kwargs])
def test_wrong_arguments(function, regression, regression_fit, regression_result):
    with pm.Model() as resized:
        pm.Normal("beta", shape=2)
        pm.HalfNormal("sigma")
    with pytest.raises(ValueError, match="Pass the model that was checked"):
        function(regression_result, resized)
    with pytest.raises(TypeError, match="PyMC model"):
        function(regression_result, None)
    with pytest.raises(TypeError, match="Expected a result"):
        function(regression_fit, regression.model)


def test_an_unknown_mass_matrix(regression, regression_result):
    with pytest.raises(ValueError, match="Did you mean 'diagonal'"):
        pm_vbdiag.nuts_kwargs(regression_result, regression.model, mass_matrix="diag")
