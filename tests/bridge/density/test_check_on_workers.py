from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.laplace import collapsed
from pymc_vbdiag.laplace.sparse import elimination
from tests.checks import INTERPRETED
from tests.fits import mean_field


@pytest.fixture(scope="module")
def fit():
    """A funnel with a wall, so that every kind of batch and some failures cross over."""
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.HalfNormal("tau"), shape=4)
        pm.Normal("y", theta, 1, observed=[1.0, -0.5, 0.3, 2.0])
        pm.Potential("wall", pt.switch(theta[0] < 2.5, 0, -np.inf))
    return mean_field(model, 0.0, 0.5)


def check(fit, **options):
    return pm_vbdiag.check(fit, random_seed=0, quiet=True, draws=100, max_evals=9000, **options)


@pytest.fixture(scope="module")
def alone(fit):
    return check(fit, cores=1)


def assert_same(result, alone):
    for group in ("diagnostics", "posterior", "marginal", "stepwise"):
        for name in alone[group].data_vars:
            np.testing.assert_array_equal(result[group][name], alone[group][name])
    assert result["diagnostics"].attrs["evals"] == alone["diagnostics"].attrs["evals"]
    assert result["diagnostics"].attrs["verdict"] == alone["diagnostics"].attrs["verdict"]


class Counting(Executor):
    """Counts the tasks, and calls `mishap` once one is under way."""

    def __init__(self, inner, mishap=lambda: None):
        self.inner, self.mishap, self.count = inner, mishap, 0

    def submit(self, *arguments):
        self.count += 1
        future = self.inner.submit(*arguments)
        if self.count == 12:
            self.mishap()
        return future


@pytest.mark.filterwarnings("error:The workers failed")
def test_the_result_does_not_depend_on_the_cores(fit, alone):
    assert_same(check(fit, cores=2), alone)


@pytest.mark.filterwarnings("error:The workers failed")
def test_nor_where_threads_share_the_factors_of_crossed_effects(monkeypatch):
    rng = np.random.default_rng(0)
    rater, rated = rng.integers([150, 60], size=(3000, 2)).T
    y = rng.normal(size=150)[rater] + rng.normal(size=60)[rated] + rng.normal(size=3000)
    with pm.Model() as model:
        a = pm.Normal("a", 0, pm.HalfNormal("a_sd"), shape=150)
        b = pm.Normal("b", 0, pm.HalfNormal("b_sd"), shape=60)
        pm.Normal("y", a[rater] + b[rated], 1, observed=y)

    def fitted(cores):
        return pm_vbdiag.fit(model, random_seed=0, quiet=True, cores=cores)

    batched = fitted(1)["diagnostics"]
    monkeypatch.setattr(elimination, "SHARED_CORE", 1)
    assert_same(shared := fitted(2), fitted(1))
    assert shared["diagnostics"]["reliable"].all()
    np.testing.assert_allclose(shared["diagnostics"]["sd"], batched["sd"], rtol=0.1)


def test_nor_where_they_share_the_integrals_over_groups(monkeypatch):
    with pm.Model() as model:
        logits = pm.Normal("logits", 0, pm.HalfNormal("sd", 2), shape=400)
        pm.Binomial("y", 3, logit_p=logits, observed=np.resize([0, 0, 1, 2, 3, 3], 400))
    monkeypatch.setattr(collapsed, "MIN_SHARED_EFFECTS", 1)
    one, two = (pm_vbdiag.fit(model, random_seed=0, quiet=True, cores=n) for n in (1, 2))
    assert_same(two, one)
    assert two["diagnostics"].attrs["source"] == "nested_laplace"
    assert two["diagnostics"]["reliable"].all()


@pytest.mark.exhaustive
def test_nor_where_pytensors_function_runs_in_processes(fit):
    options = {"compile_kwargs": INTERPRETED, "refine": False}
    assert_same(check(fit, cores=2, **options), check(fit, cores=1, **options))


@pytest.mark.filterwarnings("error:The workers failed")
def test_nor_on_threads(fit, alone):
    with ThreadPoolExecutor(3) as pool:
        assert_same(check(fit, executor=(counting := Counting(pool))), alone)
    assert counting.count > 10


@pytest.mark.filterwarnings("error:The workers failed")
@pytest.mark.exhaustive
def test_a_dask_cluster_gives_the_same_although_it_loses_a_worker(fit, alone, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        victim = cluster.workers[0].process.process
        counting = Counting(client.get_executor(), mishap=lambda: victim._process.kill())
        assert_same(check(fit, executor=counting), alone)
    assert counting.count > 12


def test_a_dead_executor_costs_a_warning_and_not_the_result(fit, alone):
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.warns(RuntimeWarning, match="The workers failed.*after shutdown"):
        assert_same(check(fit, executor=pool), alone)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"cores": 0}, ValueError),
        ({"cores": 1.5}, ValueError),
        ({"cores": "all"}, TypeError),
        ({"executor": 2}, TypeError),
        ({"executor": ThreadPoolExecutor}, TypeError),
    ],
)
def test_bad_options_are_named(fit, options, error):
    with pytest.raises(error, match=f"`{next(iter(options))}`"):
        check(fit, **options)
