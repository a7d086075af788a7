import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.pytensorf import find_rng_nodes
from scipy import stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.arviz_compat import IS_ARVIZ_1
from tests.checks import assert_finds, check, flags, flatten, verdict
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS, BATCH = 400, 20
Y = np.random.default_rng(0).normal(1.0, 1.0, ROWS)
MEAN, SD = Y.mean(), ROWS**-0.5


def location(batched=True, **options):
    with pm.Model() as model:
        data = pm.Minibatch(Y, batch_size=BATCH) if batched else pm.Data("data", Y)
        pm.Normal("y", pm.Flat("mu"), 1, observed=data, **options)
    return model


def test_index_arrays_initial_values_and_deterministics():
    group = np.arange(ROWS) % 2
    with pm.Model() as model:
        scale = pm.LogNormal("scale", initval=2.0)
        effect = pm.Flat("effect", shape=2)
        index, y = pm.Minibatch(pm.Data("group", group), Y, batch_size=BATCH)
        pm.Normal("y", pm.Deterministic("mu", effect[index]), 1, observed=y, total_size=ROWS)
    mean, sd = [0, Y[::2].mean(), Y[1::2].mean()], [1, *[2**0.5 * SD] * 2]
    approx = mean_field(model, mean, sd)
    (rng,) = find_rng_nodes([index])
    state = rng.get_value().bit_generator.state
    result = check(approx)
    assert_finds(result, mean, sd)
    assert verdict(result) == "The fit is ok for all 3 variables."
    draws = result["posterior"]
    np.testing.assert_allclose(draws["mu"], draws["effect"].values[..., group])
    np.testing.assert_array_equal(result["observed_data"]["y"], Y)
    assert rng.get_value().bit_generator.state == state
    assert model.rvs_to_initial_values[scale] == 2.0


@pytest.mark.parametrize("total_size", [None, BATCH, 10 * ROWS])
def test_a_missing_or_wrong_total_size_is_named(total_size):
    seen = total_size or BATCH
    result = check(mean_field(location(total_size=total_size), MEAN, seen**-0.5))
    assert_finds(result, MEAN, SD)
    assert flags(result) == ["too_wide" if seen < ROWS else "too_narrow"]
    assert "total_size" in verdict(result)
    assert "converged" not in verdict(result)


def test_a_fit_with_more_replacements():
    model = location(batched=False, total_size=ROWS)
    replacements = {model["data"]: pm.Minibatch(Y, batch_size=BATCH)}
    approx = pm.fit(
        20, model=model, more_replacements=replacements, random_seed=0, progressbar=False
    )
    assert_finds(check(approx), MEAN, SD)
    pm.set_data({"data": Y[:BATCH]}, model=model)
    with pytest.raises(ValueError, match=r"full data in y, got 0\.05 of its total_size"):
        check(approx)


def test_total_size_is_suspected_when_the_batches_left_no_trace():
    result = check(mean_field(location(batched=False), MEAN, BATCH**-0.5))
    assert flags(result) == ["too_wide"]
    assert "total_size" in verdict(result)


def test_total_size_on_fixed_data_is_a_weight():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=Y, total_size=4 * ROWS)
    result = check(mean_field(model, MEAN, SD / 2))
    assert_finds(result, MEAN, SD / 2)
    assert "each row of y counts 4 times" in verdict(result)


def test_separate_batches_are_named():
    x = np.linspace(-1, 1, ROWS)
    with pm.Model() as model:
        x_batch, y_batch = (pm.Minibatch(data, batch_size=BATCH) for data in (x, 3 * x))
        pm.Normal("y", pm.Flat("slope") * x_batch, 1, observed=y_batch, total_size=ROWS)
    result = check(mean_field(model, 0.0, 0.1))
    assert_finds(result, 3, (x @ x) ** -0.5)
    assert "separate pm.Minibatch calls" in verdict(result)


def potential(scale):
    with pm.Model() as model:
        batch = pm.Minibatch(Y, batch_size=BATCH)
        pm.Potential("fit", scale(pm.logp(pm.Normal.dist(pm.Flat("mu")), batch)))
    return mean_field(model, 0.0, 1.0)


SCALED = [
    lambda v: ROWS * v.mean(),
    lambda v: v * ROWS / v.shape[0],
    lambda v: v.sum() * ROWS / BATCH,
    lambda v: (ROWS / BATCH) * v,
]


@pytest.mark.parametrize("scale", SCALED)
def test_a_potential_that_is_scaled_by_hand(scale):
    target, _ = flatten(potential(scale))
    assert target.at(np.array([0.3]))[0] == pytest.approx(stats.norm(0.3).logpdf(Y).sum())


