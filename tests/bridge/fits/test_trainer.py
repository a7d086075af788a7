"""pymc-extras' Trainer and DataLoader."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_vbdiag as pm_vbdiag
from tests.checks import assert_finds, check, verdict
from tests.rows.models import PRIOR_SD, Batches, exact, regression, regression_rows

pytest.importorskip("pymc_extras", "0.15")
from pymc_extras.inference import advi
from pymc_extras.variational.dataloader import DataLoader

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS = regression_rows(1030)


def laplace_guide(model):
    loc = pt.vector("loc", shape=(3,))
    with pm.Model(model=None) as guide:
        pm.Deterministic("b", loc + 0.5 * pm.Laplace("noise", 0, 1, shape=3))
    return advi.AutoGuideModel(guide, {loc: np.zeros(3)})


def covariance_of(name, params):
    if name == "AutoDiagonalNormal":
        return params["b_loc"], np.diag(np.exp(2 * params["b_scale"]))
    if name == "AutoLowRankMultivariateNormal":
        factor, diagonal = params["cov_factor"], np.exp(2 * params["cov_diag_unconstrained"])
        return params["loc"], factor @ factor.T + np.diag(diagonal)
    root = np.zeros((3, 3))
    root[np.tril_indices(3)] = params["L_packed"]
    np.fill_diagonal(root, np.exp(np.diag(root)))
    return params["loc"], root @ root.T


@pytest.mark.parametrize(
    "name", ["AutoDiagonalNormal", "AutoMultivariateNormal", "AutoLowRankMultivariateNormal"]
)
def test_a_gaussian_guide_is_read_exactly(name):
    model, trainer = regression(ROWS, held=None), advi.Trainer(guide=getattr(advi, name))
    state = trainer.fit(30, model=model, random_seed=0)
    fit, (mean, cov) = pm_vbdiag.flatten(trainer, model)[1], covariance_of(name, state.params)
    assert fit.is_normal
    np.testing.assert_allclose(fit.mean, mean)
    np.testing.assert_allclose(fit.moments.cov, cov, atol=1e-12)


def test_any_other_guide_is_read_by_its_draws():
    model, trainer = regression(ROWS, held=None), advi.Trainer(guide=laplace_guide)
    with pytest.raises(ValueError, match="has been fitted"):
        check(trainer, model)
    trainer.fit(5, model=model, random_seed=0)
    result = check(trainer, model)
    assert_finds(result, *exact(ROWS)[:2])
    np.testing.assert_allclose(result["diagnostics"]["vi_sd"], 0.5**0.5, rtol=0.06)
    assert "trainer.fit(n=" in verdict(result)


def test_the_result_of_fit_advi():
    model = regression(ROWS, held=None)
    fitted = advi.fit_advi(model, n_steps=20, draws=200, random_seed=0)
    assert_finds(check(fitted, model), *exact(ROWS)[:2])


@pytest.mark.parametrize("observeds", [None, ["y"]])
def test_a_trainer_that_streamed_needs_the_data(observeds):
    rows, model, trainer = ROWS, regression(ROWS), advi.Trainer(random_seed=0)
    if observeds:
        rows = {"x": ROWS["x"], "y": ROWS["seen"]}
        with pm.Model() as model:
            x = pm.Data("x", ROWS["x"][:100])
            pm.Normal("y", x @ pm.Normal("b", 0, PRIOR_SD, shape=3), shape=x.shape[0])
    trainer.fit(10, itertools.cycle(Batches(rows, 103)), model=model, observeds=observeds)
    with pytest.raises(ValueError, match="data="):
        check(trainer, model)
    result = check(trainer, model, data=Batches(rows))
    assert_finds(result, *exact(ROWS)[:2])
    assert "took one batch for all the data" in verdict(result)


def test_a_loaders_last_short_batch_is_read_too():
    table = np.c_[ROWS["x"], ROWS["seen"]]
    loader = DataLoader(table, batch_size=400, shuffle=True, seed=0, total_size=len(table))
    assert sum(map(len, loader)) == 800
    with pm.Model() as model:
        batch = pm.Data("batch", table[:400])
        mean = batch[:, :3] @ pm.Normal("b", 0, PRIOR_SD, shape=3)
        pm.Normal("y", mean, observed=batch[:, 3], total_size=len(table))
    result = pm_vbdiag.fit(model, data=loader, random_seed=0, quiet=True)
    assert result["diagnostics"].attrs["rows"] == len(table)
    assert_finds(result, *exact(ROWS)[:2])


def test_a_loader_is_read_through_its_own_iter():
    class Halved(DataLoader):
        def __iter__(self):
            return (batch / 2 for batch in super().__iter__())

    y = ROWS["seen"][:, None] + 10
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=pm.Data("batch", y[:100])[:, 0], total_size=len(y))
    loader = Halved(np.array_split(y, 7), batch_size=100, shuffle=True, seed=0, total_size=len(y))
    result = pm_vbdiag.fit(model, data=loader, random_seed=0, quiet=True)
    assert_finds(result, y.mean() / 2, len(y) ** -0.5)


@pytest.mark.parametrize("count", [2, 5])
def test_a_trainers_draws_are_never_corrected_to_its_last_batch(count):
    y = np.random.default_rng(0).normal(size=(count, 100 // count))

    class Sized:
        def __len__(self):
            return y.size

        def __iter__(self):
            return ({"seen": batch} for batch in itertools.cycle(y))

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), observed=pm.Data("seen", y[0]))
    (trainer := advi.Trainer(random_seed=0)).fit(15, Sized(), model=model, random_seed=0)
    with pytest.raises(ValueError, match="Trainer itself, or all the rows as `data=`"):
        check(draws := trainer.sample_posterior(model=model, random_seed=0), model)
    assert_finds(check(draws, model, data=list(y)), y.mean(), 0.1)
