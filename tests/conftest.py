import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_vbdiag as pm_vbdiag
from tests.fits import mean_field
from tests.models import Regression

# To stay quick, CI runs these folders and files on one stack each. A plain run has them all.
ON_ONE_STACK = {
    "old_stack": """
        core judge laplace maps methods numerics probes sample samplers
        test_bad_sources test_batching test_cache test_callback test_changes test_compare test_cost
        test_derive test_engine test_everyday test_failures test_functions test_generated
        test_groups test_intervals test_kernel test_likelihoods test_minibatch test_modelled
        test_plots test_plotted_values test_priors test_properties test_resume test_series
        test_traps test_wide
    """,
    "new_stack": """
        benchmarks modes
        test_advice test_audit test_check_on_workers test_dask test_evidence test_hard
        test_html_report test_next_steps test_recipes test_scaling test_streams test_time_limit
        test_workers
    """,
}


def pytest_collection_modifyitems(items):
    for item in items:
        for marker, names in ON_ONE_STACK.items():
            if {item.path.parent.name, item.path.stem}.intersection(names.split()):
                item.add_marker(marker)


@pytest.fixture(scope="module")
def interpreted():
    """Run everything, PyMC's own functions included, without a compiler."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def regression():
    return Regression()


@pytest.fixture(scope="session")
def regression_fit(regression):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return pm.fit(2000, model=regression.model, random_seed=0, progressbar=False)


@pytest.fixture(scope="session")
def regression_result(regression_fit):
    return pm_vbdiag.check(regression_fit, random_seed=0, quiet=True)


@pytest.fixture(scope="session")
def independent_model():
    """A posterior that is exactly a diagonal normal in unconstrained space."""
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        x = pm.Normal("x", [1.0, -2.0], [0.5, 3.0], dims="k")
        s = pm.LogNormal("s", 0.3, 1.5)
        pm.Deterministic("product", x[0] * s)
        pm.Deterministic("constant", pm.math.constant(np.arange(2.0)), dims="k")
    return model


@pytest.fixture(scope="session")
def exact_fit(independent_model):
    return mean_field(independent_model, [1.0, -2.0, 0.3], [0.5, 3.0, 1.5])