def custom(scale, **options):
    def logp(y, mu):
        return scale(pm.logp(pm.Normal.dist(mu), y))

    with pm.Model() as model:
        batch = pm.Minibatch(Y, batch_size=BATCH)
        pm.CustomDist("y", pm.Flat("mu"), logp=logp, observed=batch, **options)
    return mean_field(model, MEAN, SD)


@pytest.mark.parametrize("scale", SCALED[1::2])
def test_a_custom_density_that_is_scaled_by_hand(scale):
    assert_finds(result := check(custom(scale)), MEAN, SD)
    assert verdict(result) == "The fit is ok."


@pytest.mark.parametrize(
    ("scale", "options"), [(lambda v: 10 * v + 10 * v, {}), (SCALED[3], {"total_size": ROWS})]
)
def test_a_factor_that_cannot_be_undone_is_not_reliable(scale, options):
    result = check(custom(scale, **options))
    assert not result["diagnostics"]["reliable"].any()
    assert "may hold a factor for batches" in verdict(result)


def test_a_factor_for_batches_that_left_no_trace_shows_in_the_losses():
    with pm.Model() as model:
        rows = pm.Data("rows", Y)
        pm.Potential("fit", ROWS / BATCH * pm.logp(pm.Normal.dist(pm.Flat("mu")), rows).sum())
        batches = {rows: pm.Minibatch(Y, batch_size=BATCH)}
        approx = pm.fit(100, more_replacements=batches, random_seed=0, progressbar=False)
    result = check(approx, model)
    assert not result["diagnostics"]["reliable"].any()
    assert "may hold a factor for batches" in verdict(result)


def test_what_follows_a_fit_uses_every_row():
    x = np.linspace(-1, 1, ROWS)
    with pm.Model() as model:
        x_batch, y_batch = pm.Minibatch(x, Y, batch_size=BATCH)
        line = pm.Deterministic("line", pm.Flat("mu") + pm.Flat("slope") * x_batch)
        pm.Normal("y", line, 1, observed=y_batch, total_size=ROWS)
    result = check(mean_field(model, 0.0, 0.1), log_likelihood=True, var_names=["slope", "line"])
    lines = result["posterior"]["line"].values
    np.testing.assert_allclose(result["log_likelihood"]["y"], stats.norm(lines).logpdf(Y))

    # Leaving a row out of a regression has a closed form.
    leverage = 1 / ROWS + x**2 / (x @ x)
    errors = (Y - np.polyval(np.polyfit(x, Y, 1), x)) / (1 - leverage)
    loo = az.loo(result)
    expected = stats.norm.logpdf(errors, scale=(1 - leverage) ** -0.5).sum()
    assert (loo.elpd if IS_ARVIZ_1 else loo.elpd_loo) == pytest.approx(expected, abs=0.3)

    result, full = check(mean_field(model, 0.0, 0.1), draws=50), pm_vbdiag.full_data_model(model)
    predicted = pm.sample_posterior_predictive(result, model=full, progressbar=False)
    assert predicted["posterior_predictive"]["y"].shape == (2, 25, ROWS)
    assert pm_vbdiag.full_data_model(full) is full


def test_a_potential_with_another_factor_needs_the_full_model():
    approx = potential(lambda values: values.sum() * 7)
    with pytest.raises(ValueError, match="Potential fit to scale itself"):
        check(approx)
    assert_finds(check(approx, location(batched=False)), MEAN, SD)


def test_a_shape_tied_to_the_batch_is_refused():
    with pytest.raises(ValueError, match="tied to the batch size"):
        check(mean_field(location(total_size=ROWS, shape=BATCH), 0.0, 1.0))


def test_a_batched_free_variable_is_refused():
    with pm.Model() as model:
        batch = pm.Minibatch(Y, batch_size=BATCH)
        local = pm.Normal("local", batch)
        pm.Normal("y", local, observed=batch, total_size=ROWS)
    with pytest.raises(ValueError, match="in the prior of local"):
        check(mean_field(model, 0.0, 1.0))


def test_hand_made_batches_are_refused():
    with pm.Model() as model:
        rows = pm.DiscreteUniform.dist(0, ROWS - 1, shape=BATCH)
        pm.Potential("fit", -((pm.math.constant(Y)[rows] - pm.Normal("mu")) ** 2))
    with pytest.raises(ValueError, match="draws random numbers in fit"):
        check(mean_field(model, 0.0, 1.0))
